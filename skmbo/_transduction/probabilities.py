"""Turn the scheme's outcome into class probabilities."""

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.rowwise import row_maxima, row_softmax
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds
from skmbo._transduction.tilt import put_first


def class_probabilities(
    seeded: SeededGraph, potential: NDArray, state: NDArray, constants: Constants
) -> NDArray:
    """Weigh how far the surroundings agree with each class, and how strongly its labels draw."""
    logits = _surroundings(seeded, state, constants)
    logits += _draw(potential, constants)
    probabilities = row_softmax(logits, out=logits, pool=seeded.pool)
    labeled = seeded.labeled
    probabilities[labeled.vertices] = labeled.state
    put_first(probabilities, state.argmax(axis=1))
    return probabilities


def soften_copies(
    probabilities: NDArray, seeds: Seeds, beliefs: NDArray, has_copy: NDArray, constants: Constants
) -> None:
    """Let an unlabelled copy of a labelled row weigh that label against the seed's `beliefs`.

    `has_copy` marks the seeds that have one. The others get the same as far as copies are common,
    since a new row that equals them may then be another row.
    """
    winners = probabilities[seeds.vertices].argmax(axis=1)
    for_copy = seeds.counts + constants.copy_doubt * beliefs
    for_copy /= for_copy.sum(axis=1, keepdims=True)
    is_copy = np.where(has_copy, 1, has_copy.mean())[:, None]
    softened = seeds.state + is_copy * (for_copy - seeds.state)
    put_first(softened, winners)
    probabilities[seeds.vertices] = softened


def potential_strength(n_classes: int, constants: Constants) -> float:
    """Return what turns a potential into logits. More classes make it count more."""
    return float(constants.potential_weight * np.log(n_classes - constants.class_offset))


def _surroundings(seeded: SeededGraph, state: NDArray, constants: Constants) -> NDArray:
    """Return the logarithm of the diffused state. More labels make it count more."""
    n_classes = state.shape[1]
    per_class = np.clip(len(seeded.seeds.vertices) / n_classes, 1, constants.max_labels_per_class)
    logits = seeded.diffusion.heat(state, constants.smoothing_time)
    np.maximum(logits, 0, out=logits)
    logits += constants.state_floor / n_classes
    np.log(logits, out=logits)
    logits *= constants.state_weight + constants.state_weight_growth * np.log(per_class)
    return logits


def _draw(potential: NDArray, constants: Constants) -> NDArray:
    """Return the potential, damped where it is large."""
    strength = potential_strength(potential.shape[1], constants)
    damping = 1 + row_maxima(np.abs(potential)) / constants.potential_ceiling
    return potential * (strength / damping)[:, None]
