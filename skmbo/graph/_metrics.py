"""The metrics, and the base metric by which each is searched."""

import numpy as np
from numpy.typing import NDArray

from skmbo.graph._neighbors import Neighbors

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


def base_metric(metric: str) -> str:
    """Return the metric that is searched. On prepared rows it orders neighbours alike."""
    return "euclidean" if metric in _EUCLIDEAN_FAMILY else _ALIASES.get(metric, metric)


def from_base(distances: NDArray, metric: str) -> NDArray:
    """Convert distances in the base metric to `metric`."""
    if metric not in ("cosine", "sqeuclidean"):
        return distances
    return distances**2 / (2 if metric == "cosine" else 1)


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
