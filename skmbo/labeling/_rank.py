"""Rank the given labels by the chance that they are wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

from skmbo.model_selection._cross_validation import HeldOut
from skmbo.model_selection._groups import as_one_case

_SLIP_RATES = np.geomspace(1e-3, 0.45, 30)
_SLOPES = np.geomspace(0.25, 8, 25)
_TINY = 1e-9
_WRONG_LABELS, _RIGHT_LABELS = 1.0, 13.0  # the beta prior of the rate of slips
_MARGIN_SPREAD = 0.3  # of the logarithm of the slope of the held-out margins
_MARGIN_GROWTH = 2.0  # of that logarithm with the rate: wrong labels blur the margins


@dataclass(frozen=True)
class LabelRanking:
    """The labelled rows, the most suspect first. `rank_labels` returns it.

    Attributes
    ----------
    rows : ndarray of shape (n_labels,)
        Positions in the training data.
    chance_wrong : ndarray of shape (n_labels,)
        The chance that the label is wrong. NaN, and last, for a class's only label, which
        nothing can confirm.
    disagreement : ndarray of shape (n_labels,)
        From 0 to 1, and above ½ where the rest of the graph prefers another class. That is mostly
        the model's error and not the label's, so cut at `chance_wrong`. Both have the same order.
    given, suggested : ndarray of shape (n_labels,)
        Each row's label, and the class that it gets when that label is hidden.

    Examples
    --------
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import rank_labels
    >>> model = MassConservingMBOClassifier().fit([[0], [1], [8], [9]], ["a", "a", "b", "b"])
    >>> rank_labels(model).disagreement.shape
    (4,)
    """

    rows: NDArray
    disagreement: NDArray
    given: NDArray
    suggested: NDArray
    chance_wrong: NDArray


def rank_labels(model: Any, n_splits: int | None = None, *, groups: Any = None) -> LabelRanking:
    """Rank the given labels by the chance that they are wrong.

    Each label is predicted from the others, by the model's own leave-one-out scores. How often
    those predictions miss tells how many labels are wrong, if wrong ones are random slips. That
    costs one `update_labels`. The model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    n_splits : int, default=None
        A number of folds, to predict the labels by as many whole refits instead. Groups of
        several rows need that, and get ten folds by default.
    groups : array-like of shape (n_samples,), default=None
        As in `skmbo.model_selection.held_out_proba`.

    Returns
    -------
    LabelRanking
        The labelled rows, the most suspect first.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import rank_labels
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 100, truth, -1)
    >>> y[20] = 7  # it is a 0
    >>> ranking = rank_labels(MassConservingMBOClassifier().fit(X, y))
    >>> int(ranking.rows[0]), int(ranking.suggested[0]), bool(ranking.chance_wrong[0] > 0.5)
    (20, 0, True)
    """
    held = HeldOut.for_ranking(model, n_splits, groups)
    classes, given, tested = held.fitted.labels.classes, held.codes, held.is_tested
    suggested = np.where(tested, held.winners, given)
    disagreement, chances = np.full((2, len(given)), np.nan)
    probabilities = held.probabilities[tested]
    disagreement[tested] = _disagreement(probabilities, given[tested])
    ones = np.ones(len(given))
    weights = (as_one_case(ones, held.groups) if groups is None else ones)[tested]
    chances[tested] = _chance_wrong(probabilities, given[tested], disagreement[tested], weights)
    order = np.argsort(-disagreement, kind="stable")
    return LabelRanking(
        held.rows[order],
        disagreement[order],
        classes[given[order]],
        classes[suggested[order]],
        chances[order],
    )


def _disagreement(probabilities: NDArray, given: NDArray) -> NDArray:
    """Return the best rival's share of the probability that it and the given class hold."""
    is_given = np.arange(probabilities.shape[1]) == given[:, None]
    rival = np.max(probabilities, axis=1, where=~is_given, initial=0)
    return rival / (rival + probabilities[is_given])


def _chance_wrong(
    probabilities: NDArray,
    given: NDArray,
    disagreement: NDArray,
    weights: NDArray,
) -> NDArray:
    """Return a chance for each label, which rises with its `disagreement`.

    The true class follows the held-out `probabilities`, raised to some power. At some rate,
    the label then slips to another class at random. Both numbers are averaged over a grid, by how
    well they explain the labels.
    """
    rates, n_rivals = _SLIP_RATES[:, None], probabilities.shape[1] - 1
    logs, margins = np.log(probabilities + _TINY), logit(np.clip(disagreement, _TINY, 1 - _TINY))
    offsets = np.log(_SLOPES) - _MARGIN_GROWTH * rates
    # A beta prior, on a grid that is even in the logarithm.
    rate_prior = _WRONG_LABELS * np.log(rates) + _RIGHT_LABELS * np.log1p(-rates)
    evidence = rate_prior - (offsets / _MARGIN_SPREAD) ** 2 / 2
    for column, slope in enumerate(_SLOPES):
        own = softmax(slope * logs, axis=1)[np.arange(len(given)), given]
        evidence[:, column] += np.log((1 - rates) * own + rates * (1 - own) / n_rivals) @ weights
    slip_odds = logit(rates) - np.log(n_rivals)
    chances = np.zeros(len(given))
    for beliefs, slope in zip(softmax(evidence).T, _SLOPES, strict=True):
        chances += beliefs @ expit(slip_odds + slope * margins)
    return chances
