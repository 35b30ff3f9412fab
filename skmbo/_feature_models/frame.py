"""Coordinates that do not depend on the scale and offset of X, and that tame its outliers."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._feature_models.algebra import squared_lengths
from skmbo.graph._index.rows import Rows
from skmbo.graph._metrics import shift_and_scale

_LINEAR_RANGE = 2.0  # beyond this distance from the centre, distances grow by their logarithm
_LARGEST = 1e15  # of an entry, so that its square is finite in single precision


@dataclass(frozen=True)
class Frame:
    """A centre, and the scale at which the median point lies 1 from it.

    The centre is a median by column, so it is 0 wherever most rows are, and sparse rows stay so.
    """

    centre: NDArray
    scale: float

    @classmethod
    def fit(cls, points: Rows, landmarks: Any) -> Self | None:
        """Centre on the landmarks. Return None if they are all alike, and so teach nothing."""
        centre = _column_medians(landmarks)
        gaps = abs(shift_and_scale(landmarks, centre, 0.5, np.float64))
        gaps = gaps.data if sp.issparse(gaps) else gaps
        if not gaps.any():
            return None
        rough = cls(centre, 1 / max(float(np.median(gaps[gaps > 0])), 1e-290))
        distances = points.map(rough.distances).gather()
        return cls(centre, rough.scale / float(np.median(distances[distances > 0])))

    def distances(self, points: Any) -> NDArray:
        """Return how far each point lies from the centre."""
        return np.sqrt(squared_lengths(self._shift(points, np.float64)))

    def place(self, points: Any, dtype: type = np.float64) -> Any:
        """Return the coordinates of some points."""
        rows = self._shift(points, dtype)
        stretch = np.maximum(np.sqrt(squared_lengths(rows)) / _LINEAR_RANGE, 1e-6)
        factors = np.arcsinh(stretch) / stretch
        if sp.issparse(rows):
            rows.data *= np.repeat(factors, np.diff(rows.indptr))
        else:
            rows *= factors[:, None]
        return rows

    def _shift(self, points: Any, dtype: type) -> Any:
        with np.errstate(over="ignore"):
            rows = shift_and_scale(points, self.centre, self.scale, dtype)
        values = rows.data if sp.issparse(rows) else rows
        np.clip(values, -_LARGEST, _LARGEST, out=values)
        return rows


def _column_medians(rows: Any) -> NDArray:
    if not sp.issparse(rows):
        return 2 * np.median(rows.astype(np.float64) / 2, axis=0)  # two huge values may overflow
    medians = np.zeros(rows.shape[1])
    full = np.bincount(rows.indices, minlength=len(medians)) >= rows.shape[0] / 2
    medians[full] = _column_medians(rows[:, full].toarray())
    return medians
