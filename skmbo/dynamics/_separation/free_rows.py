"""The rows that a separation may change, and the masses that they must hold."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class FreeRows:
    """Some rows of an n×K state. The solvers change them in place, and so copy no scores.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their numbers, in rising order.
    weights : ndarray of shape (n_rows,)
        Their vertex weights.
    masses : ndarray of shape (n_classes,) or None
        What each class must hold of them. None leaves the masses free.
    """

    rows: NDArray
    weights: NDArray
    masses: NDArray | None

    @classmethod
    def all(cls, weights: NDArray, masses: NDArray | None) -> Self:
        """Free every row."""
        return cls(np.arange(len(weights)), weights, masses)

    def select(self, kept: NDArray) -> Self:
        """Keep some of the rows, by a mask or by their places. The masses stay as they are."""
        return type(self)(self.rows[kept], self.weights[kept], self.masses)

    def weights_among(self, n_vertices: int) -> NDArray:
        """Return a weight for every row of the state: 0 at those that are not free."""
        return np.bincount(self.rows, self.weights, n_vertices)
