"""The graph of a training set, and how new rows attach to it. Labels play no part here."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import compact
from skmbo._input.parameters import check_choice, check_count
from skmbo._runtime.progress import Session
from skmbo._runtime.threads import Pool
from skmbo.graph._duplicates import fingerprints, group_rows
from skmbo.graph._edges import AFFINITIES, symmetrize, weigh_edges
from skmbo.graph._index.choice import choose_algorithm, read_points, search_among
from skmbo.graph._index.exact import ALGORITHMS, select_among
from skmbo.graph._metrics import METRICS, prepare
from skmbo.graph._neighbors import Neighbors

_CACHE_VERSION = 2  # raise it when the search would find other lists


@dataclass(frozen=True)
class GraphSettings:
    """The parameters that a graph depends on."""

    n_neighbors: int
    metric: str
    affinity: str
    neighbors_algorithm: str

    def __post_init__(self) -> None:
        check_count("n_neighbors", self.n_neighbors)
        check_choice("metric", self.metric, METRICS)
        check_choice("affinity", self.affinity, AFFINITIES | {"precomputed"})
        check_choice("neighbors_algorithm", self.neighbors_algorithm, ALGORITHMS)
        if self.metric == self.affinity == "precomputed":
            raise ValueError(
                "X cannot hold both distances and edge weights. Set either metric or affinity to "
                "'precomputed', not both."
            )

    @property
    def is_given(self) -> bool:
        """Say whether X holds distances or weights, and not features."""
        return "precomputed" in (self.metric, self.affinity)


@dataclass(frozen=True)
class SampleGraph:
    """Edge weights between vertices. Identical rows of features share one vertex.

    `points` holds the prepared features of every `point_stride`-th vertex: of all, unless a large
    model was saved from Dask. A given graph has none; `prints` of its rows recognise them when
    they come back as queries.
    """

    settings: GraphSettings
    weights: sp.csr_array
    vertex_of_row: NDArray
    points: Any = None
    prints: NDArray | None = None
    point_stride: int = 1

    @property
    def sizes(self) -> NDArray:
        """Count the rows of each vertex."""
        return np.bincount(self.vertex_of_row)

    @property
    def first_rows(self) -> NDArray:
        """Return the first row of each vertex."""
        return np.unique(self.vertex_of_row, return_index=True)[1]

    def at_points(self, values: NDArray) -> NDArray:
        """Return a view of the values of the vertices that have points."""
        return values[:: self.point_stride]

    def between_rows(self) -> sp.csr_array:
        """Return the weights by row. A repeated row has one edge, to its first occurrence."""
        n_rows = len(self.vertex_of_row)
        if n_rows == self.weights.shape[0]:
            return self.weights
        first, edges = self.first_rows, self.weights.tocoo()
        copies = np.setdiff1d(np.arange(n_rows), first, assume_unique=True)
        originals = first[self.vertex_of_row[copies]]
        rows = np.r_[first[edges.row], copies, originals]
        columns = np.r_[first[edges.col], originals, copies]
        values = np.r_[edges.data, np.ones(2 * len(copies))]
        return compact(sp.csr_array((values, (rows, columns)), shape=(n_rows, n_rows)))


def build_graph(
    X: Any, settings: GraphSettings, seed: int, memory: Any, session: Session
) -> SampleGraph:
    """Build the graph of a validated X."""
    if settings.is_given:
        return _read_graph(X, settings, session)
    with session.pooled_stage("neighbours") as pool:
        points, prints = read_points(X, settings.metric, pool)
        first, vertex_of_row = group_rows(prints)
        if len(first) < len(prints):
            points, prints = points[first], prints[first]
        algorithm = choose_algorithm(settings.neighbors_algorithm, points, settings.metric)
        search = settings.n_neighbors, settings.metric, algorithm, seed * (algorithm != "exact")
        key = _CACHE_VERSION, prints, points.shape, sp.issparse(points)
        cached = memory.cache(_search, ignore=["points", "pool"])
        neighbors = Neighbors(*cached(key, search, points, pool))
    with session.stage("weights"):
        weights = weigh_edges(neighbors, settings.affinity)
    return SampleGraph(settings, weights, vertex_of_row, points)


def prints_of_given(X: Any, pool: Pool) -> NDArray:
    """Return a fingerprint of each row of a given graph, the same whether it is dense or sparse."""
    return fingerprints(prepare(sp.csr_array(X, dtype=np.float64), "euclidean"), pool)


def _search(key: tuple, search: tuple, points: Any, pool: Pool) -> tuple[NDArray, NDArray]:
    """Search, for a cache that knows the points by `key` and stores plain arrays."""
    n_neighbors, metric, algorithm, seed = search
    found = search_among(points, n_neighbors, metric, algorithm, seed, pool)
    return found.indices, found.distances


def _read_graph(X: Any, settings: GraphSettings, session: Session) -> SampleGraph:
    with session.stage("weights"):
        if settings.affinity == "precomputed":
            weights = symmetrize(X)
        else:
            weights = weigh_edges(select_among(X, settings.n_neighbors), settings.affinity)
        # In a full matrix of distances, a row is known by its zero.
        by_zero = settings.metric == "precomputed" and not sp.issparse(X)
        prints = None if by_zero else prints_of_given(X, session.pool)
    return SampleGraph(settings, weights, np.arange(X.shape[0]), prints=prints)
