"""How strongly each class's labels look like a random sample of all rows, as a marker's are."""

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS, AlarmConstants
from skmbo._transduction.seeds import Seeds

_MOST_SEEDS, _LEAST_PER_CLASS = 600, 6
_FEW = 5  # labels; fewer count for less


def measure_scatter(
    held_out: NDArray, seeds: Seeds, constants: AlarmConstants = FITTED_ALARMS
) -> NDArray:
    """Return the evidence for each class, from the seeds' held-out scores. 0 is none.

    It is high where a class's labels do not predict each other, where its rows lie well inside
    other classes, and where those others are easily told apart.
    """
    n_classes, (places, classes) = seeds.n_classes, np.nonzero(seeds.counts)
    kept = _even_sample(classes, max(_MOST_SEEDS // n_classes, _LEAST_PER_CLASS))
    held_out, classes = held_out[places[kept]], classes[kept]
    counts = np.bincount(classes, minlength=n_classes)
    n_own, n_others = np.maximum(counts, 1), np.maximum(len(classes) - counts, 1)

    # The share of pairs in which another class's seed outscores the class's own: 1 − AUC.
    outscored = np.zeros(n_classes)
    for k in np.flatnonzero(counts > 1):
        own = np.sort(held_out[classes == k, k])
        outscored[k] = np.searchsorted(own, held_out[classes != k, k], side="right").sum()
    mixing = np.maximum(2 * outscored / (n_own * n_others), 0.5 / np.minimum(n_own, n_others))
    # It is 1 for a random sample, give or take this error.
    error = np.sqrt((1 / n_own + 1 / n_others) / 3 + constants.mixing_error**2)
    mixing = np.minimum(mixing / (1 - error), 1)
    against = constants.mixing_weight / error * np.log(mixing) * (counts > 1)
    if n_classes < 3:
        return against

    misses, strays = _without_each_class(held_out, classes, counts)
    n_tested = np.maximum(counts[counts > 1].sum() - counts, 1)
    clarity = -np.log(np.minimum((misses + constants.doubted_labels) / n_tested, 1))
    say = np.clip((counts - 1) / (_FEW - 1), 0, 1) ** 2
    return against + say * (mixing * clarity + constants.stray_weight * strays / n_own)


def _even_sample(classes: NDArray, per_class: int) -> NDArray:
    """Return about `per_class` seeds of each class that has more, and all of the others."""
    order, counts = np.argsort(classes, kind="stable"), np.bincount(classes)
    ranks = np.arange(len(classes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return order[ranks % np.repeat(-(-counts // per_class), counts) == 0]


def _without_each_class(
    held_out: NDArray, classes: NDArray, counts: NDArray
) -> tuple[NDArray, NDArray]:
    """Take each class away in turn.

    Return how many of the other seeds are then missed, and how clearly its own seeds go to another
    class: the sum of the quantiles of their margins, among the margins of all seeds.
    """
    n_classes = len(counts)
    best = np.argsort(-held_out, axis=1)[:, :3]
    first, second, third = (held_out[np.arange(len(best)), best[:, rank]] for rank in range(3))
    is_first, is_second = best[:, 0] == classes, best[:, 1] == classes
    is_missed = ~is_first & (counts[classes] > 1)
    own = np.bincount(classes, is_missed, n_classes)
    mended = np.bincount(best[:, 0], is_missed & is_second, n_classes)
    misses = own.sum() - own - mended

    margins = np.where(is_first, second, first) - np.where(is_first | is_second, third, second)
    quantiles = np.searchsorted(np.sort(first - second), margins) / len(margins)
    return misses, np.bincount(classes, quantiles * ~is_first, n_classes)
