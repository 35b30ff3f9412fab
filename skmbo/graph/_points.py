"""From rows of features to points in an index: prepared for the metric, and each once.

A *blank* point is a zero row that is equally far from all others, as an empty document is. A search
would make it everyone's neighbour, so it stays out of the index.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import (
    compact,
    dense,
    largest_entries,
    row_of_entries,
    unit_scale,
)
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._backends.threads import Pool, blocks
from skmbo.graph._index import choose_index
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._neighbors import (
    Neighbors,
    Offers,
    base_metric,
    empty_lists,
    renumber,
    scatter,
    stack_lists,
    take_offers,
    unit_rows,
)

_ENTRIES_AT_ONCE, _HASHED_AT_ONCE = 2**18, 2**16
_MAX_RESCALING = 2**20  # beside a new value that is so much larger, old distances may be rounded
_ALWAYS_BLANK = {"cosine", "correlation", "braycurtis", "dice", "jaccard"}
_CACHE_VERSION = 7  # raise it when a search would find other lists


@dataclass(frozen=True)
class Points:
    """The point of each vertex, and an index of those that are not blank.

    Attributes
    ----------
    rows : Rows
        The points.
    index : NeighborIndex
        It numbers its points from 0. The methods here return the numbers of vertices.
    is_blank : ndarray of shape (n_points,) or None
        None if a zero row is a point like any other.
    prints : ndarray or None
        The points' fingerprints, by which a cache and new copies know them. They are not saved.
    stride : int
        Above 1 if only every so many vertices have a point, as in large models of format 7.
    """

    rows: Rows
    index: NeighborIndex
    is_blank: NDArray | None
    prints: NDArray | None = None
    stride: int = 1

    @classmethod
    def of(cls, rows: Rows, metric: str, prints: NDArray | None = None) -> Self:
        """Look for blank points, and give the others an exact index that has no lists."""
        is_blank = find_blanks(rows, metric)
        index = choose_index("exact", without_blanks(rows, is_blank), metric, SERIAL)
        return cls(rows, index, is_blank, prints)

    def searched(
        self,
        n_neighbors: int,
        algorithm: str,
        random_seed: int,
        backend: Backend,
        memory: Any = None,
        old: Self | None = None,
    ) -> Self:
        """Build an index: anew, from a joblib `memory`, or from that of the `old` points."""
        rows, length = self.index.rows, min(n_neighbors, len(self.located) - 1)
        if length < 1:
            return replace(self, index=replace(self.index, lists=empty_lists(rows.shape[0], 1)))
        index = choose_index(algorithm, rows, self.index.metric, backend)
        if index.why_on_cpu:
            backend.note_search_on_cpu(index.why_on_cpu)
        if old and self._can_extend(old, length) and (grown := index.extend(old.index, backend)):
            return replace(self, index=grown)
        build = partial(index.build, length, random_seed, backend)
        if memory is None:
            return replace(self, index=build())
        is_exact = index.is_cheap or algorithm == "exact"
        chance = None if is_exact else (random_seed, backend.size)
        search = type(index).__name__, index.metric, length, chance
        key = _CACHE_VERSION, search, self.prints, rows.shape, sp.issparse(rows.blocks[0])
        built = memory.cache(_fields_of_index, ignore=["build"])(key, build)
        return replace(self, index=replace(index, **built))

    def searched_into(
        self, strips: Any, n_neighbors: int, algorithm: str, random_seed: int, backend: Backend
    ) -> tuple[Self, Rows]:
        """Choose an index, and send the lists that it finds to the `strips`. It keeps none."""
        index = choose_index(algorithm, self.index.rows, self.index.metric, backend)
        length = max(min(n_neighbors, len(self.located) - 1), 1)
        (offers,) = index.offers(length, random_seed, backend)  # a cluster takes all in one wave
        if index.rows.shape[0] < self.rows.shape[0]:
            offers = offers.map(partial(_among_all, self.located.astype(np.int32)))
        lists = strips.receive(offers).map(partial(_lists_of, length), range(strips.shape[0]))
        return replace(self, index=index), lists.keep()

    def among(self, vertices: NDArray) -> Self | None:
        """Return the points of some vertices, with an exact index. None if some are not kept."""
        if self.stride > 1:
            return None
        rows = self.rows.select(vertices)
        is_blank = None if self.is_blank is None else self.is_blank[vertices]
        index = choose_index("exact", without_blanks(rows, is_blank), self.index.metric, SERIAL)
        return type(self)(rows, index, is_blank)

    @property
    def located(self) -> NDArray:
        """Return the vertices that have a point which is not blank."""
        is_blank = np.zeros(self.rows.shape[0], bool) if self.is_blank is None else self.is_blank
        return self.stride * np.flatnonzero(~is_blank)

    @property
    def lists(self) -> Neighbors | None:
        """Return each vertex's nearest other vertices, if the index has kept them."""
        lists, n_points = self.index.lists, self.rows.shape[0]
        if lists is None or self.index.rows.shape[0] == n_points:
            return lists
        return scatter(renumber(lists, self.located), self.located, n_points)

    @property
    def regions(self) -> NDArray | None:
        """Return the index's regions, with −1 for a blank point."""
        if self.index.regions is None:
            return None
        regions = np.full(self.rows.shape[0], -1)
        regions[self.located] = self.index.regions
        return regions

    def prepare(self, X: Rows, backend: Backend) -> Rows:
        """Return new rows as queries."""
        return X.apply(partial(prepare, metric=self.index.metric, copy=False), backend)

    def query(self, queries: Rows, n_neighbors: int, backend: Backend) -> Rows:
        """Find each query's nearest vertices. A blank query finds only a blank point."""
        n_indexed = self.index.rows.shape[0]
        found = self.index.query_rows(queries, backend, min(n_neighbors, n_indexed))
        if self.stride > 1 or n_indexed < self.rows.shape[0]:
            found = found.map(partial(renumber, numbers=self.located))
        if self.is_blank is None:
            return found
        blank = self.stride * int(self.is_blank.argmax()) if self.is_blank.any() else -1
        return found.map(partial(_match_blanks, blank), queries.map(_zero_rows))

    def nearest(
        self, vertices: NDArray, among: NDArray, n_neighbors: int, backend: Backend
    ) -> Neighbors:
        """Search exactly, from some of the `located` vertices to others."""
        queries, rows = (self.rows.select(each // self.stride) for each in (vertices, among))
        exact = choose_index("exact", rows, self.index.metric, backend)
        found = exact.query_rows(queries, backend, min(n_neighbors, len(among)))
        return renumber(stack_lists(found.collect()), among)

    def followed_by(self, X: Rows, backend: Backend) -> tuple[Rows, NDArray]:
        """Return these points and then those of X, and the fingerprints of all."""
        old, metric = self.rows, self.index.metric
        known = old.apply(fingerprints, backend).gather() if self.prints is None else self.prints
        if X.shape[0] == 0:
            return old, known
        example = old.select(np.arange(1)).gather()
        X = Rows.of(X.gather()) if old.in_memory else X
        new = X.apply(partial(_prepare_like, example=example, metric=metric), backend)
        new, parts = new.read(fingerprints, backend)
        return old.followed_by(new), np.concatenate([known, *parts])

    def _can_extend(self, old: "Points", length: int) -> bool:
        """Say whether the old lists hold for the old points, and those are still the most."""
        return (
            old.index.lists is not None
            and self.rows.in_memory
            and old.index.lists.indices.shape[1] == length < len(old.located)
            and (old.is_blank is None) == (self.is_blank is None)
            and self.rows.shape[0] <= 2 * old.rows.shape[0]
            and unit_scale(old.index.points) / _MAX_RESCALING <= unit_scale(self.index.points)
        )


def read_points(
    X: Rows, metric: str, backend: Backend, *, with_prints: bool = True
) -> tuple[Rows, Any]:
    """Return the rows of X as points of their own, and their fingerprints if those are wanted."""
    points = X.apply(partial(prepare, metric=metric, copy=X.in_memory), backend)
    points, parts = points.read(fingerprints if with_prints else _nothing, backend)
    return points, np.concatenate(parts) if with_prints else None


def merge_copies(rows: Rows, prints: NDArray, metric: str) -> tuple[Points, NDArray]:
    """Return the first of each group of identical points, and the group of each."""
    first, groups = group_rows(prints)
    return Points.of(rows.select(first), metric, prints[first]), groups


def prepare(X: Any, pool: Pool, metric: str, copy: bool = True) -> Any:
    """Return X as a C-ordered or a canonical CSR array of floats, with unit rows for cosine."""
    points = _prepare_sparse(X, metric) if sp.issparse(X) else _prepare_dense(X, pool, metric, copy)
    return (points != 0).astype(points.dtype) if metric in ("dice", "jaccard") else points


def find_blanks(rows: Rows, metric: str) -> NDArray | None:
    """Mark the zero rows if all others are equally far from them under the metric, as in TF-IDF."""
    if metric not in _ALWAYS_BLANK:
        if rows.n_columns < 3:
            return None
        sample = rows.sample()
        magnitudes = abs(sample.astype(np.float64) * unit_scale(sample))
        if base_metric(metric) == "chebyshev":
            lengths = largest_entries(magnitudes)
        else:
            power = {"euclidean": 2, "manhattan": 1}.get(base_metric(metric))
            lengths = (magnitudes > 0 if power is None else magnitudes**power).sum(axis=1)
        lengths = lengths[lengths > 0]
        if not (len(lengths) > 2 and lengths.min() > 0.999 * lengths.max()):
            return None
    return rows.map(_zero_rows).gather()


def without_blanks(rows: Rows, is_blank: NDArray | None) -> Rows:
    """Return the points to index: all but the blank ones, unless none would be left."""
    return rows if is_blank is None or is_blank.all() else rows.select(np.flatnonzero(~is_blank))


def fingerprints(points: Any, pool: Pool) -> NDArray:
    """Return 128 bits for each prepared row. Different rows agree with negligible probability."""
    result = np.zeros((points.shape[0], 2), np.uint64)

    def fill(block: slice) -> None:
        if sp.issparse(rows := points[block]):
            for half, mixed in enumerate(_mix(rows.data, rows.indices)):
                np.add.at(result[block, half], row_of_entries(rows), mixed)
        else:
            for half, mixed in enumerate(_mix(rows, np.arange(rows.shape[1]))):
                result[block, half] = mixed.sum(axis=1)

    pool.map(fill, blocks(len(result), 1 + _HASHED_AT_ONCE * len(result) // (1 + points.size)))
    return result


def group_rows(prints: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first row of each group, in order, and each row's group."""
    order = np.argsort(prints[:, 0])
    if np.diff(prints[order, 0]).all():
        return np.arange(len(prints)), np.arange(len(prints))
    order = np.lexsort(prints.T)
    starts = np.r_[True, np.diff(prints[order], axis=0).any(axis=1)]
    first_of_row = np.empty(len(prints), np.int64)
    first_of_row[order] = order[starts][np.cumsum(starts) - 1]
    return np.unique(first_of_row, return_inverse=True)


def _prepare_sparse(X: Any, metric: str) -> sp.csr_array:
    points = compact(sp.csr_array(X, dtype=np.float64, copy=True))
    points.sum_duplicates()
    points.eliminate_zeros()
    if metric == "cosine":
        rows, largest = row_of_entries(points), np.zeros(points.shape[0])
        np.maximum.at(largest, rows, np.abs(points.data))
        points.data /= largest[rows]
        points.data /= np.sqrt(np.bincount(rows, points.data**2))[rows]
    return points


def _prepare_dense(X: Any, pool: Pool, metric: str, copy: bool) -> NDArray:
    dtype = np.float32 if np.can_cast(X.dtype, np.float32) else np.float64
    if not copy and metric != "cosine" and X.dtype == dtype and X.flags.c_contiguous:
        return X
    points = np.empty((len(X), X.shape[1]), dtype)

    def fill(block: slice) -> None:
        points[block] = unit_rows(X[block]) if metric == "cosine" else X[block]

    pool.map(fill, blocks(len(points), 1 + _ENTRIES_AT_ONCE // points.shape[1]))
    return points


def _prepare_like(X: Any, pool: Pool, example: Any, metric: str) -> Any:
    """Prepare rows so that a copy of an earlier row becomes a copy of its point."""
    if sp.issparse(example):
        return prepare(sp.csr_array(X), pool, metric)
    points = prepare(dense(X).astype(np.result_type(X.dtype, example)), pool, metric, copy=False)
    return points.astype(example.dtype, copy=False) if metric == "cosine" else points


def _among_all(located: NDArray, offers: Offers) -> Offers:
    found = renumber(Neighbors(*offers[1:]), located)
    return Offers(located[offers.rows], found.indices, found.distances)


def _lists_of(length: int, offers: Offers, own: range) -> Neighbors:
    return take_offers(empty_lists(len(own), length), offers)


def _zero_rows(points: Any) -> NDArray:
    return np.diff(points.indptr) == 0 if sp.issparse(points) else ~points.any(axis=1)


def _match_blanks(blank: int, found: Neighbors, is_blank: NDArray) -> Neighbors:
    indices = np.where(is_blank[:, None], -1, found.indices)
    distances = np.where(is_blank[:, None], np.inf, found.distances)
    if blank >= 0:
        indices[is_blank, 0], distances[is_blank, 0] = blank, 0
    return Neighbors(indices, distances)


def _fields_of_index(key: tuple, build: Callable[[], NeighborIndex]) -> dict[str, Any]:
    return {name: value for name, value in build().__getstate__().items() if name != "rows"}


def _nothing(*_: Any) -> None:
    pass


def _mix(values: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
    """Return two hashes of each value with its column, by the steps of SplitMix64."""
    mixed = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # −0 becomes 0
    mixed += (columns.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> 30
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    second = mixed ^ (mixed >> 33)
    mixed ^= mixed >> 27
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> 31
    return mixed, second
