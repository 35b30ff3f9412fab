"""Rows that stay in Dask chunks. Each pass reads them again, and only its result comes back.

They add the seam for a search: `meet` brings queries to all blocks, and `meet_within` brings the
rows of each group together.
"""

import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import psutil
import scipy.sparse as sp
from dask.base import tokenize
from dask.delayed import delayed
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._backends.base import SERIAL, TERMS_AT_ONCE, Backend, Rows, total
from skmbo._backends.dask_tasks import (
    Plan,
    compute,
    compute_each,
    has_cluster,
    is_moved_by_dask,
    is_on_cluster,
    persist,
    runs,
    shuffle,
)
from skmbo._backends.threads import Pool
from skmbo._messages import warn

_BLOCK_ROWS, _BLOCK_BYTES, _MIN_BLOCKS = 4096, 2**24, 8
_WAVE_OF_MEMORY, _WAVE_OF_DATA, _SMALL_WAVE = 0.2, 1 / 3, 2**26  # two shares, and bytes
_LISTS_AT_ONCE = 8
_N_SUMS, _ROUNDING = 4, 1e-5  # of a checksum, and of a column's largest entry
# A frame's steps, and the inner tasks of those, which an array of it has until it is persisted
_REORDERING_STEP = re.compile(
    r"Shuffle|Join|(shuffle|join)-transfer|shuffle-partition|group-\w+shuffle|inter-broadcastjoin"
)


