"""The base learners, each of which scores every class at every vertex.

To add one, write its `learn` function and list it below. `benchmarks/fit_model.py` then fits how
much it counts.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from skmbo._learners import (
    aligned,
    centroids,
    discriminant,
    estimator,
    kernel_ridge,
    pilot,
    poisson,
    prior_proba,
    ranks,
)
from skmbo._learners.task import Scores, Task

_NEGLIGIBLE = 1e-6  # scores below this are rounding, and must not be scaled up


@dataclass(frozen=True)
class Learner:
    """A function of the task and of the mean scores so far, from which it may start.

    Its `source` is what it learns from: the "labels", or a parameter that brings more evidence.
    """

    learn: Callable[[Task, NDArray], Scores]
    uses_features: bool
    source: str = "labels"

    @property
    def kind(self) -> tuple[bool, str]:
        """Return what it has in common with the learners whose gates have the same terms."""
        return self.uses_features, self.source

    def suits(self, task: Task) -> bool:
        """Say whether the task has the data for it."""
        given = {
            "labels": task.seeds,
            "batch": task.aligned,
            "prior_proba": task.outside,
            "estimator": task.user,
        }
        return given[self.source] is not None and not (self.uses_features and task.features is None)

    def run(self, task: Task, start: NDArray) -> Scores:
        """Learn, from the aligned rows if that is due."""
        is_misled = self.source == "labels" and task.origins is not None and task.origins.mislead
        if self.source == "batch" or is_misled:
            return aligned.learn(self.learn, task, start)
        return self.learn(task, start)


LEARNERS = {
    "poisson": Learner(poisson.learn, uses_features=False),
    "pilot": Learner(pilot.learn, uses_features=False),
    "kernel_ridge": Learner(kernel_ridge.learn, uses_features=True),
    "rank_kernel": Learner(ranks.learn_kernel, uses_features=True),
    "rank_additive": Learner(ranks.learn_additive, uses_features=True),
    "centroids": Learner(centroids.learn, uses_features=True),
    "discriminant": Learner(discriminant.learn, uses_features=True),
    "aligned_poisson": Learner(poisson.learn, True, source="batch"),
    "aligned_kernel_ridge": Learner(kernel_ridge.learn, True, source="batch"),
    "aligned_discriminant": Learner(discriminant.learn, True, source="batch"),
    "prior_proba": Learner(prior_proba.learn_own, False, source="prior_proba"),
    "prior_proba_smoothed": Learner(prior_proba.learn_smoothed, False, source="prior_proba"),
    "prior_proba_mixture": Learner(prior_proba.learn_mixture, True, source="prior_proba"),
    "estimator": Learner(estimator.learn, False, source="estimator"),
}


@dataclass(frozen=True)
class Learned:
    """One learner's scores on the common scale: rows sum to 0, and their maxima average 1.

    Attributes
    ----------
    scores : ndarray of shape (n_vertices, n_classes)
        At a seed that can be left out, these are its leave-one-out scores.
    at_seeds : ndarray of shape (n_seeds, n_classes)
        The scores of the seeds with their own labels in, which their surroundings feel.
    found : Scores
        What the learner returned, without the arrays that these replace.
    scale : float
        What the learner's own scores were divided by.
    """

    scores: NDArray
    at_seeds: NDArray
    found: Scores
    scale: float


def run_learners(task: Task, names: Iterable[str]) -> dict[str, Learned]:
    """Run in turn those of the named learners that the task has the data for."""
    learned, seeds = {}, task.seeds
    start, alike = (
        np.zeros((task.n_vertices, seeds.n_classes), np.float32, order="F"),
        Counter[str](),
    )
    for name in names:
        if not LEARNERS[name].suits(task):
            continue
        found = LEARNERS[name].run(task, start)
        # NumPy works along short rows several times faster if the columns are contiguous.
        scores = centred(np.asfortranarray(found.values))
        scale = max(float(scores.max(axis=1).mean()), _NEGLIGIBLE)
        scores = rounded(scores / scale)
        at_seeds = scores[seeds.vertices]
        left_out = centred(found.left_out[seeds.can_hide])
        scores[seeds.vertices[seeds.can_hide]] = rounded(left_out / scale)
        found = replace(found, values=np.empty(0), left_out=np.empty(0))
        learned[name] = Learned(scores, at_seeds, found, scale)
        alike[source := LEARNERS[name].source] += 1
        start += (scores - start) / alike[source]  # so each source's first scores begin anew
    return learned


def uses_features(names: list[str]) -> list[bool]:
    """Say of each named learner whether it learns from the labels and the features."""
    return [LEARNERS[name].uses_features and LEARNERS[name].source == "labels" for name in names]


def on_graph(names: list[str]) -> list[bool]:
    """Say of each named learner whether it learns from the labels and the graph alone."""
    return [
        not LEARNERS[name].uses_features and LEARNERS[name].source == "labels" for name in names
    ]


def centred(scores: NDArray) -> NDArray:
    """Take its mean off each row."""
    return scores - scores.mean(axis=1, keepdims=True)


def rounded(scores: NDArray) -> NDArray:
    """Drop the last digits, which depend on how the rows were ordered and cut into blocks."""
    return scores.round(6).astype(np.float32)
