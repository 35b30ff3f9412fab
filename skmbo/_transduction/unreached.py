"""Label a whole graph. Parts that hold no label stay out of the scheme, and follow after it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from skmbo._input.adjacency import compact
from skmbo._input.labels import Labels
from skmbo._runtime.progress import Session
from skmbo._runtime.threads import Pool
from skmbo._transduction.pipeline import Transduction, transduce
from skmbo._transduction.potential import Seeds
from skmbo._transduction.prediction import average_neighbors
from skmbo._transduction.schedule import SchemeSettings
from skmbo._transduction.seeded_graph import Task
from skmbo.graph._index.choice import blank_rows, search_for
from skmbo.graph._sample_graph import SampleGraph

_MAX_PAIRS = 2e9  # of unreached and reached rows to compare


def components(graph: sp.csr_array) -> NDArray:
    """Return the connected component of each vertex."""
    # On a symmetric graph the strong components are the same, and need no transpose.
    return connected_components(graph, connection="strong")[1]


def label_vertices(
    graph: SampleGraph,
    labels: Labels,
    prior: NDArray | str,
    scheme: SchemeSettings,
    session: Session,
) -> tuple[Transduction, NDArray]:
    """Return the outcome at every vertex, and a mask of those that have a path to a label."""
    with session.stage("potential"):
        seeds = Seeds.gather(labels, graph.vertex_of_row)
        component = components(graph.weights)
        reached = np.isin(component, component[seeds.vertices])
        task = Task.prepare(*_restrict(graph, seeds, reached), scheme.degree_exponent, session.pool)
    outcome = transduce(task, prior, scheme, session)
    return _extend(outcome, graph, reached, session.pool), reached


def _restrict(
    graph: SampleGraph, seeds: Seeds, reached: NDArray
) -> tuple[sp.csr_array, NDArray, Seeds]:
    """Return the weights, the vertex sizes and the seeds of the reached part."""
    if reached.all():
        return graph.weights, graph.sizes, seeds
    renumbered = replace(seeds, vertices=np.cumsum(reached)[seeds.vertices] - 1)
    return compact(graph.weights[reached][:, reached]), graph.sizes[reached], renumbered


def _extend(
    outcome: Transduction, graph: SampleGraph, reached: NDArray, pool: Pool
) -> Transduction:
    """Give unreached vertices their nearest reached ones' classes, or else the class shares."""
    if reached.all():
        return outcome
    state = np.tile(outcome.shares, (len(reached), 1))
    probabilities = state.copy()
    state[reached], probabilities[reached] = outcome.state, outcome.probabilities
    if graph.points is not None:
        at = graph.at_points
        _follow_nearest(graph, at(state), at(probabilities), at(reached), outcome.shares, pool)
    return replace(outcome, state=state, probabilities=probabilities)


def _follow_nearest(
    graph: SampleGraph,
    state: NDArray,
    probabilities: NDArray,
    reached: NDArray,
    prior: NDArray,
    pool: Pool,
) -> None:
    """Overwrite the rows of the unreached points that are not blank."""
    points, settings = graph.points, graph.settings
    placed = ~blank_rows(points, settings.metric)
    lost, sources = np.flatnonzero(placed & ~reached), np.flatnonzero(placed & reached)
    if len(lost) == 0 or len(sources) == 0:
        return
    sources = sources[:: 1 + int(len(lost) * len(sources) / _MAX_PAIRS)]
    found = search_for(points[lost], points[sources], settings.n_neighbors, settings.metric, pool)
    nearest = average_neighbors(found, settings.affinity, probabilities[sources], prior)
    leads = nearest == nearest.max(axis=1, keepdims=True)
    state[lost] = leads / leads.sum(axis=1, keepdims=True)
    # No path supports this guess, so it is held with half the confidence.
    probabilities[lost] = (nearest + 1 / nearest.shape[1]) / 2
