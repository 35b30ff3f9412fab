"""Predict on a Dask array, lazily. Importing this imports Dask."""

from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import Tasks
from skmbo._runtime.threads import thread_pool
from skmbo._transduction.prediction import average_neighbors
from skmbo.graph._index.choice import is_chunked, search_for
from skmbo.graph._index.chunked.index import plan_search_for
from skmbo.graph._index.chunked.points import prepare_block, starts_of
from skmbo.graph._neighbors import Neighbors
from skmbo.graph._sample_graph import SampleGraph


def predict_lazily(X: Any, graph: SampleGraph, known: NDArray, prior: NDArray) -> da.Array:
    """Return a recipe for the probabilities of X, in the same row chunks."""
    tasks = Tasks()
    if is_chunked(graph.points) and X.name == graph.points.source.name:
        blocks = _plan_lookup(tasks, graph, known)
    else:
        blocks = _plan_averages(tasks, X, graph, known, prior)
    return da.concatenate(
        [
            da.from_delayed(block, (size, len(prior)), np.float64)
            for block, size in zip(tasks.finish(blocks), X.chunks[0], strict=True)
        ]
    )


def _plan_lookup(tasks: Tasks, graph: SampleGraph, known: NDArray) -> list[TaskRef]:
    """Spare the training rows a search, in which each would find itself."""
    unchanged = tasks.barrier(graph.points.blocks)
    chunks = np.split(graph.vertex_of_row, starts_of(graph.points.source.chunks[0])[1:])
    return [tasks.call(_normalize, known[vertices], unchanged) for vertices in chunks]


def _plan_averages(
    tasks: Tasks, X: Any, graph: SampleGraph, known: NDArray, prior: NDArray
) -> list[TaskRef]:
    n_neighbors, metric = graph.settings.n_neighbors, graph.settings.metric
    queries = [tasks.call(prepare_block, chunk, metric) for chunk in X.to_delayed().ravel()]
    if is_chunked(graph.points):
        searches = plan_search_for(tasks, queries, graph.points, n_neighbors, metric)
    else:
        points = tasks.share(graph.points)
        searches = [tasks.call(_search, block, points, n_neighbors, metric) for block in queries]
    shared = tasks.share(graph.at_points(known))
    affinity = graph.settings.affinity
    return [tasks.call(average_neighbors, found, affinity, shared, prior) for found in searches]


def _normalize(probabilities: NDArray, _wait_for: None) -> NDArray:
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def _search(queries: NDArray, points: Any, n_neighbors: int, metric: str) -> Neighbors:
    with np.errstate(under="ignore"), thread_pool(1) as pool:
        return search_for(queries, points, n_neighbors, metric, pool)
