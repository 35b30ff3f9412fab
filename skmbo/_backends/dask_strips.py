"""The fine graph, and all that has a row for each of its vertices, kept on a cluster's workers."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._backends.arrays import compact, like, stack_blocks
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._backends.dask_rows import DaskRows
from skmbo._backends.dask_tasks import Plan, has_cluster
from skmbo._backends.series import recur
from skmbo._backends.threads import Pool, blocks, split_range

_MOST_GATHERED = 2**16  # vertices; so few are labelled much sooner on the client
_STRIP_ROWS, _MAX_BRANCHES = 2**15, 32

Records = tuple[NDArray, ...]  # columns of one length, of which the first holds row numbers


@dataclass(frozen=True)
class DaskStrips(DaskRows):
    """Rows that were dealt out in turn: of B blocks, block j holds the rows j, j + B, j + 2B, ….

    So each block is a fair sample, however X was sorted. A block's neighbours lie in all others,
    and a sparse product sends the whole of its narrow factor to every worker.
    """

    @classmethod
    def dealing(cls, n_rows: int) -> Self | None:
        """Return empty blocks for so many rows. A local scheduler has nowhere to keep them."""
        if n_rows <= _MOST_GATHERED or not has_cluster():
            return None
        count = math.ceil(n_rows / _STRIP_ROWS)
        while count == 1 or math.gcd(count, 2 * 3 * 5) > 1:  # classes that take turns are mixed too
            count += 1
        sizes = [len(range(j, n_rows, count)) for j in range(count)]
        return cls([None] * count, sizes, n_rows, SERIAL, 0, _STRIP_ROWS, [])

    @property
    def cuts(self) -> list[slice]:
        """Return the rows of each block."""
        return [slice(j, None, len(self.blocks)) for j in range(len(self.blocks))]

    def gather(self) -> Any:
        """Put each block in its place as it comes."""
        parts, result = {}, None
        for j, part in self.stream():
            if sp.issparse(part):
                parts[j] = part
                continue
            if result is None:
                result = np.empty((self.shape[0], *part.shape[1:]), part.dtype)
            result[self.cuts[j]] = part
        if result is None:
            return self._in_order(np.arange(self.shape[0]), [parts[j] for j in sorted(parts)])
        return result

    def take(self, numbers: NDArray) -> Any:
        """Fetch those rows alone."""
        places, homes = np.divmod(numbers, len(self.blocks))
        wanted = replace(self, blocks=[places[homes == j] for j in range(len(self.blocks))])
        return self._in_order(numbers, self.map(_take, wanted).collect())

    def whole(self) -> Self:
        """Join the blocks in one task, which Dask copies to each worker."""
        plan = Plan()
        (joined,) = plan.finish([plan.call(_interleave, *self.blocks)])
        return replace(self, blocks=[joined] * len(self.blocks))

    def hold(self, rows: Any) -> Self:
        """Deal them out. An array is sent once."""
        plan = Plan()
        if isinstance(rows, DaskStrips):
            return replace(self, blocks=rows.blocks)
        if not isinstance(rows, Rows):
            return replace(self, blocks=plan.finish(plan.share(rows[c]) for c in self.cuts)).keep()
        joined = plan.call(_stack, *rows.blocks)
        return replace(self, blocks=plan.finish(plan.call(_take, joined, cut) for cut in self.cuts))

    def update(self, function: Callable[..., Any], backend: Pool, *by_row: Any) -> Self:
        """Let the function change a copy, since Dask may need the block again after a loss."""
        return self.apply(partial(_on_copy, function), backend, *by_row)

    def transposed(self) -> Self:
        """Send each entry to the block of its column."""
        entries = self.map(_transposed_entries, range(self.shape[0]))
        return self.receive(entries).map(
            partial(_from_entries, self.shape[0]), range(self.shape[0])
        )

    def receive(self, records: Rows) -> Self:
        """Send `Records` to the blocks of their rows, and number those rows within the blocks."""
        plan, count = Plan(), len(self.blocks)
        delivered = _deliver(plan, records.blocks, range(count), count)
        return replace(self, blocks=plan.finish(delivered))

    def series(self, regions: NDArray | None, backend: Backend) -> Self:
        """Keep these strips of a matrix, for `sum_series`."""
        return self.keep()

    def sum_series(self, series: Any, coefficients: NDArray, out: Rows | None) -> Self:
        """Chain the products, in single precision."""
        values = self.map(partial(np.asarray, dtype=np.float32))
        newer = values.map(partial(np.multiply, float(coefficients[-1])))
        older = values.map(np.zeros_like)
        for order in range(len(coefficients) - 2, -1, -1):
            step = partial(recur, coefficients, order)
            newer, older = series.map(step, values, newer.whole(), older), newer
        return self.map(like, newer)

    def _in_order(self, numbers: NDArray, parts: list[Any]) -> Any:
        return stack_blocks(parts)[
            np.argsort(np.argsort(numbers % len(self.blocks), kind="stable"))
        ]


def _deliver(plan: Plan, parcels: Sequence[Any], wanted: range, count: int) -> list[TaskRef]:
    """Narrow the range of blocks round by round, or there would be parcels × blocks tasks."""
    n_branches, delivered = min(len(wanted), _MAX_BRANCHES), []
    runs = blocks(len(parcels), 1 + len(parcels) // len(wanted))
    bundles = [plan.call(_join_records, *parcels[run]) for run in runs]
    for part in split_range(len(wanted), n_branches):
        # Take one bundle apart before the next, or each is spilled and read back many times.
        take = partial(plan.call, _bound_for, wanted[part], count)
        pieces = [take(each, priority=len(bundles) - k) for k, each in enumerate(bundles)]
        if len(wanted[part]) > 1:
            delivered += _deliver(plan, pieces, wanted[part], count)
        else:
            delivered.append(plan.call(_unpack_records, count, *pieces))
    return delivered


def _bound_for(wanted: range, count: int, records: Records) -> Records:
    homes = records[0] % count
    kept = np.flatnonzero((homes >= wanted.start) & (homes < wanted.stop))
    return tuple(column[kept] for column in records)


def _join_records(*parts: Records) -> Records:
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _unpack_records(count: int, *parts: Records) -> Records:
    rows, *columns = _join_records(*parts)
    return rows // count, *columns


def _transposed_entries(strip: sp.csr_array, rows: range) -> Records:
    sources = np.arange(rows.start, rows.stop, rows.step, dtype=strip.indices.dtype)
    return strip.indices, sources.repeat(np.diff(strip.indptr)), strip.data


def _from_entries(n_columns: int, entries: Records, own: range) -> sp.csr_array:
    rows, columns, values = entries
    return compact(sp.csr_array((values, (rows, columns)), (len(own), n_columns)))


def _interleave(*parts: NDArray) -> NDArray:
    result = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    for j, part in enumerate(parts):
        result[j :: len(parts)] = part
    return result


def _stack(*parts: NDArray) -> NDArray:
    return np.concatenate(parts)


def _take(block: Any, rows: Any) -> Any:
    return block[rows].copy()


def _on_copy(function: Callable[..., Any], block: Any, *parts: Any) -> Any:
    return function(deepcopy(block), *parts)
