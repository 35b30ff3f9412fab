"""New rows that lie much farther from the training rows than those do from each other."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from skmbo.graph._neighbors import Neighbors, last_distances

_MAX_RATIO = 4.0  # of the last distance to the first: a row beside a lone one is not far
# A width is the step from the median spacing to the 99th centile, in logarithms.
_MIN_WIDTH = 0.05  # on a lattice, all spacings are equal
_MARGIN, _SHARPNESS = 0.25, 12.0  # in widths and per width: at that centile, 5% is taken


@dataclass(frozen=True)
class Outskirts:
    """Where the class `other` takes over, by the distance to the last of the nearest training rows.

    The first would mislead where the training rows come in near copies.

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
    def beyond(cls, spacings: NDArray, other: int) -> Self | None:
        """Start where the spacings of the training rows end. Return None if there are none."""
        spacings = spacings[(spacings > 0) & np.isfinite(spacings)]
        if len(spacings) == 0:
            return None
        median, rim = np.quantile(np.log(spacings), [0.5, 0.99])
        width = max(rim - median, _MIN_WIDTH)
        radius = np.exp(rim + _MARGIN * width)
        return cls(other, float(radius), float(_SHARPNESS / width))

    def apply(self, probabilities: NDArray, found: Neighbors) -> NDArray:
        """Move the rows toward `other`. One that has no neighbour is unknown, and not far."""
        with np.errstate(divide="ignore", over="ignore"):
            distances = np.minimum(last_distances(found), _MAX_RATIO * found.distances[:, 0])
            logs = np.log(distances) - np.log(self.radius)
        farness = expit(self.steepness * logs) * (found.indices[:, 0] >= 0)
        moved = probabilities * (1 - farness[:, None])
        moved[:, self.other] += farness
        return moved
