"""Warn of columns that drown the others: a row index, an identifier, or one that is not scaled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from skmbo._constants import FITTED_ALARMS
from skmbo._input.features import check_chunk
from skmbo._input.wording import named
from skmbo._runtime.dask_scheduler import compute, is_dask
from skmbo._runtime.warn import warn

_SAMPLE_SIZE, _FEW_ROWS = 256, 20
_MOST_NAMED = 12
_SCALE_FREE = {"hamming", "jaccard", "dice", "canberra"}
_NEAR = 0.03  # the quantile of a column's gaps that is taken: the gaps within its clusters


def warn_of_dominant_columns(X: Any, names: Sequence, metric: str) -> None:
    """Look at a sample of the rows of a checked X."""
    if X.shape[0] < _FEW_ROWS or X.shape[1] < 2:
        return
    sample = _sample_first_chunk(X) if is_dask(X) else _sample(X)
    if sample.shape[0] < _FEW_ROWS:
        return
    sample, used = _used_columns(sample)
    if len(used) == 0:
        return
    with np.errstate(all="ignore"):
        sample = sample / (abs(sample).max() or 1)
        counters, (columns, share) = _row_counters(sample), _dominant_columns(sample)
    if 0 < 2 * len(counters) < X.shape[1]:
        warn(
            "X has the row number, or a multiple of it, in "
            f"{named('column', [names[j] for j in used[counters]])}. That makes rows look "
            "alike for standing close together. If it is an index, drop it; if to_csv wrote it, "
            "pass index_col=0 to read_csv."
        )
    elif len(columns) and metric not in _SCALE_FREE:
        scaler = "MaxAbsScaler" if sp.issparse(X) else "StandardScaler"
        warn(
            f"{min(share, 0.999):.1%} of the distance between the rows of X comes from "
            f"{named('column', [names[j] for j in used[columns]])}, so the others are drowned. "
            f"Drop an identifier. Otherwise, if the others should count, put {scaler}() before "
            "the classifier in a Pipeline."
        )


def _sample(X: Any) -> Any:
    sample = X[:: 1 + X.shape[0] // _SAMPLE_SIZE].astype(np.float64)
    if not sp.issparse(sample):
        return np.asarray(sample)
    return sp.csr_array(sample)


def _sample_first_chunk(X: Any) -> NDArray:
    """Read one chunk alone, since a pass over all may take long."""
    from dask import delayed

    position = next(k for k, size in enumerate(X.chunks[0]) if size >= max(X.chunks[0]) / 2)
    return compute(delayed(_sample)(delayed(check_chunk)(X.to_delayed()[position, 0])))[0]


def _used_columns(sample: Any) -> tuple[Any, NDArray]:
    """Drop the empty columns of sparse rows, which may be millions. Return the others' numbers."""
    if not sp.issparse(sample):
        return sample, np.arange(sample.shape[1])
    used, indices = np.unique(sample.indices, return_inverse=True)
    return sp.csr_array((sample.data, indices, sample.indptr), (sample.shape[0], len(used))), used


def _row_counters(sample: Any) -> NDArray:
    """Return the columns that change by one step from each row to the next."""
    columns = np.flatnonzero(_are_even(_dense(sample[1:3] - sample[:2])))
    if len(columns):
        columns = columns[_are_even(np.diff(_dense(sample[:, columns]), axis=0))]
    return columns


def _are_even(steps: NDArray) -> NDArray:
    return np.ptp(steps, axis=0) < 1e-3 * np.abs(steps[0])


def _dominant_columns(sample: Any) -> tuple[NDArray, float]:
    """Return the few columns that hold most of the distance between rows, and their share of it."""
    if not sp.issparse(sample) and _are_alike(sample.std(axis=0)):
        return np.empty(0, int), 0.0
    partners = np.random.default_rng(0).permutation(sample.shape[0])
    gaps = abs(sample - sample[partners])
    squares = (gaps * gaps).mean(axis=0)
    varying = np.flatnonzero(squares)
    widest = varying[np.argsort(-squares[varying])[: 2 * _MOST_NAMED]]
    gaps = np.sort(_dense(gaps[:, widest]), axis=0)
    # One outlier must neither make a column look wide, nor hide one that is.
    usual = np.mean(np.minimum(gaps, gaps[int(0.95 * len(gaps))]) ** 2, axis=0)
    order, rest = np.argsort(-usual), squares[np.setdiff1d(varying, widest)].sum()
    widest, gaps, usual = widest[order], gaps[:, order], usual[order]
    shares = np.cumsum(usual) / (usual.sum() + rest)
    # A flag that is seldom set still moves a row by a whole step: the median of its gaps above 0.
    steps = gaps[len(gaps) - 1 - np.count_nonzero(gaps, axis=0) // 2, np.arange(len(widest))]
    spreads = np.sqrt(usual)
    for count in range(min(_MOST_NAMED, len(varying) // 2), 0, -1):
        needed = FITTED_ALARMS.dominant_lead * max(spreads[count], steps[count:].max())
        stands_out = (
            shares[count - 1] > FITTED_ALARMS.dominant_share and spreads[count - 1] > needed
        )
        if stands_out and _local_spread(sample[:, [widest[count - 1]]]) > needed:
            return widest[:count], shares[count - 1]
    return widest[:0], 0.0


def _are_alike(spreads: NDArray) -> bool:
    return spreads.max() < FITTED_ALARMS.dominant_lead * spreads.min()


def _local_spread(column: Any) -> float:
    """Return the root mean square of a column's gaps, as if it were Gaussian, from the small ones.

    A column that parts a few clusters by wide gaps is then as narrow as the clusters are.
    """
    gaps = pdist(_dense(column), "cityblock")
    return float(np.quantile(gaps[gaps > 0], _NEAR) / ndtri(0.5 + _NEAR / 2))


def _dense(rows: Any) -> NDArray:
    return rows.toarray() if sp.issparse(rows) else rows
