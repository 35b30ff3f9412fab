"""The seeds as witnesses: what they show of the blend, when each is scored without its labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

from skmbo._constants import Constants
from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.rowwise import row_softmax
from skmbo._transduction.calibration import Calibration
from skmbo._transduction.probabilities import potential_strength
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.shift import Shift
from skmbo._transduction.summary import summarize
from skmbo._transduction.tilt import Tilt

_TINY = 1e-100


@dataclass(frozen=True)
class Witnesses:
    """The held-out scores of the seeds, and the model of the labels that was fitted to them.

    Attributes
    ----------
    seeded : SeededGraph
        With the labels as they were given.
    scores : ndarray of shape (n_vertices, n_classes)
        The blend's soft potential.
    held_out : ndarray of shape (n_seeds, n_classes)
        The same at each seed, as it would be without that seed's labels.
    calibration : Calibration
        That model.
    """

    seeded: SeededGraph
    scores: NDArray
    held_out: NDArray
    calibration: Calibration

    @classmethod
    def hear(
        cls, seeded: SeededGraph, scores: NDArray, held_out: NDArray, constants: Constants
    ) -> Self:
        """Fit the model of the labels."""
        return cls(seeded, scores, held_out, Calibration.fit(held_out, seeded, constants))

    @cached_property
    def shift(self) -> Shift:
        """Return what the unlabelled rows say of their own class mix."""
        return Shift.measure(self.seeded, self.scores, self.calibration)

    @property
    def beliefs(self) -> NDArray:
        """Return the class probabilities of each seed: without its labels, if it can be hidden."""
        seeds = self.seeded.seeds
        scores = np.where(seeds.can_hide[:, None], self.held_out, self.scores[seeds.vertices])
        return row_softmax(drop_noise(scores), self.calibration.slope, self.calibration.biases)

    def power(self, constants: Constants) -> float:
        """Return the exponent that makes the probabilities as sure as the labels bear out."""
        n_classes = self.seeded.seeds.n_classes
        sureness = self.calibration.slope / potential_strength(n_classes, constants)
        if not self.seeded.pins_labels:  # some of what was put down to noise is the model's error
            sureness /= np.sqrt(constants.noisy_slope)
        by_default = constants.power * n_classes**constants.power_growth
        return float(by_default * sureness**constants.power_trust)

    def corrected(self, shares: NDArray, constants: Constants) -> NDArray:
        """Move the shares as far as probabilities with that mean miss the hidden labels.

        Where the classes lie apart, nothing is missed. Where they overlap, the result is close to
        the labelled fractions.
        """
        seeded, slope = self.seeded, self.calibration.slope
        seeds, is_free, pinned = seeded.seeds, ~seeded.pinned, seeded.pinned_shares
        free_shares = np.maximum(shares - pinned, 0)
        if not (is_free.any() and free_shares.any()):
            return shares
        rows, weights = summarize(self.scores[is_free], seeded.vertex_weights[is_free])
        mix = free_shares / free_shares.sum()
        tilt = Tilt(np.ones(len(shares))).fit(row_softmax(rows, slope), weights, mix, leeway=1)
        offsets = np.log(tilt.factors + _TINY)
        # A class's only label cannot be predicted, but it still shows that the class occurs.
        logits = slope * self.held_out + offsets
        logits[~seeds.can_hide] = np.log(shares + _TINY)
        offsets += _likeliest_biases(logits, seeds.counts, constants.mean_spread)
        return pinned + free_shares.sum() * (weights @ row_softmax(rows, slope, offsets, out=rows))


def _likeliest_biases(logits: NDArray, counts: NDArray, spread: float) -> NDArray:
    def loss(biases: NDArray) -> tuple[float, NDArray]:
        logs, offsets = log_softmax(logits + biases, axis=1), biases / spread
        gradient = counts.sum(axis=1) @ np.exp(logs) - counts.sum(axis=0)
        return offsets @ offsets / 2 - float(np.vdot(counts, logs)), gradient + offsets / spread

    return drop_noise(minimize(loss, np.zeros(logits.shape[1]), jac=True, method="L-BFGS-B").x)
