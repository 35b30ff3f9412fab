"""The graph of a training set, and the rows that its vertices stand for. It has no labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import (
    compact,
    largest_entries,
    sample_stride,
    squared_lengths,
    unit_scale,
)
from skmbo._backends.base import Rows
from skmbo._constants import NOVELTY_LEVEL
from skmbo._input.batches import Batches
from skmbo._input.encoding import Encoding
from skmbo._input.names import RowNames, rough_points, surroundings
from skmbo._input.parameters import check_choice, check_count
from skmbo._input.prior_proba import PriorProba
from skmbo._input.tables import Columns, finite_numbers
from skmbo._messages import warn
from skmbo.graph._edges import AFFINITIES
from skmbo.graph._given import GivenGraph
from skmbo.graph._index import INDEXES
from skmbo.graph._neighbors import (
    IGNORE_LENGTHS,
    METRICS,
    UNLIKE_EUCLIDEAN,
    Neighbors,
    base_metric,
    from_base,
)
from skmbo.graph._points import Points

_CROWDED = 0.25  # of the usual distance between two rows
_NEARLY_ALL, _MIN_BATCH = 0.9, 10  # fewer rows may all be far by chance
_SCALE_MARGIN = 3.0  # beyond the sizes of the training rows


@dataclass(frozen=True, kw_only=True)
class GraphSettings:
    """The checked parameters of a graph. Equal settings give equal graphs of one X."""

    n_neighbors: int
    metric: str
    affinity: str = "shared_neighbors"
    neighbors_algorithm: str
    scale: bool | None = None

    def __post_init__(self) -> None:
        check_count("n_neighbors", self.n_neighbors)
        check_choice("metric", self.metric, METRICS)
        check_choice("affinity", self.affinity, AFFINITIES | {"precomputed"})
        check_choice("neighbors_algorithm", self.neighbors_algorithm, {"auto", *INDEXES})
        if self.metric == self.affinity == "precomputed":
            raise ValueError(
                "X cannot hold both distances and edge weights. Set either metric or affinity to "
                "'precomputed', not both."
            )

    def suiting(self, are_nodes: bool) -> Self:
        """Return the settings for an X. A networkx graph has no features, whatever they say."""
        return replace(self, affinity="precomputed") if are_nodes and not self.is_given else self

    @property
    def is_given(self) -> bool:
        """Say whether X holds distances or edge weights, and not features."""
        return "precomputed" in (self.metric, self.affinity)

    @property
    def suits_features(self) -> bool:
        """Say whether models that measure straight-line distance agree with the metric."""
        return self.metric not in UNLIKE_EUCLIDEAN


class Extent(NamedTuple):
    """How far the training rows reach. What the graph cannot tell is left open.

    Attributes
    ----------
    least, low, high, greatest : float
        Of the rows' largest entries, in a sample without zero rows: the range, and its middle 80%.
    radius : float
        Nearly every row has all its neighbours within this distance.
    """

    least: float = 0.0
    low: float = 0.0
    high: float = np.inf
    greatest: float = np.inf
    radius: float = np.inf

    @classmethod
    def of(cls, graph: "SampleGraph", spacings: NDArray | None) -> Self:
        """Measure samples of the points, and of their distances to their last neighbours."""
        radius, metric, stride = np.inf, graph.settings.metric, sample_stride(graph.n_vertices)
        if spacings is not None:
            spacings = spacings[::stride]
            if (is_known := (spacings > 0) & np.isfinite(spacings)).any():
                radius = float(np.quantile(spacings[is_known], NOVELTY_LEVEL))
        if graph.points is None:
            return cls(radius=radius)
        sample = graph.points.rows.sample()
        if base_metric(metric) == "euclidean":
            # Where each row has many near copies, its neighbours say nothing of new rows.
            crowded, usual = _usual_distances(sample, metric)
            radius = usual if radius < crowded else radius
        if metric in IGNORE_LENGTHS or not (sizes := largest_entries(sample)).any():
            return cls(radius=radius)
        levels = np.quantile(sizes[sizes > 0], [0, 0.1, 0.9, 1], method="nearest")
        return cls(*levels.tolist())._replace(radius=radius)

    def check(self, found: Neighbors, sizes: NDArray | None = None) -> Neighbors:
        """Warn if some queries lie outside, and return what they `found`."""
        nearest, sign = found.distances[found.indices[:, 0] >= 0, 0], ""
        if len(nearest) >= _MIN_BATCH and np.mean(nearest > self.radius) > _NEARLY_ALL:
            sign = "They are far from every training row"
        if sizes is not None and len(sizes := np.sort(sizes[sizes > 0])):
            size, is_batch = float(sizes[len(sizes) // 2]), len(sizes) >= _MIN_BATCH
            low, high = (self.low, self.high) if is_batch else (self.least, self.greatest)
            if not low / _SCALE_MARGIN <= size <= high * _SCALE_MARGIN:
                sign = (
                    f"Their largest entries are about {size:.3g}, and those of the training rows "
                    f"{low:.3g} to {high:.3g}"
                )
        if sign:
            warn(
                "The rows of X lie outside the training rows, so their answers are guesses. "
                f"{sign}. Give them the units, column order and preprocessing that fit saw."
            )
        return found


@dataclass
class EdgesOnCluster:
    """Edges that stay with the workers. If those are gone, `search` makes the same ones again."""

    n_vertices: int
    search: Callable[[], Rows]
    kept: Rows | None

    @property
    def strips(self) -> Rows:
        """Return the strips, wherever they lie now."""
        if self.kept is None or self.kept.is_lost:
            self.kept = self.search()
        return self.kept

    def __getstate__(self) -> dict[str, Any]:  # another process cannot keep them alive
        return vars(self) | {"kept": None}


@dataclass(frozen=True)
class SampleGraph:
    """The training rows as a graph. It has either `points` or a `given` matrix.

    Attributes
    ----------
    settings : GraphSettings
        What it was built with.
    stored_edges : CSR array of shape (n_vertices, n_vertices), or EdgesOnCluster
        The edge weights.
    vertex_of_row : ndarray of shape (n_rows,)
        Identical rows share a vertex. A row of weight 0 is *absent*, and has −1.
    points, given : Points or None, GivenGraph or None
        What places a new row among the vertices.
    twin_groups : ndarray of shape (n_vertices,) or None
        Only in a network, whose edges do not come from its points: equal points have one number.
    row_weights : ndarray of shape (n_rows,) or None
        How many rows each row stands for. None stands for ones.
    absent_rows : array, CSR array or None
        Their features. They are answered as new rows are.
    row_names : ndarray of shape (n_rows,) or None
        The nodes, or the index of X.
    are_nodes : bool
        Whether X came as a networkx graph.
    extent : Extent or None
        What tells a batch of new rows that has nothing to do with these.
    encoding : Encoding or None
        From X to features. None if X must hold finite numbers, which are taken as they are.
    sparsity : ndarray of shape (n_vertices,) or None
        How far each vertex's neighbours lie, if the edges came from distances: see `sparsity_of`.
    prior_proba : PriorProba or None
        The rows' scores from outside.
    table : array, CSR array, data frame or None
        X as it was given, if an `estimator` is to read it.
    batches : Batches or None
        Where the rows come from.
    """

    settings: GraphSettings
    stored_edges: sp.csr_array | EdgesOnCluster
    vertex_of_row: NDArray
    points: Points | None = None
    given: GivenGraph | None = None
    twin_groups: NDArray | None = None
    row_weights: NDArray | None = None
    absent_rows: Any = None
    row_names: NDArray | None = None
    are_nodes: bool = False
    extent: Extent | None = None
    encoding: Encoding | None = None
    sparsity: NDArray | None = None
    prior_proba: PriorProba | None = None
    table: Any = None
    batches: Batches | None = None

    def encode(self, X: Rows, columns: Columns) -> Rows:
        """Read new rows as the training rows were read."""
        if self.encoding is not None:
            return self.encoding.encode(X)
        return X if self.settings.is_given else finite_numbers(X, columns.titles)

    @property
    def is_on_cluster(self) -> bool:
        """Say whether the edges were left there, so that the client is to hold little."""
        return isinstance(self.stored_edges, EdgesOnCluster)

    @property
    def strips(self) -> Rows:
        """Return the edges as strips of rows, where they lie."""
        stored = self.stored_edges
        return stored.strips if isinstance(stored, EdgesOnCluster) else Rows.of(stored)

    @property
    def edges(self) -> sp.csr_array:
        """Return all edges, in memory."""
        return self.strips.gather()

    @property
    def present(self) -> NDArray:
        """Return the numbers of the rows that have a vertex."""
        return np.flatnonzero(self.vertex_of_row >= 0)

    @property
    def n_vertices(self) -> int:
        """Count the vertices."""
        stored = self.stored_edges
        return stored.n_vertices if isinstance(stored, EdgesOnCluster) else stored.shape[0]

    @property
    def is_network(self) -> bool:
        """Say whether it has features, and edges that do not come from them."""
        return self.twin_groups is not None

    @property
    def lists(self) -> Neighbors | None:
        """Return each vertex's nearest other vertices, if the edges came from those."""
        source = self.points or self.given
        return None if source is None else source.lists

    @property
    def sizes(self) -> NDArray:
        """Count the rows that each vertex stands for."""
        return np.bincount(self.vertex_of_row + 1, self.row_weights)[1:]

    @property
    def first_rows(self) -> NDArray:
        """Return the first row of each vertex."""
        present = self.present
        return present[np.unique(self.vertex_of_row[present], return_index=True)[1]]

    @property
    def row_edges(self) -> sp.csr_array:
        """Return the edges by row. A repeated row has one edge, to its first occurrence."""
        n_rows = len(self.vertex_of_row)
        if n_rows == self.n_vertices:
            return self.edges
        first, edges = self.first_rows, self.edges.tocoo()
        copies = np.setdiff1d(self.present, first, assume_unique=True)
        originals = first[self.vertex_of_row[copies]]
        rows = np.r_[first[edges.row], copies, originals]
        columns = np.r_[first[edges.col], originals, copies]
        values = np.r_[edges.data, np.ones(2 * len(copies))]
        return compact(sp.csr_array((values, (rows, columns)), shape=(n_rows, n_rows)))

    @property
    def names(self) -> RowNames:
        """Return what matches a Series with the rows."""
        return RowNames(self.row_names, self._rough_points)

    def _rough_points(self, rows: NDArray) -> Any:
        vertices = self.vertex_of_row[rows].clip(min=0)
        if self.points is None:
            return surroundings(self.edges, vertices)
        kept, places = np.unique(vertices // self.points.stride, return_inverse=True)
        return rough_points(self.points.rows.select(kept).gather(), places)

    def sizes_of(self, marked: NDArray) -> NDArray:
        """Count the marked rows that each vertex stands for."""
        weights = marked if self.row_weights is None else marked * self.row_weights
        return np.bincount(self.vertex_of_row + 1, weights)[1:]

    def members(self, batches: Batches) -> sp.csr_array:
        """Return the part of each vertex that each batch has. Equal rows may come from several."""
        rows, shape = self.present, (self.n_vertices, len(batches.names))
        vertices = self.vertex_of_row[rows]
        parts = (1 if self.row_weights is None else self.row_weights[rows]) / self.sizes[vertices]
        return compact(sp.csr_array((parts, (vertices, batches.codes[rows])), shape))

    def share_of(self, marked: NDArray, among: NDArray) -> float:
        """Return the share of some rows that is marked."""
        return float(self.sizes_of(among & marked).sum() / (self.sizes_of(among).sum() or 1))

    def rows_at(self, marked: NDArray) -> NDArray:
        """Mark the rows of the marked vertices."""
        return marked[self.vertex_of_row] & (self.vertex_of_row >= 0)


def _usual_distances(points: Any, metric: str) -> list[float]:
    """Return a small part of the median distance between two of the points, and the whole."""
    scale = unit_scale(points)
    small = points.astype(np.float64) * scale
    gaps = small - small[np.random.default_rng(0).permutation(small.shape[0])]
    with np.errstate(over="ignore"):
        usual = np.median(np.sqrt(squared_lengths(gaps))) / scale
        return from_base(usual * np.array([_CROWDED, 1]), metric).tolist()
