"""Parts of the graph that hold no label stay out of the scheme, and follow after it."""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._index.interface import NeighborIndex

_TRUST = 0.5  # in a guess that no path supports


def place_unreached(
    index: NeighborIndex,
    reached: NDArray,
    probabilities: NDArray,
    by_features: NDArray | None,
    feature_weight: float,
    shares: NDArray,
    pool: Pool,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the unreached vertices that can be placed, their state and their probabilities.

    Such a vertex is treated as a new row: it follows its nearest reached vertices, and its
    probabilities `by_features`. In a network it follows those alone.
    """
    if index.is_network and by_features is not None:
        return np.flatnonzero(~reached), _leaders(by_features[~reached]), by_features[~reached]
    placed, guesses = index.average_reached(reached, probabilities, shares, pool)
    if by_features is not None:
        guesses += feature_weight * (by_features[placed] - guesses)
    return placed, _leaders(guesses), _TRUST * guesses + (1 - _TRUST) / len(shares)


def _leaders(probabilities: NDArray) -> NDArray:
    leads = probabilities == probabilities.max(axis=1, keepdims=True)
    return leads / leads.sum(axis=1, keepdims=True)
