"""Intervals for any scorer, by drawing the tested rows again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context

from skmbo._constants import FITTED_VALIDATION, ValidationConstants
from skmbo._validation.answers import Answers, score_answers

_N_DRAWS = 400
_TAILS = 0.025, 0.975


@dataclass(frozen=True)
class TestedRows:
    """The rows on which answers are scored.

    Attributes
    ----------
    truth : ndarray of shape (n_rows,)
        Their labels.
    weights : ndarray of shape (n_rows,)
        How much each counts. They sum to 1.
    is_tested : ndarray of shape (n_rows,)
        False where the answer says nothing, so that it may as well be right or wrong.
    size : float
        The number of independent rows that they are worth.
    """

    truth: NDArray
    weights: NDArray
    is_tested: NDArray
    size: float

    @classmethod
    def alike(cls, truth: NDArray, units: NDArray) -> Self:
        """Let all rows count the same. Rows of one unit, such as a group, are worth one."""
        n_rows = len(truth)
        return cls(truth, np.full(n_rows, 1 / n_rows), np.ones(n_rows, bool), len(np.unique(units)))


def resampled_scores(
    scorer: Callable,
    models: list[Answers],
    tested: TestedRows,
    random_seed: int,
    constants: ValidationConstants = FITTED_VALIDATION,
) -> NDArray:
    """Return a score for each model and draw. In one draw, all models meet the same rows.

    A plain bootstrap is too sure of few rows: fifty right answers would prove a model perfect. So,
    as Agresti and Coull (1998) do for a proportion, a few imagined rows are drawn too. Each is of
    any class, and is answered right or wrong by the toss of a coin.
    """
    rng = np.random.default_rng(random_seed)
    classes, codes = np.unique(tested.truth, return_inverse=True)
    imagined = np.full(len(classes), constants.imagined_rows / len(classes))
    chances = np.r_[tested.size * tested.weights, imagined]
    codes = np.r_[codes, np.arange(len(classes))]
    is_known = np.r_[tested.is_tested, np.zeros(len(classes), bool)]

    models = [_with_every_answer(answers, classes) for answers in models]
    scores = np.empty((len(models), _N_DRAWS))
    with config_context(skip_parameter_validation=True):
        for draw in range(_N_DRAWS):
            drawn = _draw_rows(chances, codes, rng)
            truth, is_tossed = classes[codes[drawn]], ~is_known[drawn]
            for position, answers in enumerate(models):
                rows = drawn.copy()
                rows[is_tossed] = [_toss(answers, label, rng) for label in truth[is_tossed]]
                scores[position, draw] = score_answers(scorer, answers, rows, truth)
    return scores


def interval(score: float, resampled: NDArray) -> tuple[float, float]:
    """Return the middle 95% of the resampled scores, widened to hold the score itself."""
    low, high = np.quantile(resampled, _TAILS)
    return float(min(low, score)), float(max(high, score))


def _draw_rows(chances: NDArray, codes: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw as many rows as the chances add up to, and one of each class that is left out."""
    drawn = rng.choice(len(chances), round(chances.sum()), p=chances / chances.sum())
    for code in np.setdiff1d(codes, codes[drawn]):
        own = chances * (codes == code)
        drawn = np.append(drawn, rng.choice(len(own), p=own / own.sum()))
    return drawn


def _with_every_answer(answers: Answers, classes: NDArray) -> Answers:
    """Add a row that predicts each class: a copy of the one that comes closest."""
    n_rows, known = len(answers.predictions), answers.among(classes)
    leanings = known.decisions if known.probabilities is None else known.probabilities
    closest = np.zeros(len(classes), int) if leanings is None else leanings.argmax(axis=0)
    extended = answers.take(np.r_[np.arange(n_rows), closest])
    extended.predictions[n_rows:] = classes
    return extended


def _toss(answers: Answers, label: object, rng: np.random.Generator) -> int:
    """Return a row whose answer is right for this label, or with equal chance one that is wrong."""
    is_right = answers.predictions == label
    rows = np.flatnonzero(is_right if rng.random() < 0.5 or is_right.all() else ~is_right)
    return int(rng.choice(rows))
