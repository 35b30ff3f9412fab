"""Choose and run a neighbour search."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._index.descent import search_approximately
from skmbo.graph._index.tiles import MAX_TREE_FEATURES, search_exactly, select_from_dense
from skmbo.graph._metrics import base_metric, from_base, zero_is_blank, zero_rows
from skmbo.graph._neighbors import (
    Neighbors,
    from_sparse_distances,
    renumber,
    scatter,
    without_self,
)

ALGORITHMS = frozenset({"auto", "exact", "pynndescent"})


def choose_algorithm(algorithm: str, points: Any, metric: str) -> str:
    """Resolve "auto": search exactly while that is a few seconds' work, judged by shape alone."""
    if algorithm != "auto":
        return algorithm
    n_rows, n_features = points.shape
    if sp.issparse(points):
        cheap = n_rows <= (50_000 if base_metric(metric) == "euclidean" else 10_000)
    else:
        by_tree = base_metric(metric) == "euclidean" and n_features <= MAX_TREE_FEATURES
        cheap = by_tree or all_pairs_are_cheap(points.shape, metric)
    return "exact" if cheap else "pynndescent"


def all_pairs_are_cheap(shape: tuple[int, int], metric: str) -> bool:
    """Say whether comparing all pairs of dense rows is a few seconds' work."""
    n_rows, n_features = shape
    if base_metric(metric) == "euclidean":
        return n_rows**2 * (n_features + 40) <= 3e11
    return n_rows**2 * (n_features + 5) <= 4e10


def search_among(
    points: Any, n_neighbors: int, metric: str, algorithm: str, seed: int, pool: Pool
) -> Neighbors:
    """Find each prepared row's nearest other rows. Blank rows have none, and are nobody's."""
    n_rows = points.shape[0]
    rows = np.flatnonzero(~zero_rows(points)) if zero_is_blank(points, metric) else None
    if rows is not None and len(rows) < n_rows:
        found = search_all(points[rows], n_neighbors, metric, algorithm, seed, pool)
        return scatter(renumber(found, rows), rows, n_rows)
    return search_all(points, n_neighbors, metric, algorithm, seed, pool)


def search_all(
    points: Any, n_neighbors: int, metric: str, algorithm: str, seed: int, pool: Pool
) -> Neighbors:
    """Find each prepared row's nearest other rows, with no regard for blank ones."""
    width = max(1, min(n_neighbors, points.shape[0] - 1)) + 1
    if choose_algorithm(algorithm, points, metric) == "exact" or points.shape[0] <= width:
        found = search_exactly(points, points, width, base_metric(metric), pool)
    else:
        found = search_approximately(points, width, base_metric(metric), pool, seed)
    return without_self(Neighbors(found.indices, from_base(found.distances, metric)))


def search_for(queries: Any, points: Any, n_neighbors: int, metric: str, pool: Pool) -> Neighbors:
    """Find each prepared query's nearest points, exactly. A blank query finds only blank points."""
    width = max(1, min(n_neighbors, points.shape[0]))

    def search(queries: Any, points: Any) -> Neighbors:
        found = search_exactly(queries, points, width, base_metric(metric), pool)
        return Neighbors(found.indices, from_base(found.distances, metric))

    if not zero_is_blank(points, metric):
        return search(queries, points)
    blank = zero_rows(points)
    return match_blanks(search(queries, points[~blank] if blank.any() else points), queries, blank)


def match_blanks(found: Neighbors, queries: Any, blank: NDArray) -> Neighbors:
    """Complete a search among the points that are not `blank`."""
    blank_queries = zero_rows(queries)
    numbers = np.arange(len(blank)) if blank.all() else np.flatnonzero(~blank)
    found = renumber(Neighbors(found.indices, found.distances.copy()), numbers)
    found.indices[blank_queries], found.distances[blank_queries] = -1, np.inf
    if blank.any():
        found.indices[blank_queries, 0], found.distances[blank_queries, 0] = blank.argmax(), 0
    return found


def select_for(distances: Any, n_neighbors: int) -> Neighbors:
    """Read each query's nearest points from given distances, dense or a sparse neighbour graph."""
    if (distances.data if sp.issparse(distances) else distances).min(initial=0) < 0:
        raise ValueError(
            "Negative values in data: with metric='precomputed', X holds distances. "
            "For similarities, use affinity='precomputed'."
        )
    select = from_sparse_distances if sp.issparse(distances) else select_from_dense
    return select(distances, max(1, min(n_neighbors, distances.shape[1])))


def select_among(distances: Any, n_neighbors: int) -> Neighbors:
    """Read each row's nearest other rows from given distances."""
    if distances.shape[0] != distances.shape[1]:
        raise ValueError(
            "With metric='precomputed', X must be a square matrix of distances, but it has shape "
            f"{distances.shape}. For rows of features, choose another metric."
        )
    return without_self(select_for(distances, n_neighbors + 1))
