"""Parts of the graph that hold no label: keep them out of the scheme, and label them after it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from skmbo._adjacency import compact
from skmbo._potential import Seeds
from skmbo._prediction import average_neighbors
from skmbo._sample_graph import SampleGraph
from skmbo._threads import Pool
from skmbo._transduction import Transduction
from skmbo.graph._metrics import zero_is_blank, zero_rows
from skmbo.graph._search import search_for

_MAX_PAIRS = 2e9  # of unreached and reached rows to compare


def components(graph: sp.csr_array) -> NDArray:
    """Number the connected components."""
    # On a symmetric graph the strong components are the same, and need no transpose.
    return connected_components(graph, connection="strong")[1]


def reached_vertices(graph: sp.csr_array, seeds: Seeds) -> NDArray:
    """Mark the vertices that have a path to a label."""
    component = components(graph)
    return np.isin(component, component[seeds.vertices])


def restrict(
    graph: SampleGraph, seeds: Seeds, reached: NDArray
) -> tuple[sp.csr_array, NDArray, Seeds]:
    """Return the weights, the vertex sizes and the seeds of the reached part."""
    if reached.all():
        return graph.weights, graph.sizes, seeds
    renumbered = replace(seeds, vertices=np.cumsum(reached)[seeds.vertices] - 1)
    return compact(graph.weights[reached][:, reached]), graph.sizes[reached], renumbered


def extend(outcome: Transduction, graph: SampleGraph, reached: NDArray, pool: Pool) -> Transduction:
    """Give unreached vertices their nearest reached ones' classes, or else the class shares."""
    if reached.all():
        return outcome
    state = np.tile(outcome.shares, (len(reached), 1))
    probabilities = state.copy()
    state[reached], probabilities[reached] = outcome.state, outcome.probabilities
    if graph.points is not None:
        settings, placed = graph.settings, np.ones(len(reached), bool)
        if zero_is_blank(graph.points, settings.metric):
            placed = ~zero_rows(graph.points)
        lost, sources = np.flatnonzero(placed & ~reached), np.flatnonzero(placed & reached)
        if len(lost) and len(sources):
            sources = sources[:: 1 + int(len(lost) * len(sources) / _MAX_PAIRS)]
            neighbors = search_for(
                graph.points[lost],
                graph.points[sources],
                settings.n_neighbors,
                settings.metric,
                pool,
            )
            nearest = average_neighbors(
                neighbors, settings.affinity, probabilities[sources], outcome.shares
            )
            state[lost] = nearest == nearest.max(axis=1, keepdims=True)
            state[lost] /= state[lost].sum(axis=1, keepdims=True)
            # No path supports this guess, so it is held with half the confidence.
            probabilities[lost] = (nearest + 1 / nearest.shape[1]) / 2
    return replace(outcome, state=state, probabilities=probabilities)
