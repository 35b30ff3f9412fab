"""The exact search on a device: it rules points out, and the CPU measures the rest.

A query q becomes (−2q, 1, 1, |q|²) and a point p becomes (p, |p|², 1, 1), each square in two parts.
Their product is the squared distance. So it is small for near rows, and keeps its digits when it is
rounded. Worst-case bounds on that rounding make the lists those of the CPU's own search. They are
in terms of |q| alone, since a point at the distance d has |p| ≤ |q| + d.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from skmbo._backends.arrays import like, sample_stride, to_numpy, typical_row, unit_scale
from skmbo._backends.base import NearestLists
from skmbo._backends.threads import blocks

_N_EXTRA, _ALIGNMENT = 4, 8  # columns; tensor cores take rows of whole 16 bytes
_USUAL_LENGTH = 16  # in half precision it leaves room above, for outliers, and below
_MAX_SCALE = 2.0**1000
_MAX_GROUP_SIZE = 64
_PADDING = 4 * _MAX_GROUP_SIZE  # CUDA reduces four groups at once, if they come in fours
_GROUPS_PER_NEIGHBOR = 32  # so that few neighbours share a group
_SLACK = 1 + 1e-6  # the lists count distances as tied that are closer than this
_MAX_PRODUCTS, _MAX_QUERIES = 2**31 - 1, 2048  # at once
_BYTES_PER_CANDIDATE, _BYTES_PER_ROUNDED_ENTRY = 64, 48  # in all their copies
_FEW_QUERIES = 4  # these do not repay a second copy of the points


def screen_on_device(lists: NearestLists, device: Any) -> NDArray:
    """Screen in half precision, and then in double. Return the queries that neither settles."""
    unsettled = _fill(lists, np.arange(len(lists.queries)), HALF, device)
    if len(unsettled) > _FEW_QUERIES:
        lists.clear(unsettled)
        unsettled = _fill(lists, unsettled, DOUBLE, device)
    return unsettled


def _fill(lists: NearestLists, rows: NDArray, precision: "Precision", device: Any) -> NDArray:
    """Offer all points to these queries. Return those whose lists cannot be trusted."""
    radii = np.full(len(lists.queries), np.inf)  # NaN marks a query with too many candidates
    for screen in _screens(lists, precision, device):
        open_rows, measuring = rows[~np.isnan(radii[rows])], deque[Any]()
        if len(open_rows) == 0:
            break
        for cut in blocks(len(open_rows), screen.queries_at_once(lists.n_neighbors, device)):
            block = open_rows[cut]
            # Only this thread uses the device: each that did would get its own workspace there.
            with device.working():
                queries = device.read(lists.queries, block)
                owners, points, radii[block] = screen.sift(
                    queries, lists.n_neighbors, lists.radii(block)
                )
            if device.executor is None:
                lists.offer(block[owners], points)
            else:
                measuring.append(device.executor.submit(lists.offer, block[owners], points))
            if len(measuring) > device.size:
                measuring.popleft().result()
            device.on_done()
        for future in measuring:
            future.result()
    # The bounds rest on how a device adds. If it breaks one, none of them is believed.
    return rows if (lists.radii(rows) > radii[rows]).any() else rows[np.isnan(radii[rows])]


def _screens(lists: NearestLists, precision: "Precision", device: Any) -> Iterator["Screen"]:
    """Yield screens that cover the points. One in half precision that covers all is kept."""
    if precision is HALF and device.place in lists.kept:
        yield lists.kept[device.place]
        return
    points, centring = lists.points, Centring.of(lists.points)
    device.keep(points)
    runs = blocks(len(points), Screen.capacity(precision, points.shape[1], device))
    for rows in runs:
        with device.working():
            screen = Screen.cut(points, rows, precision, centring, device)
        if precision is HALF and len(runs) == 1:
            lists.kept[device.place] = screen
        yield screen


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

    def empty_points(self, n_rows: int, like: Tensor) -> Tensor:
        """Return room for rounded points as wide as `like`. Until it is filled, all are far."""
        points = self._zeros(n_rows, like)
        points[:, like.shape[1]] = self.out_of_range
        return points

    def round_points(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return centred rows as points, and a mask of the far ones."""
        points, is_far, width = *self._round(rows), rows.shape[1]
        self._put_square(points[:, :width], points[:, width : width + 2])
        points[:, width].masked_fill_(is_far, self.out_of_range)
        points[:, width + 2 : width + 4] = 1
        return points, is_far

    def round_queries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return centred rows as queries, and their lengths. That of a far one is infinite."""
        queries, is_far, width = *self._round(rows), rows.shape[1]
        self._put_square(queries[:, :width], queries[:, width + 2 : width + 4])
        queries[:, :width] *= -2
        queries[:, width : width + 2] = 1
        return queries, _lengths(rows).masked_fill_(is_far, np.inf)

    def width(self, n_features: int) -> int:
        """Count the columns of a rounded row."""
        return -(-(n_features + _N_EXTRA) // _ALIGNMENT) * _ALIGNMENT

    def _zeros(self, n_rows: int, like: Tensor) -> Tensor:
        dtype = getattr(torch, self.dtype.name)
        return like.new_zeros((n_rows, self.width(like.shape[1])), dtype=dtype)

    def _round(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rounded, is_far = self._zeros(len(rows), rows), ~(_lengths(rows) <= self.radius)
        rounded[:, : rows.shape[1]] = rows
        return rounded.masked_fill_(is_far[:, None], 0), is_far

    @staticmethod
    def _put_square(rounded: Tensor, parts: Tensor) -> None:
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
    """

    precision: Precision
    n_features: int
    lengths: Tensor

    def farthest(self, products: Tensor) -> Tensor:
        """Return the largest true distance of a point that has this product."""
        distances = self._allow_for_rows(self._allow_for_sums(products).sqrt())
        return distances.masked_fill_(products >= 4.05 * self.precision.radius**2, np.inf)

    def largest_product(self, distances: Tensor) -> Tensor:
        """Return the largest product of a point, not far, that lies at this true distance."""
        return self._allow_for_sums(self._allow_for_rows(distances).square())

    def _allow_for_rows(self, distances: Tensor) -> Tensor:
        """Go from a true distance to that of the rounded rows, or back."""
        info = np.finfo(self.precision.dtype)
        # Half an ulp, and two roundings in double precision on the way there.
        share = 0.501 * float(info.eps) + 2 * np.finfo(float).eps
        flushed = float(info.tiny) * self.n_features**0.5  # some devices have no subnormals
        return (distances + 2 * (share * self.lengths + flushed)) * (1 + 2 * share)

    def _allow_for_sums(self, squares: Tensor) -> Tensor:
        """Go from a product to the squared distance of the rounded rows, or back."""
        info = np.finfo(self.precision.dtype)
        # Each term may lose an ulp of a sum that is at most (|q| + |p|)² ≤ 5|q|² + 5d².
        share = 5 * (self.n_features + 16) * float(np.finfo(self.precision.sum_dtype).eps)
        slack = share * self.lengths.square() + 8 * float(info.tiny)
        factor = (1 + float(info.eps)) / (1 - share) if share < 1 else np.inf
        return (squares.clamp(min=0) + slack) * factor