@dataclass(frozen=True)
class DaskRows(Rows):
    """Recipes for blocks.

    Attributes
    ----------
    row_bytes, block_rows : int
        The size of a row, and a good number of rows for a task.
    sources : list of Source
        What the rows come from.
    was_read : bool
        Whether `read` has seen the rows, so that any later pass checks them.
    """

    row_bytes: int
    block_rows: int
    sources: list["Source"]
    was_read: bool = False

    in_memory = False

    def map(self, function: Callable[..., Any], *by_row: Any) -> Self:
        """Extend the recipes."""
        plan = Plan()
        call = _caller(plan, function)
        return replace(self, blocks=plan.finish(call(*each) for each in self._arguments(*by_row)))

    def convert(self, function: Callable[..., Any], n_columns: int, itemsize: int | None) -> Self:
        """Size the tasks anew."""
        row_bytes = n_columns * (itemsize or self.row_bytes // self.n_columns)
        sized = replace(self, row_bytes=row_bytes, block_rows=_block_rows(self.sizes, row_bytes))
        return replace(sized.map(function), n_columns=n_columns)

    def apply(self, function: Callable[..., Any], backend: Pool, *by_row: Any) -> Self:
        """Give the function one thread, since Dask runs the tasks side by side."""
        return self.map(partial(_serially, function), *by_row)

    def keep(self) -> Self:
        """Leave the blocks with the workers. A local scheduler has nowhere to keep them."""
        return replace(self, blocks=persist(self.blocks)) if has_cluster() else self

    @property
    def is_lost(self) -> bool:
        """Ask whether they lie on the present cluster."""
        return not is_on_cluster(self.blocks[0])

    def read(self, function: Callable[..., Any], backend: Backend) -> tuple[Self, list[Any]]:
        """Take a checksum too. A recipe that later yields other rows would give a wrong graph."""
        rows = self._joined()
        surveys = rows.map(partial(_with_checksum, function)).collect()
        checksums, results = map(list, zip(*surveys, strict=True))
        return replace(rows.map(_verify, replace(rows, blocks=checksums)), was_read=True), results

    def sum(self, function: Callable[..., Any], *by_row: Any) -> Any:
        """Add the terms in a tree of tasks."""
        plan = Plan()
        summed = plan.reduce(total, self.map(function, *by_row).blocks, TERMS_AT_ONCE)
        return replace(self, blocks=plan.finish([summed])).collect()[0]

    def stream(self) -> Iterator[tuple[int, Any]]:
        """Yield each block with its position, as it comes."""
        try:
            yield from compute_each(self.blocks)
        except Exception as error:  # Dask reports a lost source in many ways
            if self.was_read:
                error.add_note(
                    "A model fitted on Dask reads its training rows again to predict and to be "
                    "saved. Keep their source, and the Client if they were persisted."
                )
            raise

    def collect(self, on_done: Callable[[], object] = lambda: None) -> list[Any]:
        """Fetch the blocks one by one, since a worker may lack the memory to send them all."""
        parts = [None] * len(self.blocks)
        for position, part in self.stream():
            parts[position] = part
            on_done()
        return parts

    def as_result(self, row_shape: tuple[int, ...], dtype: Any) -> Any:
        """Return a Dask array in the same row chunks."""
        pairs = zip(self.blocks, self.sizes, strict=True)
        return da.concatenate([da.from_delayed(each, (n, *row_shape), dtype) for each, n in pairs])

    def select(self, numbers: NDArray) -> Rows:
        """Join the blocks that this leaves small."""
        selected = super().select(numbers)
        assert isinstance(selected, DaskRows)
        return selected._joined()

    def followed_by(self, other: Rows) -> Rows:
        """Add to the recipes."""
        if not isinstance(other, DaskRows):
            other = open_collection(da.from_array(other.gather()), np.asarray, np.asarray, True)
        parts, sizes = self.blocks + other.blocks, self.sizes + other.sizes
        sources = self.sources + other.sources
        block_rows = _block_rows(sizes, self.row_bytes)
        return replace(self, blocks=parts, sizes=sizes, block_rows=block_rows, sources=sources)

    def for_passes(self, backend: Backend) -> Rows | None:
        """Try the first block."""
        try:
            replace(self, blocks=self.blocks[:1]).map(len).collect()
        except Exception as error:
            warn(
                f"The training rows cannot be read again ({type(error).__name__}), so the model "
                "relabels by the graph alone. To use the features too, keep their source, and the "
                "Client if they were persisted. Or set feature_weight=0."
            )
            return None
        return self

    def recall(self, queries: Rows, table: NDArray, positions: NDArray) -> Rows | None:
        """Go by the source's name, and make sure that it still yields the same rows."""
        source, *added = self.sources
        if added or not isinstance(queries, DaskRows) or queries.sources[0].name != source.name:
            return None
        plan, chunks = Plan(), np.split(positions, np.cumsum(source.sizes)[:-1])
        unchanged = plan.barrier(self.blocks)
        recalled = [plan.call(_first, table[chunk], unchanged) for chunk in chunks]
        return replace(queries, blocks=plan.finish(recalled))

    def for_saving(self) -> Any:
        """Read the rows, since a recipe would not outlive Dask's next release."""
        if is_moved_by_dask():
            return self
        n_bytes = self.shape[0] * self.row_bytes
        if 2 * n_bytes > psutil.virtual_memory().available:  # the blocks, and their stack
            raise MemoryError(
                f"A saved model holds its training rows, and these {n_bytes / 1e9:,.1f} GB do not "
                "fit in this machine's memory twice. Save transduction_ and "
                "label_distributions_, or a model that was fitted on a sample."
            )
        return self.gather()

    def waves(self) -> list[Self]:
        """Cut the rows into parts that can be held at one time."""
        cuts = self._waves(self.sizes)
        return [replace(self, blocks=self.blocks[cut], sizes=self.sizes[cut]) for cut in cuts]

    def meet(
        self, queries: Rows, search: Callable, merge: Callable, *by_row: Any, n_early: int = 0
    ) -> Rows:
        """Merge search(query_block, block, *parts, so_far) over all blocks, for each query block.

        `so_far` is what the first `n_early` blocks gave, or None. The result lies where the queries
        do.
        """
        plan = Plan()
        call, asked = _caller(plan, search), queries.blocks
        asked = list(map(plan.share, asked)) if queries.in_memory else asked
        given = [(block, *map(plan.share, parts)) for block, *parts in self._arguments(*by_row)]
        # Dask would read all points for the first queries, and keep them for the next.
        start = plan.barrier(asked) if 1 < len(asked) < len(given) else None
        results = []
        for block in asked:
            early = [call(block, *each, start) for each in given[:n_early]]
            early = early and [plan.reduce(merge, early, _LISTS_AT_ONCE)]
            late = [call(block, *each, early[0] if early else start) for each in given[n_early:]]
            results.append(plan.reduce(merge, early + late, _LISTS_AT_ONCE))
        found = replace(self, blocks=plan.finish(results), sizes=queries.sizes)
        return replace(queries, blocks=found.collect()) if queries.in_memory else found

    def meet_within(
        self, groups: NDArray, search: Callable, merge: Callable, max_rows: int
    ) -> Iterator[Self]:
        """Search within overlapping groups, of which row i is in all that groups[i] names.

        A task takes at most `max_rows` of a group as one block, with its row numbers. Yield, wave
        by wave, the merged search(block, other) of each block with all of its group.
        """
        numbered = self._arguments(range(len(groups)))
        for wave in self._waves(np.bincount(groups.ravel()).tolist()):
            plan, results = Plan(), []
            call, wanted = _caller(plan, search), range(wave.start, wave.stop)
            for held in shuffle(plan, numbered, groups, wanted, max_rows):
                for block in held:
                    found = [call(block, other) for other in held]
                    results.append(plan.reduce(merge, found, _LISTS_AT_ONCE))
            yield replace(self, blocks=plan.finish(results))

    def _joined(self) -> Self:
        plan, cuts = Plan(), runs(self.sizes, self.block_rows)
        joined = [plan.reduce(_join, self.blocks[cut], len(self.blocks)) for cut in cuts]
        return replace(self, blocks=plan.finish(joined), sizes=[sum(self.sizes[c]) for c in cuts])

    def _waves(self, sizes: list[int]) -> list[slice]:
        """Workers spill to disk, so they take all. A local scheduler reads X for each wave."""
        budget = max(_WAVE_OF_DATA * self.shape[0] * self.row_bytes, _SMALL_WAVE)
        budget = min(budget, _WAVE_OF_MEMORY * psutil.virtual_memory().total)
        return runs(sizes, np.inf if has_cluster() else budget / self.row_bytes)


class Source(NamedTuple):
    """A Dask array or frame in chunks of rows. Holding it keeps any persisted chunks alive."""

    collection: Any
    name: str
    chunks: list[Any]
    sizes: list[Any]

    @classmethod
    def of(cls, X: Any, counts_rows: bool) -> Self:
        """Copy the recipe, since an assignment to some rows would change X in place."""
        if _is_frame(X) and X.ndim == 2:
            X, chunks = X.copy(), X.to_delayed()
            sizes = [np.nan] * len(chunks)
        else:
            X = _as_array(X).copy()
            chunks, sizes = list(X.to_delayed().ravel()), list(X.chunks[0])
        if counts_rows and np.isnan(sizes).any():
            sizes = list(compute(*map(delayed(_count_rows), chunks)))
        return cls(X, tokenize(X), chunks, sizes)


class IndexableCollection:
    """A Dask array or frame whose rows have been counted. A selection of them stays lazy."""

    def __init__(self, X: Any) -> None:
        _check_row_order(X, "X")
        self._source = source = Source.of(X, counts_rows=True)
        self.shape = sum(source.sizes), source.collection.shape[1]

    def __getitem__(self, rows: NDArray) -> Any:
        X, _, chunks, sizes = self._source
        if not _is_frame(X):
            shapes = [(size, X.shape[1]) for size in sizes]
            return da.concatenate(list(map(partial(da.from_delayed, meta=X), chunks, shapes)))[rows]
        import dask.dataframe as dd

        (rising, order), ends = np.unique(rows, return_inverse=True), np.cumsum([0, *sizes])
        own = np.split(rising, rising.searchsorted(ends[1:-1]))
        parts = [chunks[k].take(each - ends[k]) for k, each in enumerate(own)]
        if not np.array_equal(rising, rows):
            parts = [delayed(sys.modules["pandas"].concat)(parts).astype(X.dtypes).take(order)]
        return dd.from_delayed(parts, meta=X)


def open_collection(X: Any, check: Callable, check_chunk: Callable, counts_rows: bool) -> DaskRows:
    """Return a Dask array or frame as rows, after the checks that take no reading."""
    _check_row_order(X, "X", is_strict=counts_rows)  # each query is answered on its own
    source = Source.of(X, counts_rows)
    n_columns = (X := source.collection).shape[1]
    header, dtypes = np.zeros((2, n_columns)), list(X.dtypes) if _is_frame(X) else [X.dtype]
    if _is_frame(X):
        import pandas as pd

        header = pd.DataFrame(header, columns=X.columns)
    check(header)
    if sum(source.sizes) == 0:
        raise ValueError("X has 0 sample(s). Check the filters that made it.")

    plan, chunks = Plan(), list(zip(source.chunks, source.sizes, strict=True))
    if counts_rows:  # queries keep their empty chunks, so that the answers line up with a frame
        chunks = [(chunk, size) for chunk, size in chunks if size]
    parts = [plan.call(_read_chunk, check_chunk, chunk, (n, n_columns)) for chunk, n in chunks]
    sizes = [size for _, size in chunks]
    is_single = all(isinstance(each, np.dtype) and np.can_cast(each, np.float32) for each in dtypes)
    row_bytes = n_columns * (4 if is_single else 8)
    layout = row_bytes, _block_rows(sizes, row_bytes)
    return DaskRows(plan.finish(parts), sizes, n_columns, SERIAL, *layout, [source])


def compute_column(collection: Any, name: str) -> Any:
    """Bring a value for each row to the client."""
    _check_row_order(collection, name)
    return compute(collection)[0]


def _is_frame(collection: Any) -> bool:
    return hasattr(type(collection), "to_dask_array")  # a Delayed itself has every attribute


def _check_row_order(collection: Any, name: str, *, is_strict: bool = True) -> None:
    """Refuse rows that Dask may order in another way for each selection of their columns."""
    if _is_frame(collection):
        steps = {type(step).__name__ for step in collection.optimize(fuse=False).expr.walk()}
    else:
        steps = {key[0] if isinstance(key, tuple) else key for key in collection.__dask_graph__()}
    if not any(_REORDERING_STEP.search(str(step)) for step in steps):
        return
    message = (
        f"{name} comes from a Dask merge, sort, groupby or other shuffle, which has no fixed row "
        "order. So the rows of X, of y and of the results may not line up. Call persist() on the "
        "whole frame, or write it to disk, and only then select X and y from it. Persisting or "
        "computing each on its own does not help."
    )
    if is_strict:
        raise ValueError(message)
    warn(message)


def _as_array(X: Any) -> Any:
    """Return an array that is chunked by rows alone."""
    if _is_frame(X):
        X = X.to_dask_array()
    if hasattr(type(X), "dims"):  # an xarray wraps a Dask array
        X = getattr(X, "data", X)
    if not hasattr(type(X), "rechunk"):
        raise ValueError(
            f"X is a Dask {type(X).__name__}, and must be a Dask array or frame. Convert it, as "
            "with dask.array.from_delayed, or pass X.compute()."
        )
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(
            f"X must have two dimensions and a known number of columns, but has shape {X.shape}. "
            "Reshape your data to one row for each sample."
        )
    return X.rechunk({1: -1})


def _count_rows(chunk: Any) -> int:
    return chunk.shape[0]


def _block_rows(sizes: list[int], row_bytes: int) -> int:
    n_rows = int(np.nansum(sizes))
    return max(1, min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes, n_rows // _MIN_BLOCKS))


def _caller(plan: Plan, function: Callable[..., Any]) -> Callable[..., TaskRef]:
    """Return what adds a call of the function. That is sent once, and names its tasks."""
    label = getattr(getattr(function, "func", function), "__name__", "map")
    return partial(plan.call, _on_one_thread, plan.share(function), label=label)


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with Backend.open(1):
        return function(*arguments)


def _serially(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments, SERIAL)


def _read_chunk(check: Callable, chunk: Any, shape: tuple[int, int]) -> NDArray:
    if chunk.shape != shape and not np.isnan(shape[0]):
        raise ValueError(
            f"A chunk of X has shape {chunk.shape}, and Dask expected {shape}. If its source has "
            "changed, fit again. If a function such as map_blocks made it, declare its chunks."
        )
    if sp.issparse(chunk):
        raise ValueError("The chunks of X are sparse. Make them dense, or pass X.compute().")
    return check(chunk)


def _join(*parts: NDArray) -> NDArray:
    return np.concatenate(parts)


def _first(value: Any, _wait_for: None) -> Any:
    return value


def _with_checksum(function: Callable[..., Any], block: NDArray) -> tuple[tuple, Any]:
    """Each column counts by its own size, except a small one, which may be all rounding."""
    sizes = np.maximum(block.max(axis=0), -block.min(axis=0))
    sizes = np.maximum(sizes, np.median(sizes) or np.finfo(sizes.dtype).tiny)
    return (sizes, _random_sums(block, sizes)), function(block, SERIAL)


def _verify(block: NDArray, checksum: tuple[NDArray, NDArray]) -> NDArray:
    sizes, sums = checksum
    if not np.allclose(_random_sums(block, sizes), sums, 0, _ROUNDING, equal_nan=True):
        raise ValueError(
            "The Dask collection given to fit now yields other rows than it first did. If its "
            "source has changed, fit again. If it is random, or comes from a shuffle or a "
            "merge, whose row order can vary, write it to disk and fit on that."
        )
    return block


def _random_sums(block: NDArray, sizes: NDArray) -> NDArray:
    """Unlike a hash, these allow for another CPU's rounding."""
    rng, (n_rows, n_columns) = np.random.default_rng(0), block.shape
    by_row = rng.standard_normal(n_rows, np.float32) / n_rows**0.5
    by_column = rng.standard_normal((n_columns, _N_SUMS)) / n_columns**0.5
    with np.errstate(all="ignore"):
        return (by_row @ block / sizes) @ by_column
