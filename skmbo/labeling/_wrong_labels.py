"""The chance that a label is wrong, from how the model fares on all hidden labels."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

from skmbo._constants import ValidationConstants

_SLIP_RATES = np.geomspace(1e-3, 0.45, 30)
_SLOPES = np.geomspace(0.25, 8, 25)
_TINY = 1e-9


def chance_wrong(
    probabilities: NDArray,
    given: NDArray,
    disagreement: NDArray,
    constants: ValidationConstants,
) -> NDArray:
    """Return a chance for each label, which rises with its `disagreement`.

    The true class follows the held-out `probabilities`, raised to some power. At some rate,
    the label then slips to another class at random. Both numbers are averaged over a grid, by how
    well they explain the labels.
    """
    rates, n_rivals = _SLIP_RATES[:, None], probabilities.shape[1] - 1
    logs, margins = np.log(probabilities + _TINY), logit(np.clip(disagreement, _TINY, 1 - _TINY))
    offsets = np.log(_SLOPES) - constants.margin_growth * rates
    # A beta prior, on a grid that is even in the logarithm.
    rate_prior = constants.wrong_labels * np.log(rates) + constants.right_labels * np.log1p(-rates)
    evidence = rate_prior - (offsets / constants.margin_spread) ** 2 / 2
    for column, slope in enumerate(_SLOPES):
        own = softmax(slope * logs, axis=1)[np.arange(len(given)), given]
        evidence[:, column] += np.log((1 - rates) * own + rates * (1 - own) / n_rivals).sum(axis=1)
    slip_odds = logit(rates) - np.log(n_rivals)
    chances = np.zeros(len(given))
    for beliefs, slope in zip(softmax(evidence).T, _SLOPES, strict=True):
        chances += beliefs @ expit(slip_odds + slope * margins)
    return chances
