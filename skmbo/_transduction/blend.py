"""Join the feature models to the label potential, and keep them for the rows that come later."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants
from skmbo._feature_models.combined import FeatureModel
from skmbo._feature_models.rowwise import row_softmax
from skmbo._transduction.feature_scores import standardize
from skmbo._transduction.lessons import Lessons
from skmbo._transduction.probabilities import potential_strength
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo.dynamics._separation.projection import project


@dataclass(frozen=True)
class Blend:
    """The label potential of the reached vertices, with the feature models in it.

    Attributes
    ----------
    potential : ndarray of shape (n_vertices, n_classes)
        What the masses and the scheme follow.
    soft_potential : ndarray of shape (n_vertices, n_classes)
        The same without the firmness, which would make the probabilities too sure.
    feature_weight : float
        The part that the feature models have.
    lessons : Lessons or None
        Those models.
    factor : float
        What the weighted sum of the parts was multiplied by, to give `soft_potential`.
    """

    potential: NDArray
    soft_potential: NDArray
    feature_weight: float = 0.0
    lessons: Lessons | None = None
    factor: float = 1.0

    @classmethod
    def of(cls, lessons: Lessons, seeded: SeededGraph, feature_weight: float | None) -> Self:
        """Mix the parts. A given weight leaves only the split between the two models open."""
        if feature_weight is None:
            feature_weight = float(1 - softmax(lessons.log_odds)[0])
        (by_graph, *by_models), graph_weight = lessons.parts, 1 - feature_weight
        soft = (graph_weight * by_graph + feature_weight * _mix(lessons, by_models))[seeded.reached]
        firm = soft + feature_weight * graph_weight**2 * lessons.firmness
        soft, factor = standardize(soft)
        return cls(standardize(firm)[0], soft, feature_weight, lessons, factor)

    def held_out(self, by_graph: NDArray) -> NDArray:
        """Return `soft_potential` at each seed, as it would be without that seed's labels."""
        scores = (1 - self.feature_weight) * by_graph
        if self.lessons is not None:
            scores += self.feature_weight * _mix(self.lessons, self.lessons.held_out)
        return self.factor * scores

    def pull(self, constants: Constants) -> NDArray:
        """Return the potential as the scheme feels it: the less the graph counts, the harder."""
        return self.potential / max(1 - self.feature_weight, constants.min_graph_weight)

    def feature_model(
        self, seeded: SeededGraph, shares: NDArray, constants: Constants
    ) -> tuple[FeatureModel, NDArray] | tuple[None, None]:
        """Return the models for new rows, and the probabilities that they give every vertex.

        They are priced so that they draw the classes' `shares`.
        """
        if (lessons := self.lessons) is None:
            return None, None
        kernel, linear = lessons.kernel, lessons.linear
        sharpness = potential_strength(len(shares), constants)
        scores = _mix(lessons, lessons.parts[1:])
        own_prices = prices = _prices(scores, seeded, shares, constants)
        if lessons.parts[2] is not linear.scores:  # a new node of a network has no walks
            own_scores = _mix(lessons, [kernel.scores, linear.scores])
            own_prices = _prices(own_scores, seeded, shares, constants)
        model = FeatureModel(
            lessons.frame,
            kernel.model,
            linear.model,
            factors=sharpness * softmax(lessons.log_odds[1:]) * (kernel.factor, linear.factor),
            prices=sharpness * own_prices,
            # The neighbours' probabilities hold the feature models already.
            weight=self.feature_weight**2,
        )
        return model, row_softmax(scores, sharpness, -sharpness * prices)


def _mix(lessons: Lessons, scores: list[NDArray]) -> NDArray:
    by_kernel, by_means = softmax(lessons.log_odds[1:])
    return by_kernel * scores[0] + by_means * scores[1]


def _prices(scores: NDArray, seeded: SeededGraph, shares: NDArray, constants: Constants) -> NDArray:
    """Return what gives each class its share of the reached mass.

    A projection, unlike a threshold, does not put a price at the edge of a gap between classes.
    """
    steepness, weights = constants.sharpness_of_scores, seeded.vertex_weights
    points = steepness * scores[seeded.reached]
    return project(points, weights, shares * weights.sum(), np.zeros(len(shares)))[1] / steepness