@dataclass(frozen=True)
class Centring:
    """What brings most rows near the origin, where rounding harms their distances least."""

    centre: NDArray
    scale: float

    @classmethod
    def of(cls, points: NDArray) -> Self:
        """Judge by a sample, and leave outliers out of account."""
        centre = typical_row(points)
        gaps = points[:: sample_stride(len(points))] / 2 - centre / 2
        sizes = np.abs(gaps).max(axis=1)
        usual = gaps[sizes <= np.quantile(sizes, 0.9, method="higher")]
        to_one = unit_scale(usual)
        length = 2 * np.linalg.norm(usual * to_one, axis=1).max()
        return cls(centre, min(to_one * _USUAL_LENGTH * unit_scale(np.array(length)), _MAX_SCALE))

    def apply(self, rows: Tensor) -> Tensor:
        """Return a centred and scaled copy."""
        early = min(self.scale, 1)  # so that no difference overflows
        return (rows * early).sub_(like(rows, self.centre * early)).mul_(self.scale / early)


@dataclass(frozen=True)
class Screen:
    """A rounded copy of a run of points.

    Attributes
    ----------
    rows : slice
        Which points they are.
    rounded : Tensor
        The copy, with far points after them to fill the last groups.
    has_far : bool
        Whether any of the true points is far.
    """

    precision: Precision
    centring: Centring
    rows: slice
    rounded: Tensor
    has_far: bool

    @staticmethod
    def capacity(precision: Precision, n_features: int, device: Any) -> int:
        """Count the points that one screen has room for, and one query's products with them."""
        size = max(precision.width(n_features) * precision.dtype.itemsize, _BYTES_PER_CANDIDATE)
        return max(device.room() // size, _PADDING)

    @classmethod
    def cut(
        cls,
        points: NDArray,
        rows: slice,
        precision: Precision,
        centring: Centring,
        device: Any,
    ) -> Self:
        """Copy the points, a block at a time."""
        n_rows, has_far = rows.stop - rows.start, False
        n_padded = -(-n_rows // _PADDING) * _PADDING
        rounded = precision.empty_points(n_padded, like=device.read(points, slice(0, 1)))
        at_once = 1 + device.room() // (_BYTES_PER_ROUNDED_ENTRY * rounded.shape[1])
        for block in blocks(n_rows, at_once):
            source = device.read(points, slice(rows.start + block.start, rows.start + block.stop))
            rounded[block], is_far = precision.round_points(centring.apply(source))
            has_far |= bool(is_far.any())
        return cls(precision, centring, rows, rounded, has_far)

    def queries_at_once(self, n_neighbors: int, device: Any) -> int:
        """Count the queries that `sift` has room for, whatever they find."""
        n_points, width = self.rounded.shape
        most_listed = _most_groups(n_neighbors) * self._group_size(n_neighbors)
        size = n_points * (self.precision.dtype.itemsize + 1) + width * _BYTES_PER_ROUNDED_ENTRY
        size += min(most_listed, n_points) * _BYTES_PER_CANDIDATE
        return max(1, min(device.room() // size, _MAX_PRODUCTS // n_points, _MAX_QUERIES))

    def sift(self, queries: Tensor, n_neighbors: int, known_radii: NDArray) -> tuple[NDArray, ...]:
        """List all points that may be among a query's nearest, and within its known radius.

        Return the queries and the points of those pairs, and how far each query's last neighbour
        is at most. That is NaN for a query that has too many candidates, and so gets no pair.
        """
        rounded, lengths = self.precision.round_queries(self.centring.apply(queries))
        bounds = Bounds(self.precision, queries.shape[1], lengths)
        # A group's members lie far apart in X, where rows that follow each other are often near.
        products = self._multiply(rounded).view(len(queries), self._group_size(n_neighbors), -1)
        minima = products.amin(dim=1)

        radii = like(lengths, known_radii) * self.centring.scale
        if minima.shape[1] >= n_neighbors:  # that many groups have a point at least so near
            least = minima.topk(n_neighbors, dim=1, largest=False, sorted=False).values
            radii = radii.minimum(bounds.farthest(least.amax(dim=1).double()))
        radii *= _SLACK
        limits = bounds.largest_product(radii)
        if self.has_far:
            limits.masked_fill_((lengths + radii) * _SLACK >= self.precision.radius, np.inf)
        limits = limits.to(products.dtype)[:, None]  # rounding keeps the order

        is_near = minima <= limits
        is_crowded = is_near.count_nonzero(dim=1) > _most_groups(n_neighbors)
        owners, groups = is_near.masked_fill_(is_crowded[:, None], False).nonzero(as_tuple=True)
        hits, members = (products[owners, :, groups] <= limits[owners]).nonzero(as_tuple=True)
        points = to_numpy((members * minima.shape[1] + groups[hits] + self.rows.start).int())
        is_true = points < self.rows.stop
        radii = to_numpy(radii.masked_fill_(is_crowded, np.nan) / self.centring.scale)
        return to_numpy(owners[hits].int())[is_true], points[is_true], radii

    def _multiply(self, queries: Tensor) -> Tensor:
        return queries @ self.rounded.T

    def _group_size(self, n_neighbors: int) -> int:
        """Return a power of two."""
        most = max(len(self.rounded) // (_GROUPS_PER_NEIGHBOR * n_neighbors), 1)
        return min(2 ** (most.bit_length() - 1), _MAX_GROUP_SIZE)


def _most_groups(n_neighbors: int) -> int:
    """Count the groups that a query's candidates may lie in."""
    return 8 * n_neighbors + 64


def _lengths(rows: Tensor) -> Tensor:
    return rows.square().sum(dim=1).sqrt()
