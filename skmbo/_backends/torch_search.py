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
_RADIUS = 120.0  # a longer row is far: its products might overflow, so it is not compared
_OUT_OF_RANGE = 4.1 * _RADIUS**2  # the least product of a far point, and more than any other's
_HALF, _SINGLE = np.finfo(np.float16), np.finfo(np.float32)
_MAX_SCALE = 2.0**1000
_MAX_GROUP_SIZE = 64
_PADDING = 4 * _MAX_GROUP_SIZE  # CUDA reduces four groups at once, if they come in fours
_GROUPS_PER_NEIGHBOR = 32  # so that few neighbours share a group
_SLACK = 1 + 1e-6  # the lists count distances as tied that are closer than this
_MAX_PRODUCTS, _MAX_QUERIES = 2**31 - 1, 2048  # at once
# Each in all its copies
_BYTES_PER_PRODUCT, _BYTES_PER_CANDIDATE, _BYTES_PER_ROUNDED_ENTRY = 5, 64, 48
_REGION_SIZES = _MAX_QUERIES, 128
_FEW_QUERIES = 4  # these do not repay a second copy of the points


def screen_on_device(lists: NearestLists, device: Any) -> NDArray:
    """Screen all queries, and then the unsettled ones by regions. Return those that are left.

    Rounding errs by a share of the distance from the centre. So where neighbours are near and the
    data is wide, as in a table of mixed units, each region of queries gets a centre of its own.
    """
    unsettled = _fill(lists, np.arange(len(lists.queries)), _all_screens(lists, device), device)
    for size in _REGION_SIZES:
        left = [unsettled[:0]]
        for rows in _regions(lists.queries, unsettled, size):
            if len(rows) > _FEW_QUERIES:
                lists.clear(rows)
                screens = _screens(lists.points, Centring.of(lists.queries[rows]), device)
                rows = _fill(lists, rows, screens, device)
            left.append(rows)
        unsettled = np.sort(np.concatenate(left))
    return unsettled


def _regions(queries: NDArray, rows: NDArray, size: int) -> Iterator[NDArray]:
    """Cut the rows at the mean of their widest column, until each part has at most `size`."""
    parts = [rows]
    while parts:
        if len(rows := parts.pop()) > size:
            sample = queries[rows[:: sample_stride(len(rows))]] / len(rows)  # no sum overflows
            column = np.ptp(sample, axis=0).argmax()
            is_low = queries[rows, column] / len(rows) < sample[:, column].mean()
            if is_low.any() and not is_low.all():
                parts += [rows[is_low], rows[~is_low]]
                continue
        yield rows


