"""List, on a device, every point that rounded products cannot rule out as a neighbour."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.tensors import like, to_host
from skmbo._runtime.threads import blocks
from skmbo.graph._index.device.precision import Bounds, Precision
from skmbo.graph._metrics import sample_stride, typical_row, unit_scale

if TYPE_CHECKING:
    from torch import Tensor

    from skmbo._runtime.device import Device

_USUAL_LENGTH = 16  # in half precision it leaves room above, for outliers, and below
_MAX_SCALE = 2.0**1000
_MAX_GROUP_SIZE = 64
_PADDING = 4 * _MAX_GROUP_SIZE  # CUDA reduces four groups at once, if they come in fours
_GROUPS_PER_NEIGHBOR = 32  # so that few neighbours share a group
_SLACK = 1 + 1e-6  # the lists count distances as tied that are closer than this
_MAX_PRODUCTS, _MAX_QUERIES = 2**31 - 1, 2048  # at once
_BYTES_PER_CANDIDATE = 64
_BYTES_PER_ROUNDED_ENTRY = 48  # in the copies on the way


@dataclass(frozen=True)
class Centring:
    """What brings most rows near the origin, where rounding harms their distances least.

    `noise` is how far a row on the device may then be from the host's.
    """

    centre: NDArray
    scale: float
    noise: float

    @classmethod
    def of(cls, points: NDArray, metric: str) -> Self:
        """Judge by a sample, and leave outliers out of account."""
        centre = typical_row(points)
        gaps = points[:: sample_stride(len(points))] / 2 - centre / 2
        sizes = np.abs(gaps).max(axis=1)
        usual = gaps[sizes <= np.quantile(sizes, 0.9, method="higher")]
        to_one = unit_scale(usual)
        length = 2 * np.linalg.norm(usual * to_one, axis=1).max()
        scale = min(to_one * _USUAL_LENGTH * unit_scale(np.array(length)), _MAX_SCALE)
        # The device may have made its own unit rows, which it would round in its own way.
        ulps = 2 * float(np.finfo(points.dtype).eps) + points.shape[1] * np.finfo(float).eps
        return cls(centre, scale, scale * ulps if metric == "cosine" else 0.0)

    def apply(self, rows: "Tensor") -> "Tensor":
        """Return a centred and scaled copy."""
        early = min(self.scale, 1)  # so that no difference overflows
        return (rows * early).sub_(like(rows, self.centre * early)).mul_(self.scale / early)


@dataclass(frozen=True)
class Candidates:
    """What a screen leaves for some queries.

    Attributes
    ----------
    queries, points : ndarray of shape (n_pairs,)
        The pairs to measure.
    radii : ndarray of shape (n_queries,)
        How far each query's last neighbour is at most.
    is_crowded : ndarray of shape (n_queries,)
        Marks the queries that have too many candidates, and so have no pairs.
    """

    queries: NDArray
    points: NDArray
    radii: NDArray
    is_crowded: NDArray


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
    rounded: "Tensor"
    has_far: bool

    @staticmethod
    def capacity(precision: Precision, n_features: int, device: "Device") -> int:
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
        device: "Device",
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

    def queries_at_once(self, n_neighbors: int, device: "Device") -> int:
        """Count the queries that `sift` has room for, whatever they find."""
        n_points, width = self.rounded.shape
        most_listed = _most_groups(n_neighbors) * self._group_size(n_neighbors)
        size = n_points * (self.precision.dtype.itemsize + 1) + width * _BYTES_PER_ROUNDED_ENTRY
        size += min(most_listed, n_points) * _BYTES_PER_CANDIDATE
        return max(1, min(device.room() // size, _MAX_PRODUCTS // n_points, _MAX_QUERIES))

    def sift(self, queries: "Tensor", n_neighbors: int, known_radii: NDArray) -> Candidates:
        """List all points that may be among a query's nearest, and within its known radius."""
        rounded, lengths = self.precision.round_queries(self.centring.apply(queries))
        bounds = Bounds(self.precision, queries.shape[1], lengths, self.centring.noise)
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
        points = to_host((members * minima.shape[1] + groups[hits] + self.rows.start).int())
        is_true = points < self.rows.stop
        return Candidates(
            to_host(owners[hits].int())[is_true],
            points[is_true],
            to_host(radii / self.centring.scale),
            to_host(is_crowded),
        )

    def _multiply(self, queries: "Tensor") -> "Tensor":
        return queries @ self.rounded.T

    def _group_size(self, n_neighbors: int) -> int:
        """Return a power of two."""
        most = max(len(self.rounded) // (_GROUPS_PER_NEIGHBOR * n_neighbors), 1)
        return min(2 ** (most.bit_length() - 1), _MAX_GROUP_SIZE)


def _most_groups(n_neighbors: int) -> int:
    """Count the groups that a query's candidates may lie in."""
    return 8 * n_neighbors + 64
