"""Read `sample_weight`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.dask_collections import check_row_order
from skmbo._input.tables import as_array
from skmbo._runtime.dask_scheduler import compute, is_dask


def read_weights(sample_weight: Any, n_rows: int) -> NDArray | None:
    """Return how many rows each row stands for, as a new array. None stands for ones."""
    return None if sample_weight is None else _check_total(_read(sample_weight, n_rows))


def join_weights(old: NDArray | None, n_old: int, sample_weight: Any, n_new: int) -> NDArray | None:
    """Return the weights of the old rows and then of the new."""
    if old is None and sample_weight is None:
        return None
    new = _read(1 if sample_weight is None else sample_weight, n_new)
    return _check_total(np.r_[np.ones(n_old) if old is None else old, new])


def _read(sample_weight: Any, n_rows: int) -> NDArray:
    if is_dask(sample_weight):
        check_row_order(sample_weight, "sample_weight")
        (sample_weight,) = compute(sample_weight)
    try:
        weights = as_array(sample_weight).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("sample_weight must hold a number for each row, and no gaps.") from error
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, and X has {n_rows:,} rows. Pass one weight "
            "for each row, labelled or not."
        )
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise ValueError(
            f"sample_weight holds {weights[bad[0]]} at row {bad[0]}. A weight is the number of "
            "rows that a row stands for: pass 1 for an ordinary row, and 0 to leave one out."
        )
    return weights


def _check_total(weights: NDArray) -> NDArray:
    if np.count_nonzero(weights) < 2:
        raise ValueError(
            "sample_weight is zero for all rows, or all but one. Give at least two rows, of "
            "different classes, a weight above zero."
        )
    if weights.max() > np.finfo(float).max / len(weights):
        raise ValueError("sample_weight is too large to be summed. Divide it by its maximum.")
    return weights
