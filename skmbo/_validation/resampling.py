"""Intervals for any scorer, by drawing the tested rows again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn import config_context

from skmbo._constants import FITTED_VALIDATION, ValidationConstants
from skmbo._validation.answers import Answers, score_answers

_N_DRAWS = 400
_TAILS = 0.025, 0.975


@dataclass(frozen=True)
class Exam:
    """The labelled rows on which answers are scored.

    Attributes
    ----------
    truth : ndarray of shape (n_rows,)
        Their labels.
    units : ndarray of shape (n_rows,)
        Numbered from 0. The rows of one unit, such as a group, are drawn together.
    worths : ndarray of shape (n_units,)
        How many independent rows each unit is worth.
    is_tested : ndarray of shape (n_rows,)
        False where the answer says nothing, so that it may as well be right or wrong.
    hidden_share : float
        Of the labels of the model that is judged, the share that the answers had to do without.
    """

    truth: NDArray
    units: NDArray
    worths: NDArray
    is_tested: NDArray
    hidden_share: float = 0.0

    @classmethod
    def plain(cls, truth: NDArray, units: NDArray) -> Self:
        """Let all units count alike."""
        names, units = np.unique(units, return_inverse=True)
        return cls(truth, units, np.ones(len(names)), np.ones(len(truth), bool))


def resampled_scores(
    scorer: Callable,
    models: list[Answers],
    exam: Exam,
    random_seed: int,
    constants: ValidationConstants = FITTED_VALIDATION,
) -> NDArray:
    """Return a score for each model and draw. In one draw, all models meet the same rows.

    A plain bootstrap is too sure of few rows: fifty right answers would prove a model perfect. So,
    as Agresti and Coull (1998) do for a proportion, a few imagined rows are drawn too. Each is of
    any class, and is answered right or wrong by the toss of a coin. And since the hidden labels
    would have prevented some errors, each draw forgives a few.
    """
    _check_is_mean(scorer, models[0], exam.truth)
    rng, classes = np.random.default_rng(random_seed), np.unique(exam.truth)
    codes = np.r_[np.searchsorted(classes, exam.truth), np.arange(len(classes))]
    is_known = np.r_[exam.is_tested, np.zeros(len(classes), bool)]
    sheets = [_Sheet.of(answers, classes) for answers in models]
    per_class = len(exam.truth) / len(classes)
    gain = constants.learning_gain / np.sqrt(1 + per_class / constants.learning_labels)
    scores = np.empty((len(models), _N_DRAWS))
    with config_context(skip_parameter_validation=True):
        for draw, drawn in enumerate(_draws(exam, codes, rng, constants)):
            mercy = rng.uniform(0, gain * exam.hidden_share)
            for position, sheet in enumerate(sheets):
                rows = sheet.answer(drawn, codes[drawn], is_known[drawn], mercy, rng)
                truth = classes[codes[drawn]]
                scores[position, draw] = score_answers(scorer, sheet.answers, rows, truth)
    return scores


def interval(score: float, resampled: NDArray) -> tuple[float, float]:
    """Return the middle 95% of the resampled scores, widened to hold the score itself."""
    low, high = np.quantile(resampled, _TAILS)
    return float(min(low, score)), float(max(high, score))


def _check_is_mean(scorer: Callable, answers: Answers, truth: NDArray) -> None:
    rows = np.arange(len(truth))
    once, twice = (score_answers(scorer, answers, r, truth[r]) for r in (rows, np.r_[rows, rows]))
    if once != 0 and np.isclose(twice / once, 2):
        raise ValueError(
            f"The scorer {scorer!r} adds up over the rows, so it says nothing of another number of "
            "them. Let it return the mean for one row, and multiply the result."
        )


def _draws(
    exam: Exam, codes: NDArray, rng: np.random.Generator, constants: ValidationConstants
) -> Iterator[NDArray]:
    """Yield rows that hold every class. An imagined row of each class follows those of the exam."""
    n_classes = codes.max() + 1
    units = np.r_[exam.units, len(exam.worths) + np.arange(n_classes)]
    members = sp.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    imagined = np.full(n_classes, constants.imagined_rows / n_classes)
    worths = np.r_[constants.fold_worth * exam.worths, imagined]
    for _ in range(_N_DRAWS):
        drawn = rng.choice(len(worths), round(worths.sum()), p=worths / worths.sum())
        rows = members[drawn].indices
        for code in np.flatnonzero(np.bincount(codes[rows], minlength=n_classes) == 0):
            chances = worths[units] * (codes == code)
            rows = np.append(rows, rng.choice(len(units), p=chances / chances.sum()))
        yield rows


@dataclass(frozen=True)
class _Sheet:
    """A model's answers, from which a right or a wrong one can be picked for any class.

    Attributes
    ----------
    answers : Answers
        With one more row for each class, which predicts it.
    predicted : ndarray
        The position of each row's prediction among the classes, and beyond them for any other.
    order, counts : ndarray
        The rows, sorted by that, and how many predict each class.
    """

    answers: Answers
    predicted: NDArray
    order: NDArray
    counts: NDArray

    @classmethod
    def of(cls, answers: Answers, classes: NDArray) -> Self:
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
        mercy: float,
        rng: np.random.Generator,
    ) -> NDArray:
        """Return the rows whose answers stand for the drawn `rows`, whose classes are `codes`."""
        counts, starts = self.counts[codes], (self.counts.cumsum() - self.counts)[codes]
        right = self.order[starts + rng.integers(counts)]
        beyond = starts + counts + rng.integers(np.maximum(len(self.order) - counts, 1))
        wrong = self.order[beyond % len(self.order)]
        luck = rng.random(len(rows))
        is_forgiven = (self.predicted[rows] != codes) & (luck < mercy)
        return np.where(
            is_known, np.where(is_forgiven, right, rows), np.where(luck < 0.5, right, wrong)
        )
