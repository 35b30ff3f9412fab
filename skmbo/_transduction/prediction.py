"""From the probabilities of the vertices to those that the user gets, for old rows and for new."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.combined import FeatureModel
from skmbo._runtime.threads import Pool
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.tilt import fit_tilt, tilt
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._index.outskirts import Outskirts

_MAX_SPACINGS = 2000


@dataclass(frozen=True)
class Tilts:
    """The factors of the classes under which the probabilities agree with the masses.

    Attributes
    ----------
    all_rows : ndarray of shape (n_classes,)
        For every row, as the last step. So a tilt never has a say in a row's class.
    new_rows : ndarray of shape (n_classes,)
        Before that, for the rows that the feature models judge, which they do more softly.
    """

    all_rows: NDArray
    new_rows: NDArray

    @classmethod
    def fit(
        cls,
        seeded: SeededGraph,
        shares: NDArray,
        probabilities: NDArray,
        feature_model: FeatureModel | None,
        by_features: NDArray | None,
    ) -> Self:
        """Fit them on the reached vertices. `by_features` goes by the whole graph's."""
        all_rows = fit_tilt(probabilities, seeded.vertex_weights, shares)
        if feature_model is None or by_features is None:
            return cls(all_rows, np.ones(len(shares)))
        as_if_new = feature_model.join(probabilities, by_features[seeded.reached])
        return cls(all_rows, fit_tilt(as_if_new, seeded.vertex_weights, shares) / all_rows)

    def finish(self, probabilities: NDArray, shares: NDArray) -> NDArray:
        """Tilt any rows. One of which nothing is known holds the `shares` already, and stays."""
        is_unknown = np.abs(probabilities - shares).max(axis=1, keepdims=True) < 1e-6
        return np.where(is_unknown, probabilities, tilt(probabilities, self.all_rows))


@dataclass(frozen=True)
class TiltedOpinion:
    """The feature models' opinion of new rows, with the tilt that is theirs alone."""

    model: FeatureModel
    factors: NDArray

    def probabilities(self, points: Any) -> NDArray:
        """Ask the models."""
        return self.model.probabilities(points)

    def join(self, averages: NDArray, own: NDArray) -> NDArray:
        """Mix, and then tilt."""
        return tilt(self.model.join(averages, own), self.factors)


def find_outskirts(
    index: NeighborIndex, state: NDArray, other: int | None, pool: Pool
) -> Outskirts | None:
    """Measure the spacing of the vertices that the labelled classes took."""
    if other is None:
        return None
    explained = np.flatnonzero(state.argmax(axis=1) != other)
    sample = explained[:: 1 + len(explained) // _MAX_SPACINGS]
    return Outskirts.beyond(index.spacings(sample, pool), other)
