"""Weigh the labelled rows so that they stand for the unlabelled ones.

A random sample needs no weights. Labels that were picked from each class have another class mix,
and those that `suggest_rows` picked are harder. Each correction grows with the evidence for it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, rel_entr

from skmbo._constants import FITTED_VALIDATION, ValidationConstants
from skmbo._learners.features import effective_number
from skmbo._runtime.warn import warn
from skmbo._validation.held_out import HeldOut

_EASE_VARIANCE = 1 / 12  # of an even spread from 0 to 1
_MAX_SLOPE = 8.0  # of the logarithm of a weight, with the ease
_NEGLIGIBLE, _NOTABLE = 0.15, 0.88  # chances: no correction below, and a warning above


def sample_weights(held: HeldOut, constants: ValidationConstants = FITTED_VALIDATION) -> NDArray:
    """Return a weight for each labelled row. They sum to 1."""
    _warn_of_other(held)
    row_weights = held.fitted.graph.row_weights
    weights = _normalized(
        np.ones(len(held.rows)) if row_weights is None else row_weights[held.rows]
    )
    if not held.fitted.unlabeled_sizes.any():
        return weights
    weights, has_other_mix = _match_classes(held, weights, constants)
    weights, has_other_ease, slope = _match_ease(held, weights, constants)
    if has_other_ease > _NOTABLE:
        warn(
            f"The labelled rows are {'harder' if slope > 0 else 'easier'} than the others, as "
            "when suggest_rows or a person chooses them. The result is corrected for that, but "
            "only roughly. For a sure one, label some rows at random, and test on those."
        )
    elif has_other_mix > _NOTABLE and not _knows_shares(held):
        warn(
            "The labelled rows have another class mix than the model finds among the others. The "
            "result is corrected for that, and is only as right as class_masses_. Give the shares "
            "in class_prior, or label rows at random."
        )
    return weights


def joint_size(held: HeldOut, weights: NDArray) -> float:
    """Return the size of one sample that varies as much as the labelled and the other rows differ.

    The unlabelled rows are a sample too. Without any, endless new rows stand in for them.
    """
    return 1 / (1 / effective_number(weights) + 1 / (held.fitted.n_unlabeled or np.inf))


def _match_classes(
    held: HeldOut, weights: NDArray, constants: ValidationConstants
) -> tuple[NDArray, float]:
    """Return weights that give the classes the unlabelled rows' mix, and the chance it differs."""
    fitted = held.fitted
    present, codes = np.unique(held.codes, return_inverse=True)
    shares = (fitted.unlabeled_sizes @ fitted.probabilities)[present]
    shares, fractions = _normalized(shares + 1e-9 * shares.sum()), np.bincount(codes, weights)
    gain = joint_size(held, weights) * rel_entr(fractions, shares).sum()
    chance = _belief(gain - (len(present) - 1) - constants.sample_trust)
    return _normalized(weights * (shares / fractions)[codes] ** chance), chance


def _match_ease(
    held: HeldOut, weights: NDArray, constants: ValidationConstants
) -> tuple[NDArray, float, float]:
    """Return weights that give the rows a mean ease of ½, the chance of a need, and their slope."""
    offsets = held.ease - 0.5

    def mean_offset(slope: float) -> float:
        return float(_normalized(weights * np.exp(slope * offsets)) @ offsets)

    gain = joint_size(held, weights) * mean_offset(0) ** 2 / (2 * _EASE_VARIANCE)
    # That setting is how a user says that the rows were chosen.
    is_declared = isinstance(held.classifier.class_prior, str) and (
        held.classifier.class_prior == "graph"
    )
    trust = constants.chosen_trust if is_declared else constants.sample_trust
    chance, slope = _belief(gain - trust), -np.sign(mean_offset(0)) * _MAX_SLOPE
    if mean_offset(0) * mean_offset(slope) < 0:
        slope = brentq(mean_offset, 0, slope)
    return _normalized(weights * np.exp(chance * slope * offsets)), chance, float(slope)


def _belief(log_odds: float) -> float:
    """Return a chance that starts at exactly 0, so that an ordinary sample stays as it is."""
    return max(float(expit(log_odds)) - _NEGLIGIBLE, 0) / (1 - _NEGLIGIBLE)


def _knows_shares(held: HeldOut) -> bool:
    return not isinstance(prior := held.classifier.class_prior, str) or prior == "uniform"


def _warn_of_other(held: HeldOut) -> None:
    labels = held.fitted.labels
    if labels.other is not None and not labels.counts[labels.other]:
        warn(
            "other_class has no label, so the result holds only for rows of the labelled classes. "
            "Label rows at random, and give those that fit no class the label of other_class."
        )


def _normalized(weights: NDArray) -> NDArray:
    return weights / weights.sum()
