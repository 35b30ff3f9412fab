"""Lists of nearest neighbours, and the metrics of their distances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

_ALIASES = {
    "l2": "euclidean",
    "minkowski": "euclidean",
    "l1": "manhattan",
    "cityblock": "manhattan",
}
_EUCLIDEAN_FAMILY = {"euclidean", "sqeuclidean", "cosine"}
_OTHERS = {"braycurtis", "canberra", "chebyshev", "correlation", "manhattan"}
DISCRETE = {"dice", "hamming", "jaccard"}
METRICS = frozenset({*_ALIASES, *_EUCLIDEAN_FAMILY, *_OTHERS, *DISCRETE, "precomputed"})
SHIFT_INVARIANT = {"euclidean", "manhattan", "chebyshev"}
# These ignore what straight-line distance counts: codes, or the scales of columns or of rows.
UNLIKE_EUCLIDEAN = {"hamming", "canberra", "correlation"}
# Under these, the scale of a new row says nothing about how far it lies.
IGNORE_LENGTHS = {"cosine", "correlation", *DISCRETE}
_MAX_SPARSITY = 2.0  # near copies and outliers must not set the scale of all other edges


@dataclass(frozen=True)
class Neighbors:
    """Each row's nearest other rows, nearest first.

    Attributes
    ----------
    indices : ndarray of shape (n_samples, n_neighbors)
        Row numbers. A short list is padded with −1.
    distances : ndarray of shape (n_samples, n_neighbors)
        The distances to those rows. A short list is padded with infinity.

    Examples
    --------
    >>> from skmbo.graph import nearest_neighbors
    >>> nearest_neighbors([[0], [1], [3]], n_neighbors=1).distances.ravel()
    array([1., 1., 2.])
    """

    indices: NDArray
    distances: NDArray

    def __sizeof__(self) -> int:  # so that Dask's workers count the lists' memory, and spill them
        return self.indices.nbytes + self.distances.nbytes


class Offers(NamedTuple):
    """Lists for some `rows`, which may get others too, and be named more than once."""

    rows: NDArray
    indices: NDArray
    distances: NDArray


def empty_lists(n_rows: int, n_neighbors: int) -> Neighbors:
    """Return lists that hold padding alone."""
    shape = n_rows, n_neighbors
    return Neighbors(np.full(shape, -1, np.int32), np.full(shape, np.inf))


def bounded_lists(limits: NDArray, n_neighbors: int) -> Neighbors:
    """Return empty lists that a search fills only with points nearer than their `limits`."""
    found = empty_lists(len(limits), n_neighbors)
    found.distances[:] = limits[:, None]
    return found


def last_distances(neighbors: Neighbors) -> NDArray:
    """Return the distance to each list's last neighbour, or 0 for an empty list."""
    return np.max(neighbors.distances, axis=1, where=neighbors.indices >= 0, initial=0)


def to_matrix(neighbors: Neighbors, values: NDArray, n_columns: int) -> sp.csr_array:
    """Place one value for each listed neighbour in that neighbour's column."""
    listed = neighbors.indices >= 0
    starts = np.r_[0, np.cumsum(listed.sum(axis=1))]
    shape = len(listed), n_columns
    return sp.csr_array((values[listed], neighbors.indices[listed], starts), shape)


def stack_lists(parts: Sequence[Neighbors]) -> Neighbors:
    """Join the lists of successive blocks of rows."""
    return Neighbors(
        np.concatenate([part.indices for part in parts]),
        np.concatenate([part.distances for part in parts]),
    )


def take(neighbors: Neighbors, rows: NDArray | slice) -> Neighbors:
    """Return the lists of some rows. Those of a slice are views."""
    return Neighbors(neighbors.indices[rows], neighbors.distances[rows])


def put(neighbors: Neighbors, rows: NDArray, lists: Neighbors) -> None:
    """Replace the lists of some rows, in place."""
    neighbors.indices[rows], neighbors.distances[rows] = lists.indices, lists.distances


