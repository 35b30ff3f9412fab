"""Parts of the graph that hold no label stay out of the scheme, and follow after it."""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._sample_graph import SampleGraph

_TRUST = 0.5  # in a guess that no path supports


def extend_to_unreached(
    graph: SampleGraph,
    reached: NDArray,
    state: NDArray,
    probabilities: NDArray,
    shares: NDArray,
    pool: Pool,
) -> tuple[NDArray, NDArray]:
    """Return the state and the probabilities of all vertices, from those of the reached ones.

    An unreached vertex follows its nearest reached ones. If it has none, it gets the shares.
    """
    if reached.all():
        return state, probabilities
    state, probabilities = _pad(state, reached, shares), _pad(probabilities, reached, shares)
    placed, nearest = graph.index.average_reached(reached, probabilities, shares, pool)
    leads = nearest == nearest.max(axis=1, keepdims=True)
    state[placed] = leads / leads.sum(axis=1, keepdims=True)
    probabilities[placed] = _TRUST * nearest + (1 - _TRUST) / len(shares)
    return state, probabilities


def _pad(values: NDArray, reached: NDArray, filler: NDArray) -> NDArray:
    padded = np.tile(filler, (len(reached), 1))
    padded[reached] = values
    return padded
