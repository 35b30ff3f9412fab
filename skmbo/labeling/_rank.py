"""Rank the given labels by how wrong they look."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_VALIDATION, ValidationConstants
from skmbo._validation.held_out import HeldOut
from skmbo.labeling._wrong_labels import chance_wrong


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


def rank_labels(model: Any, n_splits: int | None = None) -> LabelRanking:
    """Rank the given labels by the chance that they are wrong.

    Each label is predicted from the others, by the model's own leave-one-out scores. How often
    those predictions miss tells how many labels are wrong, if wrong ones are random slips. That
    costs one `update_labels`. The model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    n_splits : int, default=None
        A number of folds, to predict the labels by as many whole refits instead.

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
    if n_splits is None:
        return rank_held_out(HeldOut.leave_one_out(model))
    return rank_held_out(HeldOut.predict(model, n_splits))


def rank_held_out(
    held: HeldOut, constants: ValidationConstants = FITTED_VALIDATION
) -> LabelRanking:
    """Rank the labels by their held-out predictions."""
    classes, given, tested = held.fitted.labels.classes, held.codes, held.is_tested
    suggested = np.where(tested, held.winners, given)
    disagreement, chances = np.full((2, len(given)), np.nan)
    probabilities = held.probabilities[tested]
    disagreement[tested] = _disagreement(probabilities, given[tested])
    chances[tested] = chance_wrong(probabilities, given[tested], disagreement[tested], constants)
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
