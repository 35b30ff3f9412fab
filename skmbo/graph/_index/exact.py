"""Exact search in memory: by a k-d tree, or by brute force in tiles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import compact, shift_and_scale, typical_row, unit_scale
from skmbo._backends.base import Backend
from skmbo._backends.threads import Pool, blocks
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._index.plain import Searcher, by_metric, by_products, by_sparse_products, by_tree
from skmbo.graph._index.selection import Tile, for_kernels, numbers, offer_listed, offer_sparse
from skmbo.graph._neighbors import (
    Neighbors,
    absorb,
    base_metric,
    empty_lists,
    from_squares,
    put,
    renumber,
    stack_lists,
    without_self,
)

MAX_TREE_FEATURES = 8
_QUERIES_PER_TILE, _LEAST_PER_TILE = 256, 32  # smaller tiles let all threads share few queries
_POINTS_PER_TILE, _SPARSE_POINTS_PER_TILE = 1024, 8192
_FEW_QUERIES = 4  # these do not repay the copy that the screen needs
_FEW_POINTS, _FEW_ENTRIES, _FEW_TO_MEASURE = 2**14, 2**24, 2**27  # NumPy is quick enough for these


class ExactIndex(NeighborIndex):
    """Dense or sparse points in memory, searched exactly."""

    kind = "exact"

    def build(self, n_neighbors: int, random_seed: int, backend: Backend) -> Self:
        """Search for the points themselves."""
        found = search_exactly(self.points, self.points, n_neighbors + 1, self.metric, backend)
        return replace(self, lists=without_self(found))

    def query(self, queries: Any, backend: Backend, n_neighbors: int) -> Neighbors:
        """Search by what the first query has set up."""
        return self._search.nearest(queries, n_neighbors, backend)

    def extend(self, old: NeighborIndex, backend: Backend) -> Self | None:
        """Search from the new points to all, and from the old points to the new."""
        # Among points at equal distance a tree lists some, which depend on all that it holds.
        if _uses_tree(self.points, self.metric) or old.lists is None:
            return None
        points, length = self.points, old.lists.indices.shape[1]
        new = np.arange(old.rows.shape[0], points.shape[0])
        lists = stack_lists(
            [old.lists, without_self(self.query(points[new], backend, length + 1), new)]
        )
        offers = _ExactSearch(points, self.metric, new).nearest(old.points, length, backend)
        absorb(lists, offers)
        return replace(self, lists=lists)

    @property
    def is_suited(self) -> bool:
        """Take sparse points too, and every metric."""
        return self.rows.in_memory

    @property
    def is_cheap(self) -> bool:
        """Judge by the search that would run: sparse products, a tree or all pairs."""
        points, metric = self.points, self.metric
        if sp.issparse(points):
            return points.shape[0] <= (300_000 if base_metric(metric) == "euclidean" else 10_000)
        return _uses_tree(points, metric) or all_pairs_are_cheap(points.shape, metric)

    @property
    def why_on_cpu(self) -> str:
        """Name what a device cannot search, or would search more slowly."""
        return _why_on_cpu(self.points, self.metric)

    @cached_property
    def _search(self) -> "_ExactSearch":
        return _ExactSearch(self.points, self.metric)


def search_exactly(
    queries: Any, points: Any, n_neighbors: int, metric: str, backend: Backend
) -> Neighbors:
    """Find each query's nearest points. Both are prepared for `metric`."""
    return _ExactSearch(points, metric).nearest(queries, n_neighbors, backend)


def search_part(
    queries: Any, points: Any, n_neighbors: int, metric: str, backend: Backend
) -> Neighbors:
    """Do the same as one of the many parts of a large search, which together repay compiling."""
    return _ExactSearch(points, metric, is_part=True).nearest(queries, n_neighbors, backend)


def all_pairs_are_cheap(shape: tuple[int, int], metric: str) -> bool:
    """Say whether comparing all pairs of dense rows takes no longer than the best other search.

    For most metrics that is pynndescent, which must first be compiled.
    """
    n_rows, n_features = shape
    if base_metric(metric) == "euclidean":
        return n_rows**2 * (n_features + 40) <= 1e11
    return n_rows**2 * (n_features + 5) <= 4e10


