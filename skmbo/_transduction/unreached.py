"""Parts of the graph that hold no label stay out of the scheme, and follow after it."""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo._transduction.forecast import Forecast
from skmbo._transduction.tilt import Tilt
from skmbo.graph._index.interface import NeighborIndex

_TRUST = 0.5  # in a guess that no path supports


def place_unreached(
    index: NeighborIndex,
    reached: NDArray,
    probabilities: NDArray,
    forecast: Forecast,
    feature_weight: float,
    pool: Pool,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the unreached vertices that can be placed, their state and their probabilities.

    Such a vertex is treated as a new row: it follows its nearest reached vertices, and the
    feature models. In a network it follows those alone.
    """
    by_features, shares = forecast.by_features, forecast.shares
    if index.is_network and by_features is not None:
        return np.flatnonzero(~reached), _leaders(by_features[~reached]), by_features[~reached]
    placed, guesses = index.average_reached(reached, probabilities, shares, pool)
    if by_features is not None:
        guesses += feature_weight * (by_features[placed] - guesses)
    return placed, _leaders(guesses), _tempered(guesses, forecast.tilts.all_rows.power)


def _tempered(guesses: NDArray, power: float) -> NDArray:
    """Return what has a part of the guesses' confidence, once both are raised to the `power`."""
    tempered = _TRUST * _raised(guesses, power) + (1 - _TRUST) / guesses.shape[1]
    return _raised(tempered, 1 / power)


def _raised(probabilities: NDArray, power: float) -> NDArray:
    return Tilt(np.ones(probabilities.shape[1]), power).apply(probabilities)


def _leaders(probabilities: NDArray) -> NDArray:
    leads = probabilities == probabilities.max(axis=1, keepdims=True)
    return leads / leads.sum(axis=1, keepdims=True)
