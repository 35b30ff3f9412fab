"""The graph of a training set, from features or from a given matrix. Labels play no part here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends import strips_beside
from skmbo._backends.arrays import (
    compact,
    largest_entries,
    sample_stride,
    squared_lengths,
    stack_blocks,
    unit_scale,
)
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._constants import NOVELTY_LEVEL
from skmbo._input.encoding import Encoding
from skmbo._input.names import RowNames, rough_points, surroundings
from skmbo._input.networks import matrix_in_memory
from skmbo._input.parameters import check_choice, check_count
from skmbo._input.tables import Columns, finite_numbers
from skmbo._input.training import TrainingData, survey
from skmbo._messages import warn
from skmbo.graph._edges import AFFINITIES, symmetrize, weigh_edges, weigh_strips
from skmbo.graph._given import GivenGraph
from skmbo.graph._index import INDEXES
from skmbo.graph._neighbors import (
    IGNORE_LENGTHS,
    METRICS,
    UNLIKE_EUCLIDEAN,
    Neighbors,
    base_metric,
    from_base,
    last_distances,
    sparsity_of,
)
from skmbo.graph._points import Points, group_rows, merge_copies, read_points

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

    def rows_at(self, marked: NDArray) -> NDArray:
        """Mark the rows of the marked vertices."""
        return marked[self.vertex_of_row] & (self.vertex_of_row >= 0)


def build_graph(
    data: TrainingData, settings: GraphSettings, random_seed: int, memory: Any, backend: Backend
) -> SampleGraph:
    """Build the graph of X, or take the edges that were given."""
    settings = settings.suiting(data.are_nodes)
    with backend.stage("encoding"):
        encoding = _learn_encoding(data, settings)
        X, absent = _set_aside(encoding.encode(data.X) if encoding else data.X, data.weights)
    present = (
        slice(None) if data.weights is None or absent is None else np.flatnonzero(data.weights)
    )
    if data.adjacency is not None:
        graph = _network(X, data.adjacency[present][:, present], settings, backend)
    elif settings.is_given:
        graph = given_graph(_square(data.X, present), settings, backend)
    else:
        graph = _graph_of_features(X, settings, random_seed, memory, backend)
    return _with_rows(graph, data, absent, encoding)


def count_vertices(
    data: TrainingData, settings: GraphSettings, backend: Backend, old: SampleGraph | None = None
) -> int:
    """Count the vertices that X would get, beside those of an `old` graph."""
    if data.adjacency is not None or settings.suiting(data.are_nodes).is_given:
        return data.X.shape[0]
    if old is None:
        encoding = _learn_encoding(data, settings)
        X, n_old = encoding.encode(data.X) if encoding else data.X, 0
    else:
        X, n_old = old.encode(data.X, data.columns), old.n_vertices
    return n_old + len(group_rows(read_points(X, settings.metric, backend)[1])[0])


def grow_graph(
    graph: SampleGraph, data: TrainingData, random_seed: int, backend: Backend
) -> SampleGraph:
    """Return the graph with the rows of X after its own. The rest of `data` covers them all."""
    old, settings, n_new = graph.points, graph.settings, data.X.shape[0]
    assert old is not None
    weights = None if data.weights is None else data.weights[-n_new:]
    X, absent = _set_aside(graph.encode(data.X, data.columns), weights)
    with backend.stage("neighbours") as stage:
        points, groups = merge_copies(*old.followed_by(X, stage), settings.metric)
        points, lists = _searched(points, settings, random_seed, stage, old=old)
    vertices = groups[np.r_[graph.vertex_of_row[graph.present], graph.n_vertices : len(groups)]]
    parts = [part for part in (graph.absent_rows, absent) if part is not None]
    grown = _weighed(points, lists, vertices, settings, random_seed, backend)
    return _with_rows(grown, data, stack_blocks(parts) if parts else None, graph.encoding)


def refuse_to_grow(graph: SampleGraph) -> None:
    """Raise if rows cannot be added to the graph."""
    if graph.points is None or graph.is_network:
        raise ValueError(
            "This model was fitted on given edges or distances, and add_rows can only join rows "
            "by their features. Call fit on the whole graph, with the new rows in it."
        )
    if graph.points.stride > 1:
        raise ValueError(
            "This model was saved with the features of only some of its rows, so new rows cannot "
            "be joined to the others. Call fit on all rows."
        )


def _learn_encoding(data: TrainingData, settings: GraphSettings) -> Encoding | None:
    if settings.is_given:
        return None
    # A search reads X once for all candidates, and some may have taken it for a given graph.
    sample = survey(data.X, data.weights)[1] if data.sample is None else data.sample
    return Encoding.fit(sample, data.columns, settings.scale, settings.metric)


def _graph_of_features(
    X: Rows, settings: GraphSettings, random_seed: int, memory: Any, backend: Backend
) -> SampleGraph:
    """Give identical rows one vertex, and join each vertex to its nearest."""
    with backend.stage("neighbours") as stage:
        points, vertices = merge_copies(*read_points(X, settings.metric, stage), settings.metric)
        points, lists = _searched(points, settings, random_seed, stage, memory=memory)
    return _weighed(points, lists, vertices, settings, random_seed, backend)


def given_graph(matrix: Any, settings: GraphSettings, backend: Backend) -> SampleGraph:
    """Keep given weights. Weigh distances as those of features are, so that both give one model."""
    with backend.stage("weights"):
        if settings.affinity == "precomputed":
            edges, given = symmetrize(matrix), GivenGraph.of_edges(matrix, backend)
        else:
            given = GivenGraph.of_distances(matrix, settings.n_neighbors, backend)
            assert given.lists is not None
            edges = weigh_edges(given.lists, settings.affinity, backend)
    graph = SampleGraph(settings, edges, np.arange(edges.shape[0]), given=given)
    return _measured(graph, None if given.lists is None else last_distances(given.lists))


def _network(
    X: Rows, edges: sp.csr_array, settings: GraphSettings, backend: Backend
) -> SampleGraph:
    if settings.is_given:
        raise ValueError(
            "With adjacency, X holds the features of the nodes, so neither metric nor affinity can "
            "be 'precomputed'. Leave them at their defaults, or pass no adjacency."
        )
    with backend.stage("weights"):
        rows, prints = read_points(X, settings.metric, backend)
        points, vertices = Points.of(rows, settings.metric), np.arange(X.shape[0])
        twins = group_rows(prints)[1]
        graph = SampleGraph(settings, symmetrize(edges), vertices, points, twin_groups=twins)
        return _measured(graph, None)


def _searched(
    points: Points, settings: GraphSettings, random_seed: int, backend: Backend, **options: Any
) -> tuple[Points, Rows]:
    """Return the points with an index, and their lists. A cache needs those on the client."""
    search = settings.n_neighbors, settings.neighbors_algorithm, random_seed, backend
    if options.get("memory") is None and (strips := strips_beside(points.rows)) is not None:
        points, lists = points.searched_into(strips, *search)
    else:
        points = points.searched(*search, **options)
        lists = Rows([points.lists], [points.rows.shape[0]], settings.n_neighbors, SERIAL)
    index = points.index.for_queries(settings.n_neighbors, random_seed, backend)
    return replace(points, index=index), lists


def _weighed(
    points: Points,
    lists: Rows,
    vertices: NDArray,
    settings: GraphSettings,
    random_seed: int,
    backend: Backend,
) -> SampleGraph:
    with backend.stage("weights"):
        strips = weigh_strips(lists, settings.affinity, backend)
        if strips.in_memory:
            edges = strips.gather()
        else:
            points = replace(points, prints=None)  # `add_rows` can take them again
            search = partial(_search_again, points, settings, random_seed)
            edges = EdgesOnCluster(strips.shape[0], search, strips)
        spacings = lists.map(last_distances).gather()
        return _measured(SampleGraph(settings, edges, vertices, points), spacings)


def _measured(graph: SampleGraph, spacings: NDArray | None) -> SampleGraph:
    sparsity = None if spacings is None else sparsity_of(spacings, graph.settings.metric)
    return replace(graph, extent=Extent.of(graph, spacings), sparsity=sparsity)


def _search_again(points: Points, settings: GraphSettings, random_seed: int) -> Rows:
    return weigh_strips(
        _searched(points, settings, random_seed, SERIAL)[1], settings.affinity, SERIAL
    )


def _usual_distances(points: Any, metric: str) -> list[float]:
    """Return a small part of the median distance between two of the points, and the whole."""
    scale = unit_scale(points)
    small = points.astype(np.float64) * scale
    gaps = small - small[np.random.default_rng(0).permutation(small.shape[0])]
    with np.errstate(over="ignore"):
        usual = np.median(np.sqrt(squared_lengths(gaps))) / scale
        return from_base(usual * np.array([_CROWDED, 1]), metric).tolist()


def _set_aside(X: Rows, weights: NDArray | None) -> tuple[Rows, Any]:
    """Return the rows whose weight is above 0, and any others in memory."""
    if weights is None or weights.all():
        return X, None
    return X.select(np.flatnonzero(weights)), X.select(np.flatnonzero(weights == 0)).gather()


def _square(X: Rows, present: slice | NDArray) -> Any:
    matrix = matrix_in_memory(X)
    is_whole = isinstance(present, slice) or matrix.shape[0] != matrix.shape[1]  # that is refused
    return matrix if is_whole else matrix[present][:, present]


def _with_rows(
    graph: SampleGraph, data: TrainingData, absent: Any, encoding: Encoding | None
) -> SampleGraph:
    vertex_of_row = graph.vertex_of_row
    if data.weights is not None:
        vertex_of_row = np.full(len(data.weights), -1)
        vertex_of_row[data.weights > 0] = graph.vertex_of_row
    return replace(
        graph,
        vertex_of_row=vertex_of_row,
        row_weights=data.weights,
        absent_rows=absent,
        row_names=data.names,
        are_nodes=data.are_nodes,
        encoding=encoding,
    )
