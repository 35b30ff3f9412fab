"""From the probabilities of the vertices to those that the user gets, for old rows and for new."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.combined import FeatureModel
from skmbo._runtime.threads import Pool
from skmbo._transduction.tilt import Tilt
from skmbo._transduction.witnesses import Witnesses
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._index.outskirts import Outskirts

_MAX_SPACINGS = 2000


@dataclass(frozen=True)
class Tilts:
    """What makes the probabilities as sure as the labels bear out, and gives them their mean.

    Attributes
    ----------
    all_rows : Tilt
        For every row, as the last step. So a tilt never has a say in a row's class.
    new_rows : Tilt
        Before that, for the rows that the feature models judge, which they do more softly.
    """

    all_rows: Tilt
    new_rows: Tilt

    @classmethod
    def fit(
        cls,
        witnesses: Witnesses,
        shares: NDArray,
        doubt: float,
        probabilities: NDArray,
        as_if_new: NDArray | None,
        feature_weight: float,
        constants: Constants,
    ) -> Self:
        """Fit them on the reached vertices. Their mean leaves the `shares` as far as `doubt`."""
        seeds, weights = witnesses.seeded.seeds, witnesses.seeded.vertex_weights
        means = shares
        if doubt:
            means = shares + doubt * (witnesses.corrected(shares, constants) - shares)
        # Few labels cannot show that a model is never wrong, least of all a feature model.
        unsure = constants.floor_labels * (constants.floor_of_graph + feature_weight)
        floor = means * unsure / (unsure + len(seeds.vertices) / seeds.n_classes)
        shape = Tilt(np.ones(len(shares)), witnesses.power(constants), floor)
        all_rows = shape.fit(probabilities, weights, means, doubt)
        if as_if_new is None:
            return cls(all_rows, Tilt(shape.factors))
        ratios = shape.fit(as_if_new, weights, means, doubt).factors / all_rows.factors
        return cls(all_rows, Tilt((ratios / ratios.max()) ** (1 / shape.power)))

    def finish(self, probabilities: NDArray, shares: NDArray) -> NDArray:
        """Tilt any rows. One of which nothing is known holds the `shares` already, and stays."""
        is_unknown = np.abs(probabilities - shares).max(axis=1, keepdims=True) < 1e-6
        return np.where(is_unknown, probabilities, self.all_rows.apply(probabilities))


@dataclass(frozen=True)
class TiltedOpinion:
    """The feature models' opinion of new rows, with the tilt that is theirs alone."""

    model: FeatureModel
    tilt: Tilt

    def probabilities(self, points: Any) -> NDArray:
        """Ask the models."""
        return self.model.probabilities(points)

    def join(self, averages: NDArray, own: NDArray) -> NDArray:
        """Mix, and then tilt."""
        return self.tilt.apply(self.model.join(averages, own))


def find_outskirts(
    index: NeighborIndex, state: NDArray, other: int | None, pool: Pool
) -> Outskirts | None:
    """Measure the spacing of the vertices that the labelled classes took."""
    if other is None:
        return None
    explained = np.flatnonzero(state.argmax(axis=1) != other)
    sample = explained[:: 1 + len(explained) // _MAX_SPACINGS]
    return Outskirts.beyond(index.spacings(sample, pool), other)
