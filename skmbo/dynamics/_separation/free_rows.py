"""The rows that a separation may change, and the masses that they must hold."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import SERIAL, Pool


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
    pool : Pool
        The threads that share each pass over them.
    """

    rows: NDArray
    weights: NDArray
    masses: NDArray | None
    pool: Pool = SERIAL

    @classmethod
    def all(cls, weights: NDArray, masses: NDArray | None, pool: Pool) -> Self:
        """Free every row."""
        return cls(np.arange(len(weights)), weights, masses, pool)

    def select(self, kept: NDArray) -> Self:
        """Keep some of the rows, by a mask or by their places. The masses stay as they are."""
        return replace(self, rows=self.rows[kept], weights=self.weights[kept])

    def weights_among(self, n_vertices: int) -> NDArray:
        """Return a weight for every row of the state: 0 at those that are not free."""
        return np.bincount(self.rows, self.weights, n_vertices)