def _fill(lists: NearestLists, rows: NDArray, screens: Iterator["Screen"], device: Any) -> NDArray:
    """Offer all points to these queries. Return those whose lists cannot be trusted."""
    radii = np.full(len(rows), np.inf)  # NaN marks a query with too many candidates
    for screen in screens:
        open_, measuring = np.flatnonzero(~np.isnan(radii)), deque[Any]()
        if len(open_) == 0:
            break
        for cut in blocks(len(open_), screen.queries_at_once(lists.n_neighbors, device)):
            block = rows[open_[cut]]
            # Only this thread uses the device: each that did would get its own workspace there.
            with device.working():
                queries = device.read(lists.queries, block)
                owners, points, radii[open_[cut]] = screen.sift(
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
    return rows if (lists.radii(rows) > radii).any() else rows[np.isnan(radii)]


def _all_screens(lists: NearestLists, device: Any) -> Iterator["Screen"]:
    """Yield screens around the centre of the points. One that covers them all is kept."""
    if device.place in lists.kept:
        yield lists.kept[device.place]
        return
    for screen in _screens(lists.points, Centring.of(lists.points), device):
        if screen.rows == slice(0, len(lists.points)):
            lists.kept[device.place] = screen
        yield screen


def _screens(points: NDArray, centring: "Centring", device: Any) -> Iterator["Screen"]:
    device.keep(points)
    for rows in blocks(len(points), Screen.capacity(points.shape[1], device)):
        with device.working():
            screen = Screen.cut(points, rows, centring, device)
        yield screen


def round_points(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return centred rows as points in half precision, and a mask of the far ones."""
    points, is_far, width = *_round(rows), rows.shape[1]
    _put_square(points[:, :width], points[:, width : width + 2])
    points[:, width].masked_fill_(is_far, _OUT_OF_RANGE)
    points[:, width + 2 : width + 4] = 1
    return points, is_far


def round_queries(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return centred rows as queries, and their lengths. That of a far one is infinite."""
    queries, is_far, width = *_round(rows), rows.shape[1]
    _put_square(queries[:, :width], queries[:, width + 2 : width + 4])
    queries[:, :width] *= -2
    queries[:, width : width + 2] = 1
    return queries, _lengths(rows).masked_fill_(is_far, np.inf)


def _round(rows: Tensor) -> tuple[Tensor, Tensor]:
    rounded = rows.new_zeros((len(rows), _width(rows.shape[1])), dtype=torch.half)
    rounded[:, : rows.shape[1]], is_far = rows, ~(_lengths(rows) <= _RADIUS)
    return rounded.masked_fill_(is_far[:, None], 0), is_far


def _put_square(rounded: Tensor, parts: Tensor) -> None:
    squares = rounded.double().square().sum(dim=1)
    parts[:, 0] = squares
    parts[:, 1] = squares - parts[:, 0].double()


def _width(n_features: int) -> int:
    return -(-(n_features + _N_EXTRA) // _ALIGNMENT) * _ALIGNMENT


@dataclass(frozen=True)
class Bounds:
    """The worst that rounding can do to the distances from some queries.

    Attributes
    ----------
    n_features : int
        The width of the rows.
    lengths : Tensor of shape (n_queries,)
        Those of the centred queries.
    """

    n_features: int
    lengths: Tensor

    def farthest(self, products: Tensor) -> Tensor:
        """Return the largest true distance of a point that has this product."""
        distances = self._allow_for_rows(self._allow_for_sums(products).sqrt())
        return distances.masked_fill_(products >= 4.05 * _RADIUS**2, np.inf)

    def largest_product(self, distances: Tensor) -> Tensor:
        """Return the largest product of a point, not far, that lies at this true distance."""
        return self._allow_for_sums(self._allow_for_rows(distances).square())

    def _allow_for_rows(self, distances: Tensor) -> Tensor:
        """Go from a true distance to that of the rounded rows, or back."""
        # Half an ulp, and two roundings in double precision on the way there.
        share = 0.501 * float(_HALF.eps) + 2 * np.finfo(float).eps
        flushed = float(_HALF.tiny) * self.n_features**0.5  # some devices have no subnormals
        return (distances + 2 * (share * self.lengths + flushed)) * (1 + 2 * share)

    def _allow_for_sums(self, squares: Tensor) -> Tensor:
        """Go from a product to the squared distance of the rounded rows, or back."""
        # Each term may lose an ulp of a sum that is at most (|q| + |p|)² ≤ 5|q|² + 5d².
        share = 5 * (self.n_features + 16) * float(_SINGLE.eps)
        slack = share * self.lengths.square() + 8 * float(_HALF.tiny)
        factor = (1 + float(_HALF.eps)) / (1 - share) if share < 1 else np.inf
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

    centring: Centring
    rows: slice
    rounded: Tensor
    has_far: bool

    @staticmethod
    def capacity(n_features: int, device: Any) -> int:
        """Count the points that one screen has room for, and one query's products with them."""
        size = max(2 * _width(n_features), _BYTES_PER_CANDIDATE)
        return max(device.room() // size, _PADDING)

    @classmethod
    def cut(cls, points: NDArray, rows: slice, centring: Centring, device: Any) -> Self:
        """Copy the points, a block at a time."""
        n_rows, has_far = rows.stop - rows.start, False
        n_padded = -(-n_rows // _PADDING) * _PADDING
        shape = n_padded, _width(points.shape[1])
        rounded = torch.zeros(shape, dtype=torch.half, device=device.place)
        rounded[:, points.shape[1]] = _OUT_OF_RANGE
        at_once = 1 + device.room() // (_BYTES_PER_ROUNDED_ENTRY * rounded.shape[1])
        for block in blocks(n_rows, at_once):
            source = device.read(points, slice(rows.start + block.start, rows.start + block.stop))
            rounded[block], is_far = round_points(centring.apply(source))
            has_far |= bool(is_far.any())
        return cls(centring, rows, rounded, has_far)

    def queries_at_once(self, n_neighbors: int, device: Any) -> int:
        """Count the queries that `sift` has room for, whatever they find."""
        n_points, width = self.rounded.shape
        most_listed = _most_groups(n_neighbors) * self._group_size(n_neighbors)
        size = n_points * _BYTES_PER_PRODUCT + width * _BYTES_PER_ROUNDED_ENTRY
        size += min(most_listed, n_points) * _BYTES_PER_CANDIDATE
        return max(1, min(device.room() // size, _MAX_PRODUCTS // n_points, _MAX_QUERIES))

    def sift(self, queries: Tensor, n_neighbors: int, known_radii: NDArray) -> tuple[NDArray, ...]:
        """List all points that may be among a query's nearest, and within its known radius.

        Return the queries and the points of those pairs, and how far each query's last neighbour
        is at most. That is NaN for a query that has too many candidates, and so gets no pair.
        """
        rounded, lengths = round_queries(self.centring.apply(queries))
        bounds = Bounds(queries.shape[1], lengths)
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
            limits.masked_fill_((lengths + radii) * _SLACK >= _RADIUS, np.inf)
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
        """Add in single precision. cuBLAS may add parts in half, if that is the result's type."""
        if not (queries.is_cuda and torch.version.cuda):
            return queries @ self.rounded.T
        if torch.backends.cuda.matmul.allow_fp16_accumulation:  # it then refuses `out_dtype`
            return queries.float() @ self.rounded.float().T
        return torch.mm(queries, self.rounded.T, out_dtype=torch.float32)

    def _group_size(self, n_neighbors: int) -> int:
        """Return a power of two."""
        most = max(len(self.rounded) // (_GROUPS_PER_NEIGHBOR * n_neighbors), 1)
        return min(2 ** (most.bit_length() - 1), _MAX_GROUP_SIZE)


def _most_groups(n_neighbors: int) -> int:
    """Count the groups that a query's candidates may lie in."""
    return 8 * n_neighbors + 64


def _lengths(rows: Tensor) -> Tensor:
    return rows.square().sum(dim=1).sqrt()
