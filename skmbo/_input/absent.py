"""Rows of weight 0. They stay out of the graph, and are answered as new rows are."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.dask_scheduler import compute, is_dask


def set_aside(
    X: Any, adjacency: sp.csr_array | None, is_present: NDArray, is_given: bool
) -> tuple[Any, sp.csr_array | None, Any]:
    """Return X and `adjacency` without the absent rows, and those rows of X, in memory."""
    if is_given and X.shape[0] != X.shape[1]:
        raise ValueError(f"A precomputed X must be a square matrix, but has shape {X.shape}.")
    present, absent = np.flatnonzero(is_present), X[np.flatnonzero(~is_present)]
    if adjacency is not None:
        adjacency = adjacency[present][:, present]
    X = X[present][:, present] if is_given else X[present]
    return X, adjacency, compute(absent)[0] if is_dask(absent) else absent


def join_absent(old: Any, new: Any) -> Any:
    """Return the absent rows of a fit and then those that were added. Either may be None."""
    if old is None or new is None:
        return new if old is None else old
    if sp.issparse(old) or sp.issparse(new):
        return sp.vstack([sp.csr_array(old), sp.csr_array(new)], format="csr")
    return np.concatenate([old, new])
