"""Give predictions that were made earlier to scikit-learn's scorers."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.utils.metaestimators import available_if

from skmbo._runtime.warn import warn

_TINY = 1e-300
_NEVER = -1e300  # a decision value; scorers refuse infinity


class Answers(ClassifierMixin, BaseEstimator):
    """A stand-in for a classifier. Its X is one column of row numbers, which it looks up.

    `probabilities` and `decisions` have a column for each class, and either may be None.
    """

    def __init__(
        self,
        classes: NDArray,
        predictions: NDArray,
        probabilities: Any = None,
        decisions: Any = None,
    ) -> None:
        self.classes = classes
        self.predictions = predictions
        self.probabilities = probabilities
        self.decisions = decisions

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Return the rows of all parts, which have the same classes."""

        def joined(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return None if values[0] is None else np.concatenate(values)

        return cls(parts[0].classes, *map(joined, ["predictions", "probabilities", "decisions"]))

    @property
    def classes_(self) -> NDArray:
        """The sorted classes."""
        return self.classes

    def predict(self, rows: NDArray) -> NDArray:
        """Look up the classes."""
        return self.predictions[rows[:, 0]]

    @available_if(lambda self: self.probabilities is not None)
    def predict_proba(self, rows: NDArray) -> NDArray:
        """Look up the probabilities."""
        return self.probabilities[rows[:, 0]]

    @available_if(lambda self: self.decisions is not None)
    def decision_function(self, rows: NDArray) -> NDArray:
        """Look up the decision values: for two classes, those of the second."""
        decisions = self.decisions[rows[:, 0]]
        return decisions[:, 1] if len(self.classes) == 2 else decisions

    def among(self, classes: NDArray) -> Self:
        """Keep the columns of these classes alone. A scorer refuses one that y does not hold."""
        kept = np.isin(self.classes, classes)
        if kept.all():
            return self
        probabilities = decisions = None
        if self.probabilities is not None:
            probabilities = self.probabilities[:, kept] + _TINY
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        if self.decisions is not None:
            decisions = self.decisions[:, kept]
        return type(self)(self.classes[kept], self.predictions, probabilities, decisions)

    def over(self, classes: NDArray) -> Self:
        """Return a column for exactly these classes. One that the model never saw gets nothing."""
        known = self.among(classes)
        if len(known.classes) == len(classes):
            return known
        is_known = np.isin(classes, known.classes)

        def widened(values: NDArray | None, filler: float) -> NDArray | None:
            if values is None:
                return None
            wide = np.full((len(values), len(classes)), filler)
            wide[:, is_known] = values
            return wide

        probabilities = widened(known.probabilities, 0.0)
        return type(self)(
            classes, self.predictions, probabilities, widened(known.decisions, _NEVER)
        )

    def take(self, rows: NDArray) -> Self:
        """Return the answers of these rows, numbered anew."""
        columns = (self.probabilities, self.decisions)
        taken = (None if values is None else values[rows] for values in columns)
        return type(self)(self.classes, self.predictions[rows], *taken)


def read_scorer(scoring: Any) -> Callable:
    """Return the one scorer that `scoring` names."""
    if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
        raise ValueError(
            f"scoring must be one scorer or its name, but is {scoring!r}. Make a call for each."
        )
    return check_scoring(scoring="accuracy" if scoring is None else scoring)


def score_answers(
    scorer: Callable,
    answers: Answers,
    rows: NDArray,
    truth: NDArray,
    weights: NDArray | None = None,
) -> Any:
    """Score the answers of some rows, also where those do not hold every class."""
    with config_context(enable_metadata_routing=False):
        absent = answers.classes[~np.isin(answers.classes, truth)]
        if len(absent) == 0:
            return _score(scorer, answers, rows, truth, weights)
        with suppress(ValueError):  # scorers of predicted classes do not mind
            return _score(scorer, answers, rows, truth, weights)
        with suppress(ValueError, TypeError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")
            # A mean over the rows, such as the log loss, is the same with rows that weigh nothing.
            weighed = np.ones(len(rows)) if weights is None else weights
            score = scorer(
                answers,
                np.pad(rows, (0, len(absent)), "edge")[:, None],
                np.r_[truth, absent],
                sample_weight=np.pad(weighed, (0, len(absent))),
            )
            if np.isfinite(score):
                return score
        # A mean over the classes, such as the AUC, is taken over those that are there.
        return _score(scorer, answers.among(truth), rows, truth, weights)


def _score(
    scorer: Callable, answers: Answers, rows: NDArray, truth: NDArray, weights: NDArray | None
) -> Any:
    if weights is not None:
        try:
            return scorer(answers, rows[:, None], truth, sample_weight=weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
            warn(f"The scorer {scorer!r} takes no sample_weight, so all rows count alike in it.")
    return scorer(answers, rows[:, None], truth)
