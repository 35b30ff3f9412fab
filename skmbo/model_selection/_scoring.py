"""Score stored predictions by any of scikit-learn's scorers, with bootstrap intervals."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.utils.metaestimators import available_if

from skmbo._messages import warn

_TINY = 1e-300
_NEVER = -1e300  # a decision value; scorers refuse infinity
_N_DRAWS = 400
_TAILS = 0.025, 0.975
_PSEUDO_ROWS = 2.0  # half of them right and half wrong
_COPIES = 10  # of a row of mean weight
_FOLD_WORTH = 0.75  # of a tested row: the folds share their labels, and so their errors


class Predictions(ClassifierMixin, BaseEstimator):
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


def score_predictions(
    scorer: Callable,
    answers: Predictions,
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
    scorer: Callable, answers: Predictions, rows: NDArray, truth: NDArray, weights: NDArray | None
) -> Any:
    if weights is not None:
        try:
            return scorer(answers, rows[:, None], truth, sample_weight=weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
            warn(f"The scorer {scorer!r} takes no sample_weight, so all rows count alike in it.")
    return scorer(answers, rows[:, None], truth)


@dataclass(frozen=True)
class Sample:
    """The labelled rows on which answers are scored.

    Attributes
    ----------
    truth, weights : ndarray of shape (n_rows,)
        Their labels, and the share that each has in a score.
    units : ndarray of shape (n_rows,)
        The rows of one unit, such as a group, are drawn together.
    is_tested : ndarray of shape (n_rows,)
        False where the answer says nothing, so that it may as well be right or wrong.
    draw_weights : callable
        Takes a random generator, and returns weights that may as well be the right ones.
    n_judged : float
        The number of rows that the score is for. They are a sample too.
    slack : float
        The share of those rows that may be answered rightly where the labelled ones suggest errors.
    risk : float
        The share that may be answered wrongly where they suggest none.
    """

    truth: NDArray
    weights: NDArray
    units: NDArray
    is_tested: NDArray
    draw_weights: Callable[[np.random.Generator], NDArray]
    n_judged: float = np.inf
    slack: float = 0.0
    risk: float = 0.0

    @classmethod
    def plain(cls, truth: NDArray, units: NDArray, weights: NDArray) -> Self:
        """Take rows that stand for endless others like them."""
        weights = weights / weights.sum()
        return cls(truth, weights, units, np.ones(len(truth), bool), lambda _: weights)

    def score(self, scorer: Callable, answers: Predictions) -> float:
        """Weigh the rows by copying them, since not all scorers take weights."""
        rows = np.arange(len(self.truth))
        if np.ptp(self.weights):
            rows = rows.repeat(np.rint(_COPIES * len(rows) * self.weights).clip(min=1).astype(int))
        return float(score_predictions(scorer, answers, rows, self.truth[rows]))


def resampled_scores(
    scorer: Callable,
    models: list[Predictions],
    sample: Sample,
    random_seed: int,
) -> NDArray:
    """Return a score for each model and draw. In one draw, all models meet the same rows.

    A plain bootstrap is too sure of few rows: fifty right answers would prove a model perfect. So,
    as Agresti and Coull (1998) do for a proportion, a few pseudo-rows are drawn too. Each is of
    any class, and is answered right or wrong by the toss of a coin. And since the hidden labels
    would have prevented some errors, each draw mends up to the sample's `slack`, or else spoils
    up to its `risk`.
    """
    _check_is_mean(scorer, models[0], sample.truth)
    rng, classes = np.random.default_rng(random_seed), np.unique(sample.truth)
    codes = np.r_[np.searchsorted(classes, sample.truth), np.arange(len(classes))]
    is_known = np.r_[sample.is_tested, np.zeros(len(classes), bool)]
    pools = [_ByOutcome.of(answers, classes) for answers in models]
    scores = np.empty((len(models), _N_DRAWS))
    with config_context(skip_parameter_validation=True):
        for draw, drawn in enumerate(_draws(sample, codes, rng)):
            luck, truth = rng.random(), classes[codes[drawn.ravel()]]
            mended = sample.slack * luck - sample.risk * (1 - luck) ** 3  # a great loss is rare
            for position, pool in enumerate(pools):
                rows = pool.answer(drawn, codes[drawn], is_known[drawn], mended, rng).ravel()
                scores[position, draw] = score_predictions(scorer, pool.answers, rows, truth)
    return scores


def interval(score: float, resampled: NDArray) -> tuple[float, float]:
    """Return the middle 95% of the resampled scores, widened to hold the score itself."""
    low, high = np.quantile(resampled, _TAILS)
    return float(min(low, score)), float(max(high, score))


def _check_is_mean(scorer: Callable, answers: Predictions, truth: NDArray) -> None:
    rows = np.arange(len(truth))
    once, twice = (
        score_predictions(scorer, answers, r, truth[r]) for r in (rows, np.r_[rows, rows])
    )
    if once != 0 and np.isclose(twice / once, 2):
        raise ValueError(
            f"The scorer {scorer!r} adds up over the rows, so it says nothing of another number of "
            "them. Let it return the mean for one row, and multiply the result."
        )


def _draws(sample: Sample, codes: NDArray, rng: np.random.Generator) -> Iterator[NDArray]:
    """Yield equally many rows of each drawn unit, among which every class occurs.

    A pseudo-row of each class follows those of the sample, as a unit of its own.
    """
    n_classes, units = codes.max() + 1, np.unique(sample.units, return_inverse=True)[1]
    width = round(len(units) / (units.max() + 1))
    units = np.r_[units, units.max() + 1 + np.arange(n_classes)]
    order, pseudo_counts = np.argsort(units), np.full(n_classes, _PSEUDO_ROWS / n_classes)
    for _ in range(_N_DRAWS):
        weights = sample.draw_weights(rng)
        shares = np.bincount(units[:-n_classes], weights)
        size = 1 / (shares @ shares + 1 / sample.n_judged)
        worths = np.r_[_FOLD_WORTH * size * weights + _TINY, pseudo_counts]
        totals = np.bincount(units, worths)
        drawn = rng.choice(len(totals), round(totals.sum()), p=totals / totals.sum())[:, None]
        # Even steps through a unit's weights take each of its rows about as often as it is due.
        steps = (rng.random(drawn.shape) + np.arange(width)) / width
        places = totals.cumsum()[drawn] - totals[drawn] * steps
        rows = order[worths[order].cumsum()[:-1].searchsorted(places)]
        for code in np.flatnonzero(np.bincount(codes[rows.ravel()], minlength=n_classes) == 0):
            chances = worths * (codes == code)
            row = rng.choice(len(units), p=chances / chances.sum())
            rows = np.r_[rows, np.full((1, width), row)]
        yield rows


@dataclass(frozen=True)
class _ByOutcome:
    """A model's answers, from which a right or a wrong one can be picked for any class.

    Attributes
    ----------
    answers : Predictions
        With one more row for each class, which predicts it.
    predicted : ndarray
        The position of each row's prediction among the classes, and beyond them for any other.
    order, counts : ndarray
        The rows, sorted by that, and how many predict each class.
    """

    answers: Predictions
    predicted: NDArray
    order: NDArray
    counts: NDArray

    @classmethod
    def of(cls, answers: Predictions, classes: NDArray) -> Self:
        """Let the added rows be copies of those that lean most to each class."""
        n_rows, known = len(answers.predictions), answers.among(classes)
        leanings = known.decisions if known.probabilities is None else known.probabilities
        closest = np.zeros(len(classes), int) if leanings is None else leanings.argmax(axis=0)
        answers = answers.take(np.r_[np.arange(n_rows), closest])
        answers.predictions[n_rows:] = classes
        is_class = np.isin(answers.predictions, classes)
        predicted = np.where(is_class, np.searchsorted(classes, answers.predictions), len(classes))
        return cls(answers, predicted, np.argsort(predicted), np.bincount(predicted))

    def answer(
        self,
        rows: NDArray,
        codes: NDArray,
        is_known: NDArray,
        mended: float,
        rng: np.random.Generator,
    ) -> NDArray:
        """Return the rows whose answers stand for the drawn `rows`, whose classes are `codes`."""
        counts, starts = self.counts[codes], (self.counts.cumsum() - self.counts)[codes]
        right = self.order[starts + rng.integers(counts)]
        beyond = starts + counts + rng.integers(np.maximum(len(self.order) - counts, 1))
        wrong = self.order[beyond % len(self.order)]
        luck, is_wrong = rng.random((len(rows), 1)), self.predicted[rows] != codes
        is_forgiven = is_wrong & (luck * is_wrong.mean() < mended)
        is_spoiled = ~is_wrong & (luck * (1 - is_wrong.mean()) < -mended)
        known = np.where(is_forgiven, right, np.where(is_spoiled, wrong, rows))
        return np.where(is_known, known, np.where(luck < 0.5, right, wrong))
