"""Rule most points out by a float32 product and its error bound; measure the rest exactly."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel, summing_subroutine
from skmbo.graph._index.selection import offer_screened
from skmbo.graph._neighbors import Neighbors

_UNDERFLOW = 1e-30


@dataclass(frozen=True)
class Tile:
    """Some rows of an array, with a float32 copy that is centred and scaled.

    Attributes
    ----------
    source : ndarray
        The whole array, as `for_kernels` returns it.
    rows : ndarray of int32
        Which of its rows these are.
    scale : float
        What they were multiplied by.
    coarse : ndarray of shape (n_rows, n_features)
        The copy.
    norms : ndarray of shape (2, n_rows)
        Its squared lengths, less and more than all the rounding that a row is to blame for.
    """

    source: NDArray
    rows: NDArray
    scale: float
    coarse: NDArray
    norms: NDArray

    @classmethod
    def cut(cls, source: NDArray, rows: NDArray, centre: NDArray, scale: float) -> Self:
        """Copy the rows. The nearer the centre is to them, the more points are ruled out."""
        coarse = np.empty((len(rows), source.shape[1]), np.float32)
        norms = np.empty((2, len(rows)), np.float32)
        _coarsen(source, rows, centre, scale, coarse, norms)
        return cls(source, rows, scale, coarse, norms)

    def meet(self, points: Self, found: Neighbors) -> None:
        """Offer the points to these rows' lists, which hold scaled, squared distances."""
        with np.errstate(over="ignore", invalid="ignore"):  # the norms mark such rows
            products = self.coarse @ points.coarse.T
        pairs = self.source, self.rows, points.source, points.rows, self.scale
        offer_screened(*pairs, products, self.norms, points.norms, found.indices, found.distances)


def for_kernels(rows: Any, like: NDArray | None = None) -> NDArray:
    """Return dense, read-only rows, at least as precise as `like`, so that kernels compile once."""
    rows = rows.toarray() if sp.issparse(rows) else rows
    dtype = rows.dtype if like is None else np.result_type(rows, like)
    view = np.ascontiguousarray(rows, dtype).view()
    view.flags.writeable = False
    return view


def numbers(rows: slice) -> NDArray:
    """Return the row numbers of a slice, as kernels take them."""
    return np.arange(rows.start, rows.stop, dtype=np.int32)


@kernel
def _coarsen(
    source: NDArray, rows: NDArray, centre: NDArray, scale: float, coarse: NDArray, norms: NDArray
) -> None:
    error = (source.shape[1] + 16) * 2.0**-23
    for position in range(len(rows)):
        row, copy = source[rows[position]], coarse[position]
        for column in range(len(row)):
            copy[column] = (row[column] - centre[column]) * scale
        norm = _squared_length(copy)
        is_sound = norm < 1e37 and error < 0.1
        norms[0, position] = norm * (1 - error) - _UNDERFLOW if is_sound else -np.inf
        norms[1, position] = norm * (1 + 2 * error) + _UNDERFLOW if is_sound else np.inf


@summing_subroutine
def _squared_length(row: NDArray) -> np.float32:
    total = np.float32(0)
    for column in range(len(row)):
        total += row[column] * row[column]
    return total
