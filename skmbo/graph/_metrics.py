"""Bring rows to the form in which a metric compares them."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.sparse import compact, row_of_entries
from skmbo._runtime.tensors import cast, namespace
from skmbo._runtime.threads import SERIAL, Pool, blocks
from skmbo.graph._mirrors import mirror_result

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

_SAMPLE_SIZE = 256
_ENTRIES_AT_ONCE = 2**18


def base_metric(metric: str) -> str:
    """Return the metric that is searched. On prepared rows it orders neighbours alike."""
    return "euclidean" if metric in _EUCLIDEAN_FAMILY else _ALIASES.get(metric, metric)


def from_base(distances: NDArray, metric: str) -> NDArray:
    """Convert distances in the base metric to `metric`."""
    if metric not in ("cosine", "sqeuclidean"):
        return distances
    return distances**2 / (2 if metric == "cosine" else 1)


def prepare(X: Any, metric: str, pool: Pool = SERIAL, *, may_share: bool = False) -> Any:
    """Return a copy of X as a C-ordered or a canonical CSR array, with unit rows for cosine.

    With `may_share`, a dense X that has this form already is not copied.
    """
    if sp.issparse(X):
        points = _prepare_sparse(X, metric)
    else:
        points = _prepare_dense(X, metric, pool, may_share)
    return (points != 0).astype(points.dtype) if metric in ("dice", "jaccard") else points


def append_rows(points: Any, X: Any, metric: str) -> Any:
    """Return prepared points and then the rows of X, dense or sparse as the points are."""
    if sp.issparse(points):
        return compact(sp.vstack([points, prepare(sp.csr_array(X), metric)], format="csr"))
    X = X.toarray() if sp.issparse(X) else X
    new = prepare(X.astype(np.result_type(X, points)), metric)
    # Unit rows were rounded to their type, and their copies must be rounded alike.
    return np.concatenate([points, new], dtype=points.dtype if metric == "cosine" else None)


def _prepare_sparse(X: Any, metric: str) -> sp.csr_array:
    points = compact(sp.csr_array(X, dtype=np.float64, copy=True))
    points.sum_duplicates()
    points.eliminate_zeros()
    if metric == "cosine":
        rows, largest = row_of_entries(points), np.zeros(points.shape[0])
        np.maximum.at(largest, rows, np.abs(points.data))
        points.data /= largest[rows]
        points.data /= np.sqrt(np.bincount(rows, points.data**2))[rows]
    return points


def _prepare_dense(X: NDArray, metric: str, pool: Pool, may_share: bool) -> NDArray:
    dtype = np.float32 if np.can_cast(X.dtype, np.float32) else np.float64
    if may_share and metric != "cosine" and X.dtype == dtype and X.flags.c_contiguous:
        return X
    points = np.empty((len(X), X.shape[1]), dtype)
    convert = partial(_unit_rows if metric == "cosine" else cast, dtype=dtype)

    def fill(block: slice) -> None:
        points[block] = convert(X[block])

    pool.map(fill, blocks(len(points), 1 + _ENTRIES_AT_ONCE // points.shape[1]))
    mirror_result(points, X, convert, pool)
    return points


def _unit_rows(rows: Any, dtype: type) -> Any:
    """Scale rows to unit length, by way of a largest entry of 1 so that no square overflows."""
    xp, rows = namespace(rows), cast(rows, np.float64)
    largest = xp.amax(abs(rows), axis=1, keepdims=True)
    rows = rows / xp.where(largest > 0, largest, 1)
    rows /= xp.linalg.norm(rows, axis=1, keepdims=True).clip(min=1)
    return cast(rows, dtype)


def unit_scale(points: Any) -> float:
    """Return a power of two that brings the largest entry near 1. It changes no digit."""
    values = points.data if sp.issparse(points) else points
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return float(np.ldexp(1.0, -np.clip(np.frexp(largest)[1], -1000, 1000)))


def typical_row(points: Any) -> NDArray:
    """Return the column medians of a sample: a centre that outliers do not move."""
    sample = points[:: sample_stride(points.shape[0])]
    if not sp.issparse(sample):
        return np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2].astype(np.float64)
    centre = np.zeros(sample.shape[1])
    full = np.bincount(sample.indices, minlength=len(centre)) > sample.shape[0] / 2
    centre[full] = np.median(sample[:, full].toarray(), axis=0)
    return centre


def shift_and_scale(points: Any, centre: NDArray, scale: float, dtype: type) -> Any:
    """Return (points − centre)·scale, rounded to `dtype` only at the end."""
    if sp.issparse(points):
        if centre.any():
            points = points - sp.csr_array(np.ones((points.shape[0], 1))) @ sp.csr_array([centre])
        return compact(points * scale).astype(dtype, copy=False)
    result = np.empty(points.shape, dtype)
    for block in blocks(len(points), 1 + 2**15 // points.shape[1]):
        np.multiply(points[block] - centre, scale, out=result[block], casting="same_kind")
    return result


def sample_stride(n_rows: int) -> int:
    """Return the spacing of the rows that stand for all in a quick estimate."""
    return 1 + n_rows // _SAMPLE_SIZE
