"""New rows that lie much farther from the training rows than those do from each other."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from skmbo._constants import Constants
from skmbo.graph._neighbors import Neighbors

_MIN_WIDTH = 0.05  # of the logarithms of the spacings, which are all equal on a lattice


@dataclass(frozen=True)
class Outskirts:
    """Where the class `other` takes over, by the distance to the nearest training row.

    Attributes
    ----------
    other : int
        The position of that class.
    radius : float
        The distance at which it has taken half.
    steepness : float
        Of the change, with the logarithm of the distance.
    """

    other: int
    radius: float
    steepness: float

    @classmethod
    def beyond(cls, spacings: NDArray, other: int, constants: Constants) -> Self | None:
        """Start where the spacings of the training rows end. Return None if there are none."""
        spacings = spacings[(spacings > 0) & np.isfinite(spacings)]
        if len(spacings) == 0:
            return None
        median, rim = np.quantile(np.log(spacings), [0.5, 0.99])
        width = max(rim - median, _MIN_WIDTH)
        radius = np.exp(rim + constants.outskirts_margin * width)
        return cls(other, float(radius), float(constants.outskirts_sharpness / width))

    def apply(self, probabilities: NDArray, found: Neighbors) -> NDArray:
        """Move the rows toward `other`. One that has no neighbour is unknown, and not far."""
        with np.errstate(divide="ignore"):
            logs = np.log(found.distances[:, 0].astype(np.float64)) - np.log(self.radius)
        farness = expit(self.steepness * logs) * (found.indices[:, 0] >= 0)
        moved = probabilities * (1 - farness[:, None])
        moved[:, self.other] += farness
        return moved
