"""Join the feature models to the label potential."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants
from skmbo._transduction.feature_scores import standardize
from skmbo._transduction.lessons import Lessons
from skmbo._transduction.mixture import Mixture
from skmbo._transduction.seeded_graph import SeededGraph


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
    mixture : Mixture or None
        Those models.
    factor : float
        What the weighted sum of the parts was multiplied by, to give `soft_potential`.
    """

    potential: NDArray
    soft_potential: NDArray
    feature_weight: float = 0.0
    mixture: Mixture | None = None
    factor: float = 1.0

    @classmethod
    def of(cls, lessons: Lessons, seeded: SeededGraph, feature_weight: float | None) -> Self:
        """Mix the parts. A given weight leaves only the split between the two models open."""
        if feature_weight is None:
            feature_weight = float(1 - softmax(lessons.log_odds)[0])
        mixture, graph_weight = Mixture.of(lessons), 1 - feature_weight
        soft = feature_weight * seeded.restrict(mixture.scores)
        soft += graph_weight * seeded.restrict(lessons.parts[0])
        firm = soft + feature_weight * graph_weight**2 * lessons.firmness
        soft, factor = standardize(soft, seeded.pool)
        return cls(standardize(firm, seeded.pool)[0], soft, feature_weight, mixture, factor)

    def held_out(self, by_graph: NDArray) -> NDArray:
        """Return `soft_potential` at each seed, as it would be without that seed's labels."""
        scores = (1 - self.feature_weight) * by_graph
        if self.mixture is not None:
            scores += self.feature_weight * self.mixture.held_out
        return self.factor * scores

    def pull(self, constants: Constants) -> NDArray:
        """Return the potential as the scheme feels it: the less the graph counts, the harder."""
        return self.potential / max(1 - self.feature_weight, constants.min_graph_weight)
