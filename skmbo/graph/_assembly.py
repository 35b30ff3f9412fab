"""Build the graph of a training set, from features or from a given matrix, and add rows to it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends import strips_beside
from skmbo._backends.arrays import (
    stack_blocks,
)
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._input.encoding import Encoding
from skmbo._input.networks import matrix_in_memory
from skmbo._input.training import TrainingData, survey
from skmbo.graph._edges import symmetrize, weigh_edges, weigh_strips
from skmbo.graph._given import GivenGraph
from skmbo.graph._neighbors import (
    last_distances,
    sparsity_of,
)
from skmbo.graph._points import Points, group_rows, merge_copies, read_points
from skmbo.graph._sample_graph import EdgesOnCluster, Extent, GraphSettings, SampleGraph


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


def with_points(graph: SampleGraph, points: NDArray, backend: Backend) -> SampleGraph:
    """Return the same vertices at other, Euclidean points. A network keeps its edges."""
    settings, moved = (
        replace(graph.settings, metric="euclidean"),
        Points.of(Rows.of(points), "euclidean"),
    )
    if graph.is_network:
        return replace(graph, settings=settings, points=moved)
    moved = moved.searched(settings.n_neighbors, "auto", 0, backend)
    assert moved.lists is not None
    edges = weigh_edges(moved.lists, settings.affinity, backend)
    return replace(graph, settings=settings, stored_edges=edges, points=moved, sparsity=None)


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
    _, lists = _searched(points, settings, random_seed, SERIAL)
    return weigh_strips(lists, settings.affinity, SERIAL)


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
        prior_proba=data.prior_proba,
        table=data.table,
        batches=data.batches,
    )
