"""Turn the scheme's outcome into class probabilities."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants
from skmbo._transduction.seeded_graph import SeededGraph


def class_probabilities(
    seeded: SeededGraph, potential: NDArray, state: NDArray, constants: Constants
) -> NDArray:
    """Weigh how far the surroundings agree with each class, and how strongly its labels draw."""
    logits = _surroundings(seeded, state, constants)
    logits += _draw(potential, constants)
    probabilities = softmax(logits, axis=1)
    labeled = seeded.labeled
    probabilities[labeled.vertices] = labeled.state
    put_first(probabilities, state.argmax(axis=1))
    return probabilities


def potential_strength(n_classes: int, constants: Constants) -> float:
    """Return what turns a potential into logits. More classes make it count more."""
    return float(constants.potential_weight * np.log(n_classes - constants.class_offset))


def _surroundings(seeded: SeededGraph, state: NDArray, constants: Constants) -> NDArray:
    """Return the logarithm of the diffused state. More labels make it count more."""
    n_classes = state.shape[1]
    per_class = np.clip(len(seeded.seeds.vertices) / n_classes, 1, constants.max_labels_per_class)
    logits = seeded.diffusion.heat(state, constants.smoothing_time)
    np.log(np.maximum(logits, 0, out=logits) + constants.state_floor / n_classes, out=logits)
    logits *= constants.state_weight + constants.state_weight_growth * np.log(per_class)
    return logits


def _draw(potential: NDArray, constants: Constants) -> NDArray:
    """Return the potential, damped where it is large."""
    strength = potential_strength(potential.shape[1], constants)
    damping = 1 + np.abs(potential).max(axis=1, keepdims=True) / constants.potential_ceiling
    return potential * (strength / damping)


def put_first(probabilities: NDArray, winners: NDArray) -> None:
    """Make `winners` the argmax, by sharing with any class that stands above them."""
    rows = np.flatnonzero(probabilities.argmax(axis=1) != winners)
    values = probabilities[rows]
    own = np.arange(len(rows)), winners[rows]
    ranked = -np.sort(-values, axis=1)
    # The winner shares evenly with its 1, 2, … best rivals; the highest such level holds.
    levels = (values[own][:, None] + ranked.cumsum(axis=1)) / np.arange(2, values.shape[1] + 2)
    level = levels.max(axis=1)
    values = np.minimum(values, level[:, None])
    values[own] = level * (1 + 1e-6)
    probabilities[rows] = values / values.sum(axis=1, keepdims=True)
