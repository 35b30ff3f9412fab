"""Learn from the labels, each hidden in turn, how far the blend's scores can be believed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from skmbo._constants import Constants
from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.rowwise import row_softmax, row_sums
from skmbo._transduction.probabilities import potential_strength
from skmbo._transduction.seeded_graph import SeededGraph

_MAX_OFFSET = 8.0  # of each parameter from its default
_TINY = 1e-100


@dataclass(frozen=True)
class Calibration:
    """A model of the labels: a seed's class is drawn by softmax(slope · scores + biases).

    Attributes
    ----------
    slope : float
        How much the scores count.
    biases : ndarray of shape (n_classes,)
        They hold the logarithm of `mix`, and what else the scores get wrong on average.
    noise : float
        The share of the labels that name a class at random instead. It is 0 if they are pinned.
    mix : ndarray of shape (n_classes,)
        The true classes' shares among the seeds.
    """

    slope: float
    biases: NDArray
    noise: float
    mix: NDArray

    @classmethod
    def fit(cls, held_out: NDArray, seeded: SeededGraph, constants: Constants) -> Self:
        """Find the most probable model. With few labels it is close to the default one."""
        seeds, mix = seeded.seeds, seeded.seeds.totals / seeded.seeds.totals.sum()
        scores, counts = held_out[seeds.can_hide], seeds.counts[seeds.can_hide]
        slope, max_noise = potential_strength(len(mix), constants), 0.0
        if not seeded.pins_labels:
            slope, max_noise = constants.noisy_slope * slope, constants.max_noise
        default = np.r_[np.log(slope), 0, np.log(mix)]
        spreads = np.full(len(default), constants.bias_spread)
        spreads[:2] = constants.slope_spread, constants.noise_spread

        def loss(values: NDArray) -> tuple[float, NDArray]:
            misfit, gradient = label_loss(values, scores, counts, max_noise)
            offsets = (values - default) / spreads
            return misfit + offsets @ offsets / 2, gradient + offsets / spreads

        bounds = Bounds(default - _MAX_OFFSET, default + _MAX_OFFSET)
        best = drop_noise(minimize(loss, default, jac=True, bounds=bounds).x)
        slope, noise, biases = np.exp(best[0]), max_noise * expit(best[1]), best[2:]
        if noise:  # wrong labels blur the counts, so the model's own beliefs tell the mix
            beliefs = row_softmax(held_out, slope, biases) + _TINY
            mix = np.average(beliefs, axis=0, weights=seeds.counts.sum(axis=1))
        return cls(slope, biases, noise, mix)

    def logits(self, scores: NDArray) -> NDArray:
        """Return log p(class | row) among the labelled rows, up to a term for each row."""
        return self.slope * scores + self.biases


def label_loss(
    values: NDArray, scores: NDArray, counts: NDArray, max_noise: float
) -> tuple[float, NDArray]:
    """Return −log p(labels), and its gradient.

    `values` holds the logarithm of the slope, the logit of noise / `max_noise`, and the biases.
    """
    slope, noise = np.exp(values[0]), max_noise * expit(values[1])
    beliefs = row_softmax(scores, slope, values[2:])
    labels = np.flatnonzero(counts != 0)
    given, believed = counts.take(labels), (1 - noise) * beliefs.take(labels)
    chances = believed + noise / scores.shape[1] + _TINY
    sound = np.zeros(counts.shape)  # the labels that are not noise
    sound.put(labels, given * believed / chances)
    n_sound = row_sums(sound)
    by_logits = np.multiply(beliefs, n_sound[:, None], out=beliefs)
    by_logits -= sound
    by_slope = slope * np.vdot(by_logits, scores)
    by_noise = (n_sound.sum() / (1 - noise) - given.sum()) * expit(-values[1])
    return -float(given @ np.log(chances)), np.append([by_slope, by_noise], by_logits.sum(axis=0))