@dataclass(frozen=True)
class _ExactSearch:
    """A search of the points that are `among` all, or of all. What it sets up is kept."""

    points: Any
    metric: str
    among: NDArray | None = None
    is_part: bool = False
    _kept: dict = field(default_factory=dict)

    def nearest(self, queries: Any, n_neighbors: int, backend: Backend) -> Neighbors:
        n_queries = queries.shape[0]
        found, left = empty_lists(n_queries, n_neighbors), np.arange(n_queries)
        if self._searched.shape[0] == 0 or n_queries == 0:
            return found
        if not (sp.issparse(queries) or _why_on_cpu(self.points, self.metric)):
            lists = _Lists(self._searched, queries, n_neighbors, self._kept, self._scale, found)
            left = backend.screen(lists)
        if len(left):
            self._search_on_cpu(queries, left, found, backend)
        if self.among is not None:
            found = renumber(found, self.among)
        is_squared = base_metric(self.metric) == "euclidean"
        return from_squares(found, self._scale, self.metric) if is_squared else found

    def _search_on_cpu(self, queries: Any, rows: NDArray, found: Neighbors, pool: Pool) -> None:
        search = self._searcher(len(rows), found.indices.shape[1], pool)

        def search_block(block: slice) -> None:
            lists = empty_lists(block.stop - block.start, found.indices.shape[1])
            with np.errstate(over="ignore", invalid="ignore"):  # a far query may have no neighbour
                search(queries[block if len(rows) == queries.shape[0] else rows[block]], lists)
            put(found, rows[block], lists)

        size = min(max(-(-len(rows) // pool.size), _LEAST_PER_TILE), _QUERIES_PER_TILE)
        pool.map(search_block, blocks(len(rows), size))

    @cached_property
    def _searched(self) -> Any:
        return self.points if self.among is None else self.points[self.among]

    @cached_property
    def _scale(self) -> float:
        return unit_scale(self.points)

    def _searcher(self, n_queries: int, n_neighbors: int, pool: Pool) -> Searcher:
        """Compile a kernel only where the work repays it."""
        points, scale, metric = self._searched, self._scale, base_metric(self.metric)
        is_small = (
            points.shape[0] <= _FEW_POINTS and points.size <= _FEW_ENTRIES and not self.is_part
        )
        if metric != "euclidean":
            return by_metric(points, metric)
        if sp.issparse(points):
            return self._keep(by_sparse_products if is_small else _by_shared_columns)
        if _uses_tree(points, metric):
            return self._keep(by_tree)
        if is_small and n_queries * n_neighbors * points.shape[1] <= _FEW_TO_MEASURE:
            return self._keep(by_products)
        if n_queries <= _FEW_QUERIES:
            return _by_scan(for_kernels(points), scale)
        return _by_screen(for_kernels(points), scale, pool)

    def _keep(self, make: Callable[[Any, float], Searcher]) -> Searcher:
        if make not in self._kept:
            self._kept[make] = make(self._searched, self._scale)
        return self._kept[make]


@dataclass
class _Lists:
    """The `NearestLists` that a backend fills. They hold squared distances, times `scale`²."""

    points: NDArray
    queries: NDArray
    n_neighbors: int
    kept: dict
    scale: float
    found: Neighbors

    def offer(self, rows: NDArray, candidates: NDArray) -> None:
        pairs = self._queries, rows.astype(np.int32), for_kernels(self.points), self.scale
        offer_listed(*pairs, candidates[:, None].copy(), self.found.indices, self.found.distances)

    def radii(self, rows: NDArray) -> NDArray:
        with np.errstate(over="ignore"):
            return np.sqrt(self.found.distances[rows, -1]) / self.scale

    def clear(self, rows: NDArray) -> None:
        put(self.found, rows, empty_lists(len(rows), self.n_neighbors))

    @cached_property
    def _queries(self) -> NDArray:
        return for_kernels(self.queries, self.points)


def _uses_tree(points: Any, metric: str) -> bool:
    is_narrow = not sp.issparse(points) and points.shape[1] <= MAX_TREE_FEATURES
    return is_narrow and base_metric(metric) == "euclidean"


def _why_on_cpu(points: Any, metric: str) -> str:
    if sp.issparse(points):
        return "X is sparse"
    if base_metric(metric) != "euclidean":
        return f"the metric is {metric!r}"
    return "X has so few columns that a tree is quicker" if _uses_tree(points, metric) else ""


def _by_screen(points: NDArray, scale: float, pool: Pool) -> Searcher:
    centre = typical_row(points)
    cuts = blocks(len(points), _POINTS_PER_TILE)
    tiles = pool.map(lambda cut: Tile.cut(points, numbers(cut), centre, scale), cuts)

    def search(queries: Any, found: Neighbors) -> None:
        own = Tile.cut(for_kernels(queries, points), _all_rows(queries), centre, scale)
        for tile in tiles:
            own.meet(tile, found)

    return search


def _by_scan(points: NDArray, scale: float) -> Searcher:
    def search(queries: Any, found: Neighbors) -> None:
        rows, listed = _all_rows(queries), np.tile(_all_rows(points), (queries.shape[0], 1))
        queries = for_kernels(queries, points)
        offer_listed(queries, rows, points, scale, listed, found.indices, found.distances)

    return search


def _by_shared_columns(points: sp.csr_array, scale: float) -> Searcher:
    centre = typical_row(points)
    points = shift_and_scale(points, centre, scale, np.float64)
    tiles = [
        (_arrays(compact(-2 * points[tile].T)), (points[tile] ** 2).sum(axis=1), tile.start)
        for tile in blocks(points.shape[0], _SPARSE_POINTS_PER_TILE)
    ]

    def search(queries: Any, found: Neighbors) -> None:
        queries = shift_and_scale(
            sp.csr_array(queries, dtype=np.float64), centre, scale, np.float64
        )
        norms = (queries**2).sum(axis=1)
        for tile in tiles:
            offer_sparse(_arrays(queries), norms, tile, found)

    return search


def _all_rows(rows: Any) -> NDArray:
    return numbers(slice(0, rows.shape[0]))


def _arrays(matrix: sp.csr_array) -> tuple[NDArray, NDArray, NDArray]:
    return matrix.data, matrix.indices, matrix.indptr
