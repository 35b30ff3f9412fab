"""How good a fitted model is, as far as its own labels can tell."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.parameters import draw_seed
from skmbo._messages import warn
from skmbo.model_selection._cross_validation import HeldOut
from skmbo.model_selection._importance import Importance
from skmbo.model_selection._scoring import (
    Predictions,
    Sample,
    interval,
    read_scorer,
    resampled_scores,
)


@dataclass(frozen=True)
class ScoreEstimate:
    """A model's score on its unlabelled rows. `estimate_score` returns it.

    Attributes
    ----------
    score : float
        The estimate. Greater is better, as with every scorer.
    low, high : float
        The ends of a 95% interval.

    Examples
    --------
    >>> from skmbo.model_selection import ScoreEstimate
    >>> ScoreEstimate(0.9, 0.82, 0.95)
    ScoreEstimate(score=0.9, low=0.82, high=0.95)
    """

    score: float
    low: float
    high: float


def held_out_proba(model: Any, *, n_splits: int = 5, groups: Any = None) -> NDArray:
    """Return the probabilities of each labelled row, as they are when its label is hidden.

    A fitted model repeats the labels that it was given, so those rows cannot test it. Here a few
    labels at a time are hidden, and predicted from the others on the stored graph. The result
    serves to choose a threshold, to calibrate and to stack. The model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    n_splits : int, default=5
        The number of folds. Each costs at most one `update_labels`.
    groups : array-like of shape (n_samples,), default=None
        The group of each training row, such as its patient. A group's labels are hidden together.
        By default, near copies among the labelled rows form the groups. If most unlabelled rows
        are of batches that lack labels, whole batches are hidden.

    Returns
    -------
    ndarray of shape (n_labels, n_classes)
        A row for each labelled row, in their order in y, and the columns of `classes_`. A row of
        weight 0 does not count as labelled. A class's only label cannot be hidden: its row gets
        `class_masses_`, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import held_out_proba
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 17 == 0, truth, -1)
    >>> held_out = held_out_proba(MassConservingMBOClassifier().fit(X, y))
    >>> held_out.shape
    (106, 10)
    >>> bool(0.9 < np.mean(held_out.argmax(axis=1) == y[y != -1]) < 1)
    True
    """
    held = HeldOut.predict(model, n_splits, groups)
    _warn_of_untested(held, "Their rows get class_masses_")
    return held.probabilities


def estimate_score(
    model: Any,
    scoring: Any = "accuracy",
    *,
    n_splits: int = 5,
    groups: Any = None,
    random_state: Any = None,
) -> ScoreEstimate:
    """Estimate the score of a fitted model on its unlabelled rows, with a 95% interval.

    The predictions of `held_out_proba` are scored, and drawn again for the interval.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    scoring : str or callable, default="accuracy"
        Any one of scikit-learn's scorers. A callable receives a stand-in for the model, and row
        numbers in place of X.
    n_splits : int, default=5
        The number of folds. Each costs at most one `update_labels`.
    groups : array-like of shape (n_samples,), default=None
        As in `held_out_proba`.
    random_state : int or RandomState, default=None
        Seeds the draws. None is a fixed seed.

    Returns
    -------
    ScoreEstimate
        The `score`, and the `low` and `high` ends of its interval.

    Notes
    -----
    Labels that were drawn at random give the surest answer. Where the labelled rows have another
    class mix than the others, or are harder, as those of `suggest_rows` are, they are weighted to
    make up for it. The interval allows for what is unknown of that mix. Wrong labels count as the
    model's errors. A Pipeline in which an earlier step has learned from y is refused.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import estimate_score
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 17 == 0, truth, -1)
    >>> model = MassConservingMBOClassifier().fit(X, y)
    >>> estimate = estimate_score(model)
    >>> bool(estimate.low < np.mean(model.transduction_ == truth) < estimate.high)
    True
    """
    scorer, random_seed = read_scorer(scoring), draw_seed(random_state)
    held = HeldOut.predict(model, n_splits, groups)
    held.require_tested()
    _warn_of_untested(held, "The score is a guess for them, and the interval allows for that")

    importance, classes = Importance.of(held), held.fitted.labels.classes
    truth, n_judged = classes[held.codes], held.fitted.n_unlabeled or np.inf
    answers = Predictions(classes, classes[held.winners], held.probabilities).among(truth)
    sample = Sample(
        truth,
        importance.mean,
        held.groups,
        held.is_tested,
        importance.draw,
        n_judged,
        importance.slack,
        held.risk,
    )
    score = sample.score(scorer, answers)
    (resampled,) = resampled_scores(scorer, [answers], sample, random_seed)
    if sample.risk > 0 and held.batches is None:  # that score is the one within a batch
        score = min(score, float(np.median(resampled)))
    return ScoreEstimate(score, *interval(score, resampled))


def _warn_of_untested(held: HeldOut, consequence: str) -> None:
    if not held.is_tested.all():
        warn(
            f"{held.describe_untested()}, which cannot be hidden. {consequence}. "
            "Label a second row of each to test them."
        )
