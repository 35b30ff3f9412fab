"""Rounded copies of rows, and how wrong a distance between them can be.

A query q becomes (−2q, 1, 1, |q|²) and a point p becomes (p, |p|², 1, 1), each square in two parts.
Their product is the squared distance. So it is small for near rows, and keeps its digits when it is
rounded. All bounds are in terms of |q| alone, since a point at the distance d has |p| ≤ |q| + d.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skmbo._runtime.tensors import namespace

if TYPE_CHECKING:
    from torch import Tensor

_N_EXTRA = 4  # columns
_ALIGNMENT = 8  # tensor cores take rows of whole 16 bytes


@dataclass(frozen=True)
class Precision:
    """A type of number that rows are rounded to.

    Attributes
    ----------
    dtype, sum_dtype : dtype
        Those of the rows and their products, and of the sums on the way.
    radius : float
        A longer row is far: its products might overflow, so it is not compared in this type.
    """

    dtype: np.dtype
    sum_dtype: np.dtype
    radius: float

    @property
    def out_of_range(self) -> float:
        """Return the least product that a far point has: more than any other's."""
        return 4.1 * self.radius**2

    def empty_points(self, n_rows: int, like: "Tensor") -> "Tensor":
        """Return room for rounded points as wide as `like`. Until it is filled, all are far."""
        points = self._zeros(n_rows, like)
        points[:, like.shape[1]] = self.out_of_range
        return points

    def round_points(self, rows: "Tensor") -> tuple["Tensor", "Tensor"]:
        """Return centred rows as points, and a mask of the far ones."""
        points, is_far, width = *self._round(rows), rows.shape[1]
        self._put_square(points[:, :width], points[:, width : width + 2])
        points[:, width].masked_fill_(is_far, self.out_of_range)
        points[:, width + 2 : width + 4] = 1
        return points, is_far

    def round_queries(self, rows: "Tensor") -> tuple["Tensor", "Tensor"]:
        """Return centred rows as queries, and their lengths. That of a far one is infinite."""
        queries, is_far, width = *self._round(rows), rows.shape[1]
        self._put_square(queries[:, :width], queries[:, width + 2 : width + 4])
        queries[:, :width] *= -2
        queries[:, width : width + 2] = 1
        return queries, _lengths(rows).masked_fill_(is_far, np.inf)

    def width(self, n_features: int) -> int:
        """Count the columns of a rounded row."""
        return -(-(n_features + _N_EXTRA) // _ALIGNMENT) * _ALIGNMENT

    def _zeros(self, n_rows: int, like: "Tensor") -> "Tensor":
        dtype = getattr(namespace(like), self.dtype.name)
        return like.new_zeros((n_rows, self.width(like.shape[1])), dtype=dtype)

    def _round(self, rows: "Tensor") -> tuple["Tensor", "Tensor"]:
        rounded, is_far = self._zeros(len(rows), rows), ~(_lengths(rows) <= self.radius)
        rounded[:, : rows.shape[1]] = rows
        return rounded.masked_fill_(is_far[:, None], 0), is_far

    @staticmethod
    def _put_square(rounded: "Tensor", parts: "Tensor") -> None:
        squares = rounded.double().square().sum(dim=1)
        parts[:, 0] = squares
        parts[:, 1] = squares - parts[:, 0].double()


HALF = Precision(np.dtype(np.float16), np.dtype(np.float32), radius=120.0)
# Single precision would add little: its sums are as coarse as those of HALF.
DOUBLE = Precision(np.dtype(np.float64), np.dtype(np.float64), radius=1e150)


@dataclass(frozen=True)
class Bounds:
    """The worst that rounding can do to the distances from some queries.

    Attributes
    ----------
    precision : Precision
        What the rows were rounded to.
    n_features : int
        Their width.
    lengths : Tensor of shape (n_queries,)
        Those of the centred queries.
    noise : float
        How far a row may have been from the host's before it was rounded.
    """

    precision: Precision
    n_features: int
    lengths: "Tensor"
    noise: float

    def farthest(self, products: "Tensor") -> "Tensor":
        """Return the largest true distance of a point that has this product."""
        distances = self._allow_for_rows(self._allow_for_sums(products).sqrt())
        return distances.masked_fill_(products >= 4.05 * self.precision.radius**2, np.inf)

    def largest_product(self, distances: "Tensor") -> "Tensor":
        """Return the largest product of a point, not far, that lies at this true distance."""
        return self._allow_for_sums(self._allow_for_rows(distances).square())

    def _allow_for_rows(self, distances: "Tensor") -> "Tensor":
        """Go from a true distance to that of the rounded rows, or back."""
        info = np.finfo(self.precision.dtype)
        # Half an ulp, and two roundings in double precision on the way there.
        share = 0.501 * float(info.eps) + 2 * np.finfo(float).eps
        flushed = float(info.tiny) * self.n_features**0.5  # some devices have no subnormals
        return (distances + 2 * (share * self.lengths + flushed + self.noise)) * (1 + 2 * share)

    def _allow_for_sums(self, squares: "Tensor") -> "Tensor":
        """Go from a product to the squared distance of the rounded rows, or back."""
        info = np.finfo(self.precision.dtype)
        # Each term may lose an ulp of a sum that is at most (|q| + |p|)² ≤ 5|q|² + 5d².
        share = 5 * (self.n_features + 16) * float(np.finfo(self.precision.sum_dtype).eps)
        slack = share * self.lengths.square() + 8 * float(info.tiny)
        factor = (1 + float(info.eps)) / (1 - share) if share < 1 else np.inf
        return (squares.clamp(min=0) + slack) * factor


def _lengths(rows: "Tensor") -> "Tensor":
    return rows.square().sum(dim=1).sqrt()
