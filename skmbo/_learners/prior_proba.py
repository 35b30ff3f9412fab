"""Three learners that need no label: the user's scores as they are, smoothed, and self-trained."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import EM_STEPS, MIXTURE_DAMPING
from skmbo._learners.discriminant import Gaussians, linear_scores
from skmbo._learners.task import Outside, Scores, Task, widened

_LARGEST_GAP = 2.0  # in units; a probability of 0 says no more than a small one does
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class ScoreScale:
    """From the gaps of a `PriorProba` to scores on which its temperature has no effect.

    `unit` is the usual gap, and `columns` are the positions of its classes among all.
    """

    unit: float
    columns: NDArray
    n_classes: int

    @classmethod
    def fit(cls, gaps: NDArray, columns: NDArray, n_classes: int) -> "ScoreScale":
        """Take the median of the gaps that are neither 0 nor endless. Hard votes have none."""
        usual = gaps[(gaps > 0) & np.isfinite(gaps)]
        return cls(float(np.median(usual)) if len(usual) else 1.0, columns, n_classes)

    def __call__(self, gaps: NDArray) -> NDArray:
        """Return centred scores for all classes. NaN stays."""
        scores = -np.tanh(gaps / np.float32(_LARGEST_GAP * self.unit))
        scores = widened(scores, self.columns, self.n_classes)
        return scores - scores.mean(axis=1, keepdims=True)


def learn_own(task: Task, start: NDArray) -> Scores:
    """Give each vertex its own scores, which may know more than X does."""
    outside = _outside(task)
    values = outside.own[task.centres]
    return Scores(values, values[task.seeds.vertices], at_fine=outside.own, reader=outside.reader)


def learn_smoothed(task: Task, start: NDArray) -> Scores:
    """Average the scores along the graph, as label spreading does (Zhou et al., 2004)."""
    values = _outside(task).smoothed
    return Scores(values, values[task.seeds.vertices])


def learn_mixture(task: Task, start: NDArray) -> Scores:
    """Fit a Gaussian mixture by EM, with the smoothed scores as each row's prior.

    That is the model of TransCLIP (Zanella, Gérin and Ben Ayed, 2024), with class shares of its
    own, so that it does not even the classes out.
    """
    outside, features = _outside(task), task.features
    assert features is not None
    assert task.smoothed is not None
    gaussians, columns = Gaussians.of(task.smoothed, features.row_shares), outside.columns
    scores = outside.smoothed[:, columns]
    scores = scores / max(scores.max(axis=1).mean(), _NEGLIGIBLE)
    weights, members = features.row_shares[:, None], softmax(scores, axis=1)
    for _ in range(EM_STEPS):
        shares = (weights * members).sum(axis=0) + _NEGLIGIBLE
        slopes, offsets, _ = gaussians.fit(weights * members / shares, shares)
        # Smoothed rows are not independent, and their likelihood would be too sure of itself.
        slopes, offsets = MIXTURE_DAMPING * slopes, MIXTURE_DAMPING * offsets - np.log(shares)
        # A class that scores high on the rows of the others just has a popular name.
        others = weights * (1 - members)
        popularity = (others * scores).sum(axis=0) / (others.sum(axis=0) + _NEGLIGIBLE)
        logits = linear_scores(slopes, offsets, gaussians.points) + scores
        members = softmax(logits - MIXTURE_DAMPING * popularity, axis=1)
    terms = slopes, offsets + slopes @ gaussians.centre, columns, task.seeds.n_classes
    values = _mixture_scores(*terms, task.smoothed)
    return Scores(values, values[task.seeds.vertices], of_smoothed=partial(_mixture_scores, *terms))


def _mixture_scores(
    slopes: NDArray, offsets: NDArray, columns: NDArray, n_classes: int, points: NDArray
) -> NDArray:
    return widened(linear_scores(slopes, offsets, points), columns, n_classes)


def _outside(task: Task) -> Outside:
    assert task.outside is not None
    return task.outside
