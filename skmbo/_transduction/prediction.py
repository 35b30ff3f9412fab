"""From the probabilities of the vertices to those that the user gets, for old rows and for new."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.combined import FeatureModel
from skmbo._feature_models.rowwise import row_maxima
from skmbo._runtime.threads import Pool
from skmbo._transduction.tilt import Tilt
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

    def finish(self, probabilities: NDArray, shares: NDArray) -> NDArray:
        """Tilt any rows. One of which nothing is known holds the `shares` already, and stays."""
        is_unknown = row_maxima(np.abs(probabilities - shares)) < 1e-6
        tilted = self.all_rows.apply(probabilities)
        tilted[is_unknown] = shares
        return tilted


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
