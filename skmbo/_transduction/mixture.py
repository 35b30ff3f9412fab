"""The two feature models, each at its weight: all that is kept of them once they are weighed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants
from skmbo._feature_models.combined import FeatureModel
from skmbo._feature_models.frame import Frame
from skmbo._feature_models.kernel import KernelModel
from skmbo._feature_models.means import MeanModel
from skmbo._feature_models.rowwise import row_softmax
from skmbo._transduction.lessons import Lessons
from skmbo._transduction.probabilities import potential_strength
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo.dynamics._separation.projection import project


@dataclass(frozen=True)
class Mixture:
    """The feature models, and the weighted sum of their terms.

    Attributes
    ----------
    frame : Frame
        The coordinates of the models.
    kernel, linear : KernelModel, MeanModel
        The models.
    factors : ndarray of shape (2,)
        What their own scores are multiplied by.
    scores : ndarray of shape (n_vertices, n_classes)
        The sum, on the whole graph.
    own_scores : ndarray of shape (n_vertices, n_classes) or None
        In a network, the sum without the walks, which a new node does not have.
    held_out : ndarray of shape (n_seeds, n_classes)
        The sum at each seed, as it is when that seed's labels are hidden.
    """

    frame: Frame
    kernel: KernelModel
    linear: MeanModel
    factors: NDArray
    scores: NDArray
    own_scores: NDArray | None
    held_out: NDArray

    @classmethod
    def of(cls, lessons: Lessons) -> Self:
        """Split the weight between the models by their log-odds."""
        kernel, linear, weights = lessons.kernel, lessons.linear, softmax(lessons.log_odds[1:])

        def mix(by_kernel: NDArray, by_means: NDArray) -> NDArray:
            mixed = weights[0] * by_kernel
            mixed += weights[1] * by_means
            return mixed

        has_walks = lessons.parts[2] is not linear.scores
        return cls(
            lessons.frame,
            kernel.model,
            linear.model,
            factors=weights * (kernel.factor, linear.factor),
            scores=mix(*lessons.parts[1:]),
            own_scores=mix(kernel.scores, linear.scores) if has_walks else None,
            held_out=mix(*lessons.held_out),
        )

    def priced(
        self, seeded: SeededGraph, shares: NDArray, feature_weight: float, constants: Constants
    ) -> tuple[FeatureModel, NDArray]:
        """Return the models for new rows, and the probabilities that they give every vertex.

        They are priced so that they draw the classes' `shares`.
        """
        sharpness = potential_strength(len(shares), constants)
        own_prices = prices = _prices(self.scores, seeded, shares, constants)
        if self.own_scores is not None:
            own_prices = _prices(self.own_scores, seeded, shares, constants)
        model = FeatureModel(
            self.frame,
            self.kernel,
            self.linear,
            factors=sharpness * self.factors,
            prices=sharpness * own_prices,
            # The neighbours' probabilities hold the feature models already.
            weight=feature_weight**2,
        )
        return model, row_softmax(self.scores, sharpness, -sharpness * prices, pool=seeded.pool)


def _prices(scores: NDArray, seeded: SeededGraph, shares: NDArray, constants: Constants) -> NDArray:
    """Return what gives each class its share of the reached mass.

    A projection, unlike a threshold, does not put a price at the edge of a gap between classes.
    """
    steepness, weights = constants.sharpness_of_scores, seeded.vertex_weights
    points = steepness * seeded.restrict(scores)
    _, prices = project(points, weights, shares * weights.sum(), np.zeros(len(shares)), seeded.pool)
    return prices / steepness
