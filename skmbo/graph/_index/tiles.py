"""Exact search, in tiles. Each query's answer depends on that query alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import manhattan_distances

from skmbo._runtime.threads import Pool, blocks
from skmbo.graph._index.selection import offer_distances, offer_listed, offer_screened
from skmbo.graph._metrics import base_metric, from_base, shift_and_scale, typical_row, unit_scale
from skmbo.graph._neighbors import Neighbors, empty_lists, stack

MAX_TREE_FEATURES = 8
_QUERIES_PER_TILE = 256
_POINTS_PER_TILE = 1024
_FEW_QUERIES = 4  # these do not repay the copy that the screen needs
_SPARE_CANDIDATES = 8  # let ties at the end of a list go by index

# It fills the lists of a block of queries.
Searcher = Callable[[Any, Neighbors], None]


def search_exactly(
    queries: Any, points: Any, n_neighbors: int, metric: str, pool: Pool
) -> Neighbors:
    """Find each query's nearest points. Both are prepared for `metric`."""
    found = search_in_base_metric(queries, points, n_neighbors, base_metric(metric), pool)
    return Neighbors(found.indices, from_base(found.distances, metric))


def search_in_base_metric(
    queries: Any, points: Any, n_neighbors: int, metric: str, pool: Pool
) -> Neighbors:
    """Search as `search_exactly` does, with distances in `metric`, which is a base metric."""
    if points.shape[0] == 0 or queries.shape[0] == 0:
        return empty_lists(queries.shape[0], n_neighbors)
    scale = unit_scale(points) if metric == "euclidean" else 1.0
    if metric != "euclidean":
        search = _by_metric(points, metric)
    elif sp.issparse(points):
        search = _by_sparse_products(points, scale)
    elif points.shape[1] <= MAX_TREE_FEATURES:
        search = _by_tree(points, scale)
    elif queries.shape[0] <= _FEW_QUERIES:
        search = _by_scan(points, scale)
    else:
        search = _by_screen(points, scale)

    def search_block(block: slice) -> Neighbors:
        found = empty_lists(block.stop - block.start, n_neighbors)
        with np.errstate(over="ignore", invalid="ignore"):  # a far query may have no neighbour
            search(queries[block], found)
        if metric == "euclidean":
            found.distances[:] = np.sqrt(found.distances) / scale
        return found

    return stack(pool.map(search_block, blocks(queries.shape[0], _QUERIES_PER_TILE)))


def _by_screen(points: NDArray, scale: float) -> Searcher:
    """Rule most points out by a float32 product and its error bound; measure the rest exactly."""
    centre = typical_row(points)
    trusted = max(0, 1 - (points.shape[1] + 16) * 2.0**-23)

    def coarsen(rows: NDArray) -> tuple[NDArray, NDArray]:
        coarse = shift_and_scale(rows, centre, scale, np.float32)
        return coarse, np.einsum("ij,ij->i", coarse, coarse) * np.float32(trusted) - 1e-30

    coarse_points, point_norms = coarsen(points)
    points = _read_only(points)

    def search(queries: Any, found: Neighbors) -> None:
        queries = _dense(queries)
        coarse, norms = coarsen(queries)
        norms[~np.isfinite(norms)] = -np.inf
        for tile in blocks(len(points), _POINTS_PER_TILE):
            screen = coarse @ coarse_points[tile].T, norms, point_norms[tile], tile.start
            offer_screened(queries, points, scale, *screen, found.indices, found.distances)

    return search


def _by_scan(points: NDArray, scale: float) -> Searcher:
    def search(queries: Any, found: Neighbors) -> None:
        listed = np.tile(np.arange(len(points)), (queries.shape[0], 1))
        offer_listed(
            _dense(queries), _read_only(points), scale, listed, found.indices, found.distances
        )

    return search


def _by_tree(points: NDArray, scale: float) -> Searcher:
    tree = KDTree(points.astype(np.float64) * scale, leafsize=32, balanced_tree=False)

    def search(queries: Any, found: Neighbors) -> None:
        queries = _dense(queries)
        width = found.indices.shape[1] + _SPARE_CANDIDATES
        _, listed = tree.query(np.clip(queries * scale, -1e100, 1e100), width)
        offer_listed(queries, _read_only(points), scale, listed, found.indices, found.distances)

    return search


def _by_sparse_products(points: sp.csr_array, scale: float) -> Searcher:
    centre = typical_row(points)
    points = shift_and_scale(points, centre, scale, np.float64)
    tiles = [
        (tile.start, sp.csr_array(-2 * points[tile].T), (points[tile] ** 2).sum(axis=1))
        for tile in blocks(points.shape[0], 8 * _POINTS_PER_TILE)
    ]

    def search(queries: Any, found: Neighbors) -> None:
        queries = shift_and_scale(
            sp.csr_array(queries, dtype=np.float64), centre, scale, np.float64
        )
        query_norms = (queries**2).sum(axis=1)[:, None]
        for start, transposed, point_norms in tiles:
            squares = (queries @ transposed).toarray()
            squares += point_norms
            squares += query_norms
            squares[squares < 1e-14 * query_norms] = 0
            offer_distances(squares, start, found.indices, found.distances)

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


def _read_only(points: NDArray) -> NDArray:
    """Give kernels one array type, whether or not the model was memory-mapped."""
    view = np.asarray(points).view()
    view.flags.writeable = False
    return view
