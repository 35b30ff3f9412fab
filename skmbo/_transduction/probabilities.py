"""Turn the scheme's outcome into class probabilities."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._transduction.seeded_graph import Task

_SMOOTHING_TIME = 10.0
_POTENTIAL_CEILING = 3.0


def class_probabilities(task: Task, state: NDArray) -> NDArray:
    """Weigh how far the surroundings agree with each class, and how strongly its labels draw.

    The constants minimise the log loss over fifty data sets; docs/method.md says more.
    """
    n_classes = state.shape[1]
    labels_per_class = min(len(task.seeds.vertices) / n_classes, 100)
    logits = task.diffusion.heat(state, _SMOOTHING_TIME)
    np.log(np.maximum(logits, 0, out=logits) + 0.01 / n_classes, out=logits)
    logits *= 0.05 + 0.1 * np.log(max(labels_per_class, 1))
    damping = 1 + np.abs(task.potential).max(axis=1, keepdims=True) / _POTENTIAL_CEILING
    logits += task.potential * (1.7 * np.log(n_classes - 0.5) / damping)

    probabilities = softmax(logits, axis=1)
    _put_first(probabilities, state.argmax(axis=1))
    probabilities[task.seeds.vertices] = task.seeds.state
    return probabilities


def _put_first(probabilities: NDArray, winners: NDArray) -> None:
    """Make `winners` the argmax, by sharing with any class that stands above them."""
    rows = np.flatnonzero(probabilities.argmax(axis=1) != winners)
    values, own = probabilities[rows], (np.arange(len(rows)), winners[rows])
    ranked = -np.sort(-values, axis=1)
    levels = (values[own][:, None] + ranked.cumsum(axis=1)) / np.arange(2, values.shape[1] + 2)
    level = levels.max(axis=1)
    values = np.minimum(values, level[:, None])
    values[own] = level * (1 + 1e-6)
    probabilities[rows] = values / values.sum(axis=1, keepdims=True)
