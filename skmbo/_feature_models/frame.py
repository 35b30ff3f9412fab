"""Coordinates that do not depend on the scale and offset of X, and that tame its outliers."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._runtime.tensors import cast, is_tensor, like, namespace
from skmbo._runtime.threads import cache_blocks
from skmbo.graph._metrics import shift_and_scale

_LARGEST = 1e15  # of an entry before its logarithm; it may have overflowed
_UNIT_RANGE = np.finfo(float).tiny, np.finfo(float).max
_HEADROOM = 4  # so that no sum or difference of two entries overflows
_ENTRIES_AT_ONCE = 2**15  # so that they stay in the cache


@dataclass(frozen=True)
class Frame:
    """An entry's distance from its column's centre, on a scale that turns logarithmic at `unit`."""

    centre: NDArray
    unit: float

    @classmethod
    def fit(cls, landmarks: Any, constants: Constants) -> Self | None:
        """Return None if the landmarks are all alike, and so teach nothing."""
        small = landmarks.astype(np.float64) / _HEADROOM
        centre = _column_medians(small)
        gaps = abs(shift_and_scale(small, centre, 1.0, np.float64))
        gaps = gaps.data if sp.issparse(gaps) else gaps
        if not gaps.any():
            return None
        unit = _HEADROOM * constants.linear_range * float(np.median(gaps[gaps > 0]))
        return cls(_HEADROOM * centre, float(np.clip(unit, *_UNIT_RANGE)))

    def place(self, points: Any, dtype: type = np.float64) -> Any:
        """Return the coordinates of some points; for sparse ones, less those of the zero row.

        That keeps them sparse, and changes no distance. `dtype` is for dense ones alone.
        """
        if is_tensor(points):
            gaps = (points - like(points, self.centre)) * (1 / self.unit)
            return _tame(cast(gaps, dtype))
        with np.errstate(over="ignore"):
            if not sp.issparse(points):
                return _tame(shift_and_scale(points, self.centre, 1 / self.unit, dtype))
            centres = self.centre[points.indices]
            entries = _tame((points.data - centres) / self.unit) - _tame(-centres / self.unit)
        return sp.csr_array((entries, points.indices, points.indptr), points.shape)


def _tame(values: NDArray) -> NDArray:
    """Replace each x by sign(x)·log(1 + |x|), in place."""
    xp, entries = namespace(values), values.reshape(-1)
    for block in cache_blocks(entries, _ENTRIES_AT_ONCE):
        sizes = xp.abs(entries[block])
        xp.clip(sizes, 0, _LARGEST, out=sizes)
        sizes += 1
        xp.copysign(xp.log(sizes, out=sizes), entries[block], out=entries[block])
    return values


def _column_medians(rows: Any) -> NDArray:
    if not sp.issparse(rows):
        return np.median(rows, axis=0)
    medians = np.zeros(rows.shape[1])
    full = np.bincount(rows.indices, minlength=len(medians)) >= rows.shape[0] / 2
    medians[full] = _column_medians(rows[:, full].toarray())
    return medians
