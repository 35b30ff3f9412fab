"""Tilt the probabilities, so that their mean is the class masses. No row changes its class."""

import numpy as np
from numpy.typing import NDArray

from skmbo._transduction.probabilities import put_first
from skmbo._transduction.summary import summarize

_MAX_STEPS, _TOLERANCE = 30, 1e-3  # of the logarithm of a share
_TINY = 1e-9


def fit_tilt(probabilities: NDArray, vertex_weights: NDArray, shares: NDArray) -> NDArray:
    """Return the factor of each class, under which the tilted rows average to the `shares`."""
    rows, weights = summarize(probabilities, vertex_weights)
    logs = np.zeros(len(shares))
    for _ in range(_MAX_STEPS):
        tilted = tilt(rows, np.exp(logs))
        means = weights @ tilted + _TINY
        gaps = np.log((shares + _TINY) / means)
        if np.abs(gaps).max() < _TOLERANCE:
            break
        slopes = weights @ (tilted * (1 - tilted)) / means + _TINY
        logs += np.clip(gaps / (2 * slopes), -1, 1)  # half a Newton step: rivals take the other
    return np.exp(logs - logs.max())


def tilt(probabilities: NDArray, factors: NDArray) -> NDArray:
    """Multiply each class by its factor, and keep each row's best class in the lead."""
    tilted = probabilities * factors
    tilted /= tilted.sum(axis=1, keepdims=True)
    put_first(tilted, probabilities.argmax(axis=1))
    return tilted
