"""Give new rows the probabilities of their neighbours, each row on its own."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import refuse_negative, row_of_entries
from skmbo._runtime.threads import Pool
from skmbo.graph._duplicates import group_rows
from skmbo.graph._edges import neighbor_weights
from skmbo.graph._index.choice import search_for
from skmbo.graph._index.exact import select_for
from skmbo.graph._metrics import prepare
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix
from skmbo.graph._sample_graph import SampleGraph, prints_of_given

_SAME_ROW = 1e-6  # of the distance to the last neighbour: rounding, as from a cast to float32


def predict_probabilities(
    X: Any, graph: SampleGraph, known: NDArray, prior: NDArray, pool: Pool
) -> NDArray:
    """Average `known`, the probabilities of the vertices. A row with no neighbour gets `prior`."""
    settings = graph.settings
    if settings.affinity == "precomputed":
        probabilities = _average(_given_weights(X), known, prior)
    else:
        if settings.metric == "precomputed":
            neighbors = select_for(X, settings.n_neighbors)
        else:
            queries = prepare(X, settings.metric)
            neighbors = search_for(
                queries, graph.points, settings.n_neighbors, settings.metric, pool
            )
        probabilities = average_neighbors(
            neighbors, settings.affinity, graph.at_points(known), prior
        )
    if graph.prints is not None:
        vertices = _recognize(prints_of_given(X, pool), graph.prints, known)
        probabilities[vertices >= 0] = known[vertices[vertices >= 0]]
    return probabilities


def average_neighbors(
    neighbors: Neighbors, affinity: str, known: NDArray, prior: NDArray
) -> NDArray:
    """Average over each list. A row that coincides with its first neighbour copies it."""
    weights = neighbor_weights(neighbors, affinity)
    weights[neighbors.distances[:, 0] <= _SAME_ROW * last_distances(neighbors), 1:] = 0
    return _average(to_matrix(neighbors, weights, len(known)), known, prior)


def _average(weights: sp.csr_array, known: NDArray, prior: NDArray) -> NDArray:
    sums = weights @ known
    sums[~sums.any(axis=1)] = prior
    return sums / sums.sum(axis=1, keepdims=True)


def _given_weights(X: Any) -> sp.csr_array:
    weights = sp.csr_array(X, dtype=np.float64, copy=True)
    weights.eliminate_zeros()
    refuse_negative(weights.data)
    weights.data /= weights.max(axis=1).toarray().ravel()[row_of_entries(weights)]
    return weights


def _recognize(queries: NDArray, prints: NDArray, known: NDArray) -> NDArray:
    """Return the training row that each query repeats, or −1. Of twins, take an unlabelled one."""
    order = np.argsort(known.max(axis=1) == 1, kind="stable")
    first, group = group_rows(np.concatenate([prints[order], queries]))
    vertices = np.append(order, -1)[np.minimum(first[group[len(prints) :]], len(prints))]
    return np.where(queries.any(axis=1), vertices, -1)
