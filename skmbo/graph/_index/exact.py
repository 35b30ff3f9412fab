"""Exact search in memory: by a k-d tree, or by brute force in tiles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import manhattan_distances

from skmbo._backends.arrays import compact, dense, shift_and_scale, typical_row, unit_scale
from skmbo._backends.base import Backend
from skmbo._backends.threads import Pool, blocks
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._index.selection import (
    Tile,
    for_kernels,
    numbers,
    offer_distances,
    offer_listed,
    offer_sparse,
)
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
_SPARE_CANDIDATES = 8  # let ties at the end of a list go by index

# It fills the lists of a block of queries.
Searcher = Callable[[Any, Neighbors], None]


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
    """A search of the points that are `among` all, or of all. A tree or a transpose is kept."""

    points: Any
    metric: str
    among: NDArray | None = None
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
        search = self._kept_searcher
        if search is None and len(rows) <= _FEW_QUERIES:
            search = _by_scan(for_kernels(self._searched), self._scale)
        elif search is None:
            search = _by_screen(for_kernels(self._searched), self._scale, pool)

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

    @cached_property
    def _kept_searcher(self) -> Searcher | None:
        if (metric := base_metric(self.metric)) != "euclidean":
            return _by_metric(self._searched, metric)
        if sp.issparse(self.points):
            return _by_shared_columns(self._searched, typical_row(self.points), self._scale)
        return _by_tree(self._searched, self._scale) if _uses_tree(self.points, metric) else None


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
        _measure(queries, points, scale, np.tile(_all_rows(points), (queries.shape[0], 1)), found)

    return search


def _by_tree(points: NDArray, scale: float) -> Searcher:
    tree = KDTree(points.astype(np.float64) * scale, leafsize=32, balanced_tree=False)

    def search(queries: Any, found: Neighbors) -> None:
        width = found.indices.shape[1] + _SPARE_CANDIDATES
        _, listed = tree.query(np.clip(_dense(queries) * scale, -1e100, 1e100), width)
        _measure(queries, for_kernels(points), scale, listed.astype(np.int32), found)

    return search


def _measure(
    queries: Any, points: NDArray, scale: float, listed: NDArray, found: Neighbors
) -> None:
    rows = for_kernels(queries, points), _all_rows(queries)
    offer_listed(*rows, points, scale, listed, found.indices, found.distances)


def _by_shared_columns(points: sp.csr_array, centre: NDArray, scale: float) -> Searcher:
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
            offer_sparse(_arrays(queries), norms, *tile, found.indices, found.distances)

    return search


def _by_metric(points: Any, metric: str) -> Searcher:
    # Other metrics take sparse rows densely, a bounded number at a time.
    stays_sparse = metric == "manhattan" and sp.issparse(points)
    size = min(_POINTS_PER_TILE, 1 + 2**22 // (1 if stays_sparse else points.shape[1]))

    def measure(queries: Any, tile: Any) -> NDArray:
        if stays_sparse:
            return manhattan_distances(sp.csr_array(queries, dtype=np.float64), tile)
        return cdist(
            _dense(queries), _dense(tile), "cityblock" if metric == "manhattan" else metric
        )

    def search(queries: Any, found: Neighbors) -> None:
        for block in blocks(queries.shape[0], size):
            for tile in blocks(points.shape[0], size):
                distances = np.maximum(measure(queries[block], points[tile]), 0)
                offer_distances(distances, tile.start, found.indices[block], found.distances[block])

    return search


def _dense(rows: Any) -> NDArray:
    return np.array(dense(rows), dtype=np.float64, order="C")


def _all_rows(rows: Any) -> NDArray:
    return numbers(slice(0, rows.shape[0]))


def _arrays(matrix: sp.csr_array) -> tuple[NDArray, NDArray, NDArray]:
    return matrix.data, matrix.indices, matrix.indptr
