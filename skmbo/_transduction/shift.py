"""Measure the class mix of the unlabelled rows, and how surely it is not that of the labels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.rowwise import row_softmax
from skmbo._transduction.calibration import Calibration
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.summary import summarize

_EM_STEPS = 60
_TINY = 1e-100


@dataclass(frozen=True)
class Shift:
    """What the unlabelled rows say of their own class mix.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,)
        The mix that explains their scores best.
    n_witnesses : float
        The labels that the likelihoods were checked on. They limit what can be known.
    gain : float
        How much better that mix does than the labelled rows', as a log-likelihood ratio of so many
        rows. For a random sample it is about half the number of classes.
    """

    shares: NDArray
    n_witnesses: float
    gain: float

    @classmethod
    def measure(cls, seeded: SeededGraph, scores: NDArray, calibration: Calibration) -> Self:
        """Run the EM of Saerens, Latinne and Decaestecker (2002) on calibrated scores."""
        seeds, unlabeled = seeded.seeds, ~seeded.seeds.mask(seeded.n_vertices)
        n_spare = seeds.effective_number - seeds.n_classes
        if n_spare < 1e-6 or not unlabeled.any():
            return cls(seeds.totals / seeds.totals.sum(), 0, 0)
        n_sound = n_spare * (1 - calibration.noise) ** 2
        n_witnesses = 1 / (1 / n_sound + 1 / np.count_nonzero(unlabeled))  # both are samples

        rows, weights = summarize(scores[unlabeled], seeded.vertex_weights[unlabeled])
        row_softmax(rows, calibration.slope, calibration.biases, out=rows)
        likelihoods = np.divide(rows, calibration.mix, order="F")  # for faster products
        likelihoods += _TINY
        shares = np.full(seeds.n_classes, 1 / seeds.n_classes)
        for _ in range(_EM_STEPS):
            shares = shares * ((weights / (likelihoods @ shares)) @ likelihoods)
        return cls(shares, n_witnesses, n_witnesses * weights @ np.log(likelihoods @ shares))

    def beside(self, drawn: NDArray, constants: Constants) -> NDArray:
        """Return the shares, with those too small to tell from 0 raised toward the `drawn` ones."""
        blur = constants.resolution / max(self.n_witnesses, 1)
        drawn = np.maximum(drawn, 0) / (drawn.sum() or 1)
        shares = np.maximum(self.shares, blur * drawn / (drawn + blur))
        return shares / shares.sum()
