"""Turn the scheme's outcome into class probabilities."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax


def class_probabilities(scores: NDArray, potential: NDArray) -> NDArray:
    return softmax(3 * scores, axis=1)


def put_first(probabilities: NDArray, winners: NDArray) -> None:
    """Make `winners` the argmax, by sharing with any class that stands above them."""
    rows = np.flatnonzero(probabilities.argmax(axis=1) != winners)
    values, own = probabilities[rows], (np.arange(len(rows)), winners[rows])
    ranked = -np.sort(-values, axis=1)
    levels = (values[own][:, None] + ranked.cumsum(axis=1)) / np.arange(2, values.shape[1] + 2)
    level = levels.max(axis=1)
    values = np.minimum(values, level[:, None])
    values[own] = level * (1 + 1e-6)
    probabilities[rows] = values / values.sum(axis=1, keepdims=True)
