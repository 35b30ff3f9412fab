"""Exact search, in tiles. Each query's answer depends on that query alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import manhattan_distances

from skmbo._runtime.sparse import compact
from skmbo._runtime.threads import Pool, blocks
from skmbo.graph._index.device.search import DeviceSearch
from skmbo.graph._index.screen import Tile, for_kernels, numbers
from skmbo.graph._index.selection import offer_distances, offer_listed, offer_sparse
from skmbo.graph._metrics import base_metric, from_base, shift_and_scale, typical_row, unit_scale
from skmbo.graph._mirrors import mirror_selection
from skmbo.graph._neighbors import Neighbors, empty_lists, put, renumber, stack

MAX_TREE_FEATURES = 8
_QUERIES_PER_TILE, _LEAST_PER_TILE = 256, 32  # smaller tiles let all threads share few queries
_POINTS_PER_TILE = 1024
_SPARSE_POINTS_PER_TILE = 8192
_FEW_QUERIES = 4  # these do not repay the copy that the screen needs
_SPARE_CANDIDATES = 8  # let ties at the end of a list go by index

# It fills the lists of a block of queries.
Searcher = Callable[[Any, Neighbors], None]


@dataclass(frozen=True)
class ExactSearch:
    """Points that are prepared for `metric`. A tree or a transpose is made once, and kept.

    Only the points whose rising numbers are in `among` are searched; None stands for all.
    """

    points: Any
    metric: str
    among: NDArray | None = None

    def nearest(self, queries: Any, n_neighbors: int, pool: Pool) -> Neighbors:
        """Find each prepared query's nearest points."""
        if self._searched.shape[0] == 0 or queries.shape[0] == 0:
            return empty_lists(queries.shape[0], n_neighbors)
        if pool.device is None or sp.issparse(queries) or why_on_host(self.points, self.metric):
            found = self._nearest_on_host(queries, n_neighbors, pool)
        else:
            found = self._nearest_on_device(queries, n_neighbors, pool)
        if self.among is not None:
            found = renumber(found, self.among)
        if base_metric(self.metric) != "euclidean":
            return found
        return from_squares(found, self._scale, self.metric)

    def __getstate__(self) -> dict[str, Any]:
        return {"points": self.points, "metric": self.metric, "among": self.among}

    def _nearest_on_device(self, queries: NDArray, n_neighbors: int, pool: Pool) -> Neighbors:
        assert pool.device is not None
        if self.among is not None:
            mirror_selection(self._searched, self.points, self.among, pool)
        found, left = self._device_search.nearest(queries, n_neighbors, pool.device, pool)
        if len(left):
            put(found, left, self._nearest_on_host(queries[left], n_neighbors, pool))
        return found

    def _nearest_on_host(self, queries: Any, n_neighbors: int, pool: Pool) -> Neighbors:
        search = self._searcher(queries.shape[0], pool)

        def search_block(block: slice) -> Neighbors:
            found = empty_lists(block.stop - block.start, n_neighbors)
            with np.errstate(over="ignore", invalid="ignore"):  # a far query may have no neighbour
                search(queries[block], found)
            return found

        size = min(max(-(-queries.shape[0] // pool.size), _LEAST_PER_TILE), _QUERIES_PER_TILE)
        return stack(pool.map(search_block, blocks(queries.shape[0], size)))

    @cached_property
    def _device_search(self) -> DeviceSearch:
        return DeviceSearch(self._searched, self.metric, self._scale)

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
        return _by_tree(self._searched, self._scale) if uses_tree(self.points, metric) else None

    def _searcher(self, n_queries: int, pool: Pool) -> Searcher:
        if self._kept_searcher is not None:
            return self._kept_searcher
        if n_queries <= _FEW_QUERIES:
            return _by_scan(for_kernels(self._searched), self._scale)
        return _by_screen(for_kernels(self._searched), self._scale, pool)


def search_exactly(
    queries: Any, points: Any, n_neighbors: int, metric: str, pool: Pool
) -> Neighbors:
    """Find each query's nearest points. Both are prepared for `metric`."""
    return ExactSearch(points, metric).nearest(queries, n_neighbors, pool)


def uses_tree(points: Any, metric: str) -> bool:
    """Say whether the points are searched by a k-d tree."""
    is_narrow = not sp.issparse(points) and points.shape[1] <= MAX_TREE_FEATURES
    return is_narrow and base_metric(metric) == "euclidean"


def why_on_host(points: Any, metric: str) -> str:
    """Return why a device does not search these points, or "" if it does."""
    if sp.issparse(points):
        return "X is sparse"
    if base_metric(metric) != "euclidean":
        return f"the metric is {metric!r}"
    return "X has so few columns that a tree is quicker" if uses_tree(points, metric) else ""


def from_squares(found: Neighbors, scale: float, metric: str) -> Neighbors:
    """Convert the squared distances of points that were multiplied by `scale` to `metric`."""
    with np.errstate(over="ignore"):
        return Neighbors(found.indices, from_base(np.sqrt(found.distances) / scale, metric))


def to_squares(distances: NDArray, scale: float, metric: str) -> NDArray:
    """Undo `from_squares`."""
    if metric in ("cosine", "sqeuclidean"):
        distances = np.sqrt(distances * (2 if metric == "cosine" else 1))
    with np.errstate(over="ignore"):
        return (distances * scale) ** 2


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
    return np.array(rows.toarray() if sp.issparse(rows) else rows, dtype=np.float64, order="C")


def _all_rows(rows: Any) -> NDArray:
    return numbers(slice(0, rows.shape[0]))


def _arrays(matrix: sp.csr_array) -> tuple[NDArray, NDArray, NDArray]:
    return matrix.data, matrix.indices, matrix.indptr
