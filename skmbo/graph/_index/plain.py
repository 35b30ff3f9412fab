"""Exact searches by NumPy and SciPy alone, which compile nothing.

They give the lists of the kernels in `selection`: distances are compared at 24 bits, and ties go to
the lower index. Each function returns a `Searcher`, which fills the lists of a block of queries.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import manhattan_distances

from skmbo._backends.arrays import dense, shift_and_scale, squared_lengths, typical_row
from skmbo._backends.threads import blocks
from skmbo.graph._neighbors import Neighbors, take

Searcher = Callable[[Any, Neighbors], None]

_POINTS_PER_TILE, _ENTRIES_AT_ONCE = 4096, 2**15
_SPARE_CANDIDATES = 8  # let ties at the end of a list go by index
_GROUPS_PER_NEIGHBOR = 6
_SPARE_BITS = 2**29 - 1  # of a double that was rounded to 24 bits
_SLACK = 1 + 1e-6  # more than that rounding
_UNDERFLOW, _OVERFLOW, _HUGE = 1e-30, 1e37, 1e290


def by_products(points: NDArray, scale: float) -> Searcher:
    """Rule most points out by a float32 product and its error bound, and measure the rest."""
    centre = typical_row(points)
    coarse, lows, highs = _coarsen(points, centre, scale)
    coarse *= -2
    coarse[:, -1], doubts = lows, highs - lows

    def search(queries: Any, found: Neighbors) -> None:
        own, least, most = _coarsen(queries := dense(queries), centre, scale)
        bounds = own @ coarse.T
        farthest = _bound_of_nearest(bounds, found.indices.shape[1], doubts) + most
        rows, columns = _not_above(bounds, farthest * _SLACK - least)
        _offer(found, rows, columns, _squared_distances(queries, rows, points, columns, scale))

    return search


def by_tree(points: NDArray, scale: float) -> Searcher:
    """Let a k-d tree propose the points."""
    tree = KDTree(points.astype(np.float64) * scale, leafsize=32, balanced_tree=False)

    def search(queries: Any, found: Neighbors) -> None:
        queries, width = _dense(queries), found.indices.shape[1] + _SPARE_CANDIDATES
        listed = np.sort(tree.query(np.clip(queries * scale, -1e100, 1e100), width)[1])
        rows, columns = (is_point := listed < len(points)).nonzero()[0], listed[is_point]
        _offer(found, rows, columns, _squared_distances(queries, rows, points, columns, scale))

    return search


def by_sparse_products(points: sp.csr_array, scale: float) -> Searcher:
    """Expand the squares, in double precision."""
    centre = typical_row(points)
    points = shift_and_scale(points, centre, scale, np.float64)
    transposed, norms = sp.csr_array(-2 * points.T), squared_lengths(points)

    def search(queries: Any, found: Neighbors) -> None:
        queries = shift_and_scale(sp.csr_array(queries, dtype=float), centre, scale, np.float64)
        squares, own = (queries @ transposed).toarray(), squared_lengths(queries)[:, None]
        squares += norms
        squares += own
        squares[squares < 1e-14 * own] = 0
        offer_table(found, squares, 0)

    return search


def by_metric(points: Any, metric: str) -> Searcher:
    """Measure all pairs. Most metrics take sparse rows densely, a bounded number at a time."""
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
                offer_table(take(found, block), distances, tile.start)

    return search


def _coarsen(rows: NDArray, centre: NDArray, scale: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return a float32 copy with a last column of ones, and bounds of its squared lengths.

    The bounds take in all the rounding that a row is to blame for.
    """
    coarse, error = np.ones((len(rows), len(centre) + 1), np.float32), (len(centre) + 16) * 2.0**-23
    with np.errstate(over="ignore", invalid="ignore"):
        coarse[:, :-1] = shift_and_scale(rows, centre, scale, np.float32)
        norms = squared_lengths(coarse[:, :-1])
        lows, highs = norms * (1 - 2 * error) - _UNDERFLOW, norms * (1 + 3 * error) + _UNDERFLOW
    is_unsound = ~(norms < _OVERFLOW) | (error > 0.1)
    coarse[is_unsound, :-1], lows[is_unsound], highs[is_unsound] = 0, -np.inf, np.inf
    return coarse, lows, highs


def _bound_of_nearest(table: NDArray, count: int, doubts: NDArray | None = None) -> NDArray:
    """Return what `count` entries of each row do not exceed, with their `doubts` added.

    It is the count-th of the minima of some groups, which is much quicker than a partition.
    """
    n_rows, n_columns = table.shape
    if n_columns < count:
        return np.full(n_rows, np.inf)
    n_groups = min(_GROUPS_PER_NEIGHBOR * count + 16, n_columns)
    end = n_columns - n_columns % n_groups
    minima = table[:, :end].reshape(n_rows, -1, n_groups).min(axis=1)
    if doubts is not None:
        minima += doubts[:end].reshape(-1, n_groups).max(axis=0)
    return np.partition(minima, count - 1, axis=1)[:, count - 1]


def _not_above(table: NDArray, limits: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows and columns of the entries within their row's limit. NaN is no limit."""
    limits = np.where(np.isnan(limits), np.inf, limits).astype(table.dtype)
    return np.divmod(np.flatnonzero(table <= limits[:, None]), table.shape[1])


def _squared_distances(
    queries: NDArray, rows: NDArray, points: NDArray, columns: NDArray, scale: float
) -> NDArray:
    squares, queries = np.empty(len(rows)), queries.astype(np.float64, copy=False)
    for cut in blocks(len(rows), 1 + _ENTRIES_AT_ONCE // points.shape[1]):
        gaps = queries.take(rows[cut], axis=0)
        gaps -= points.take(columns[cut], axis=0)
        gaps *= scale
        np.einsum("ij,ij->i", gaps, gaps, out=squares[cut])
    return squares


def offer_table(found: Neighbors, distances: NDArray, first_index: int) -> None:
    """Offer distances[i, j], that of the point first_index + j, to list i."""
    limits = np.fmin(_bound_of_nearest(distances, found.indices.shape[1]), found.distances[:, -1])
    rows, columns = _not_above(distances, limits * _SLACK)
    _offer(found, rows, first_index + columns, distances[rows, columns])


def _offer(found: Neighbors, rows: NDArray, columns: NDArray, distances: NDArray) -> None:
    """Merge pairs into the lists. They come by row, and then by column, after those listed."""
    (n_rows, length), counts = found.indices.shape, np.bincount(rows, minlength=len(found.indices))
    slots = length + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    shape = n_rows, length + counts.max()
    indices, table = np.full(shape, -1, np.int32), np.full(shape, np.inf)
    indices[:, :length], table[:, :length] = found.indices, found.distances
    with np.errstate(over="ignore", invalid="ignore"):
        spread = distances * (_SPARE_BITS + 2.0)  # for Veltkamp's rounding
        rounded = np.where(distances < _HUGE, spread - (spread - distances), distances)
    indices[rows, slots], table[rows, slots] = columns, np.abs(rounded)
    # Positive doubles sort as integers do, and the spare bits carry each entry's slot along.
    keys = np.sort(table.view(np.int64) & ~_SPARE_BITS | np.arange(shape[1]))[:, :length]
    places = (keys & _SPARE_BITS) + shape[1] * np.arange(n_rows)[:, None]
    found.indices[:], found.distances[:] = indices.take(places), table.take(places)


def _dense(rows: Any) -> NDArray:
    return np.array(dense(rows), dtype=np.float64, order="C")