def merge(*parts: Neighbors) -> Neighbors:
    """Keep the nearest of several lists for each row, each index once.

    Ties go to the lower index, so the order in which lists are merged does not matter.
    """
    indices = np.concatenate([part.indices for part in parts], axis=1)
    distances = np.concatenate([part.distances for part in parts], axis=1)
    order = np.lexsort((distances, indices))
    indices, distances = (np.take_along_axis(part, order, axis=1) for part in (indices, distances))
    repeated = np.diff(indices, axis=1, prepend=-1) == 0  # and all padding
    indices[repeated], distances[repeated] = -1, np.inf
    order = np.argsort(distances, axis=1, kind="stable")[:, : parts[0].indices.shape[1]]
    return Neighbors(*(np.take_along_axis(part, order, axis=1) for part in (indices, distances)))


def absorb(neighbors: Neighbors, offers: Neighbors) -> None:
    """Merge offers into the first lists, in place. It is quick where few rows have a nearer one."""
    last = neighbors.distances[: len(offers.indices), -1]
    rows = np.flatnonzero((offers.indices[:, 0] >= 0) & (offers.distances[:, 0] <= last))
    put(neighbors, rows, merge(take(neighbors, rows), take(offers, rows)))


def take_offers(neighbors: Neighbors, offers: Offers) -> Neighbors:
    """Merge the offers into the lists of their rows, in place."""
    rows, lists = offers[0], Neighbors(*offers[1:])
    left = np.arange(len(rows))
    while len(left):
        named, first = np.unique(rows[left], return_index=True)
        put(neighbors, named, merge(take(neighbors, named), take(lists, left[first])))
        left = np.delete(left, first)
    return neighbors


def renumber(neighbors: Neighbors, numbers: NDArray | range) -> Neighbors:
    """Replace each index i by numbers[i]."""
    return Neighbors(
        np.append(numbers, -1).astype(np.int32)[neighbors.indices], neighbors.distances
    )


def scatter(neighbors: Neighbors, rows: NDArray, n_rows: int) -> Neighbors:
    """Place the lists at `rows`, among empty ones."""
    result = empty_lists(n_rows, neighbors.indices.shape[1])
    put(result, rows, neighbors)
    return result


def without_self(neighbors: Neighbors, rows: NDArray | None = None) -> Neighbors:
    """Shorten each list by one: by the row itself where it is listed, or else by the last.

    `rows` says whose lists they are, if not those of the first rows.
    """
    n_rows, width = neighbors.indices.shape
    drop = neighbors.indices == (np.arange(n_rows) if rows is None else rows)[:, None]
    drop[:, -1] = ~drop[:, :-1].any(axis=1)
    shape = n_rows, width - 1
    return Neighbors(
        neighbors.indices[~drop].reshape(shape), neighbors.distances[~drop].reshape(shape)
    )


def base_metric(metric: str) -> str:
    """Return the metric that is searched. On prepared rows it orders neighbours alike."""
    return "euclidean" if metric in _EUCLIDEAN_FAMILY else _ALIASES.get(metric, metric)


def from_base(distances: NDArray, metric: str) -> NDArray:
    """Convert distances in the base metric to `metric`."""
    if metric not in ("cosine", "sqeuclidean"):
        return distances
    return distances**2 / (2 if metric == "cosine" else 1)


def sparsity_of(radii: NDArray, metric: str) -> NDArray:
    """Return the logarithm of each distance to a last neighbour, over the usual one."""
    is_known, logs = (radii > 0) & np.isfinite(radii), np.zeros(len(radii), np.float32)
    if is_known.any():
        known = np.log(radii[is_known]) / (2 if metric in ("cosine", "sqeuclidean") else 1)
        logs[is_known] = np.clip(known - np.median(known), -_MAX_SPARSITY, _MAX_SPARSITY)
    return logs


def from_squares(found: Neighbors, scale: float, metric: str) -> Neighbors:
    """Convert the squared distances of points that were multiplied by `scale` to `metric`."""
    with np.errstate(over="ignore"):
        return Neighbors(found.indices, from_base(np.sqrt(found.distances) / scale, metric))


def to_squares(distances: NDArray, scale: float, metric: str) -> NDArray:
    """Undo `from_squares`."""
    if metric in ("cosine", "sqeuclidean"):
        distances = np.sqrt(distances * (2 if metric == "cosine" else 1))
    with np.errstate(over="ignore"):
        return (distances * scale) ** 2


def unit_rows(rows: NDArray) -> NDArray:
    """Scale rows to unit length, by way of a largest entry of 1 so that no square overflows."""
    rows = np.asarray(rows, np.float64, order="C")
    largest = abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(largest > 0, largest, 1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1)
    return rows
