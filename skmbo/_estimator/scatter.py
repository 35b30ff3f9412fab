"""How strongly each class's labels look like a random sample of all rows, as a marker's are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS, AlarmConstants
from skmbo._learners.task import Seeds

_MOST_SEEDS, _LEAST_PER_CLASS = 600, 6
_MOST_SUSPECTS = 5  # each costs a pass over the scores
_FEW = 5  # labels; fewer count for less
_CLUSTERED = 0.3  # a class with less mixing is cleared without a look at its strays


def measure_scatter(
    by_stack: NDArray, by_graph: NDArray, seeds: Seeds, constants: AlarmConstants = FITTED_ALARMS
) -> NDArray:
    """Return the evidence for each class, from the seeds' leave-one-out scores. 0 is none.

    It is high where a class's labels do not predict each other though the others do, where it has
    far more labels than they have, and where its rows lie well inside them.
    """
    places, classes = np.nonzero(seeds.counts)
    totals = np.bincount(classes, minlength=seeds.n_classes)
    kept = _even_sample(classes, totals)
    panel, places = _Panel.of(classes[kept], seeds.n_classes), places[kept]
    counts, scores = panel.counts, by_stack[places]

    # The mixing is 1 for a random sample, give or take the error. What the others have is allowed.
    misses, n_tested = panel.misses_without_each(scores)
    allowed, n_own = np.minimum(misses / n_tested, 0.5), np.maximum(counts, 1)
    mixing = (panel.mixing(scores) - allowed) / (1 - allowed)
    mixing = np.maximum(mixing, np.maximum(0.5 / np.minimum(n_own, panel.n_others), allowed))
    error = np.sqrt((1 / n_own + 1 / panel.n_others) / 3 + constants.mixing_error**2)
    mixing = np.minimum(mixing / (1 - error), 1)
    against = constants.mixing_weight / error * np.log(mixing) * (counts > 1)
    if len(counts) < 3:
        return against

    clarity = -np.log(np.minimum((misses + constants.doubted_labels) / n_tested, 1))
    others = np.maximum((totals.sum() - totals) / (len(totals) - 1), constants.doubted_labels)
    evidence = mixing * (clarity + constants.excess_weight * np.log(np.maximum(totals / others, 1)))
    suspects = np.flatnonzero((mixing > _CLUSTERED) & (counts > 1))
    for k in suspects[np.argsort(-(against + evidence)[suspects])][:_MOST_SUSPECTS]:
        evidence[k] += constants.stray_weight * panel.strays(by_graph[places], k)
    return against + evidence * np.clip((counts - 1) / (_FEW - 1), 0, 1) ** 2


def are_like_chance(by_learner: list[NDArray], seeds: Seeds) -> bool:
    """Say whether many leave-one-out scores rank the seeds' classes no better than chance.

    The two best learners are passed over: a self-trained one still hears a label that it left out.
    """
    places, classes = np.nonzero(seeds.counts * seeds.can_hide[:, None])
    totals = np.bincount(classes, minlength=seeds.n_classes)
    if np.count_nonzero(totals) < 2:
        return False
    kept = _even_sample(classes, totals)
    panel = _Panel.of(classes[kept], seeds.n_classes)
    counts = panel.counts[totals > 0]
    mixing = np.array([panel.mixing(scores[places[kept]])[totals > 0] for scores in by_learner])
    # The Mann–Whitney variance of each class's AUC. With two classes, both are one test.
    precisions = 12 / (1 / counts + 1 / panel.n_others[totals > 0])
    error = (precisions.sum() * (1 - 1 / len(counts))) ** -0.5
    lead = max(np.sort(np.average(1 - mixing, axis=1, weights=precisions))[-3:][0] / 2, 0)
    margin = FITTED_ALARMS.chance_errors * error
    return lead < margin and lead + margin < FITTED_ALARMS.useful_lead


@dataclass(frozen=True)
class _Panel:
    """Seeds that judge each other. A large class, which may be a marker, weighs as a usual one."""

    classes: NDArray
    counts: NDArray
    weights: NDArray
    n_others: NDArray  # for each class, the effective number of the other classes' seeds

    @classmethod
    def of(cls, classes: NDArray, n_classes: int) -> "_Panel":
        counts = np.bincount(classes, minlength=n_classes)
        usual = max(np.sort(counts)[(n_classes - 1) // 2], _FEW)
        by_class = np.minimum(usual / np.maximum(counts, 1), 1)
        sums, squares = counts * by_class, counts * by_class**2
        n_others = (sums.sum() - sums) ** 2 / np.maximum(squares.sum() - squares, 1e-9)
        return cls(classes, counts, by_class[classes], np.maximum(n_others, 1))

    def mixing(self, scores: NDArray) -> NDArray:
        """Return twice the share of pairs in which another seed outscores the class's own."""
        mixing = np.ones(len(self.counts))
        for k in np.flatnonzero((self.counts > 1) & (self.counts < len(self.classes))):
            is_own = self.classes == k
            outscored = np.sort(scores[is_own, k]).searchsorted(scores[~is_own, k], side="right")
            weights = self.weights[~is_own]
            mixing[k] = 2 * (weights @ outscored) / (weights.sum() * self.counts[k])
        return mixing

    def misses_without_each(self, scores: NDArray) -> tuple[NDArray, NDArray]:
        """Take each class away in turn. Return how many other seeds are missed, and of how many."""
        n_classes, best = len(self.counts), np.argsort(-scores, axis=1)
        tested = self.weights * (self.counts[self.classes] > 1)
        missed = tested * (best[:, 0] != self.classes)
        mended = np.bincount(best[:, 0], missed * (best[:, 1] == self.classes), n_classes)
        misses = missed.sum() - np.bincount(self.classes, missed, n_classes) - mended
        n_tested = tested.sum() - np.bincount(self.classes, tested, n_classes)
        return np.maximum(misses, 0), np.maximum(n_tested, 1)

    def strays(self, scores: NDArray, k: int) -> float:
        """Say, from 0 to 1, how clearly the seeds of class k lie inside other classes."""
        second, first = np.partition(np.delete(scores, k, axis=1), -2, axis=1)[:, -2:].T
        margins, is_own = first - second, self.classes == k
        strayed, weights = margins[is_own & (first > scores[:, k])], self.weights[~is_own]
        clearer = (strayed[:, None] > margins[~is_own]) @ weights
        return float(clearer.sum() / (self.counts[k] * weights.sum() or 1))


def _even_sample(classes: NDArray, counts: NDArray) -> NDArray:
    """Return evenly spaced seeds of each large class, and all of the others."""
    strides = -(-counts // max(_MOST_SEEDS // len(counts), _LEAST_PER_CLASS))
    ranks = np.arange(len(classes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.argsort(classes, kind="stable")[ranks % np.repeat(strides, counts) == 0]
