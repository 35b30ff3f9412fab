"""Products that take dense rows, sparse rows and tensors alike."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.utils.extmath import safe_sparse_dot

from skmbo._runtime.tensors import is_tensor, like, to_host

_RESOLUTION = 2.0**-20  # of scores whose size is about 1


def inner_products(rows: Any, others: Any) -> NDArray:
    """Return rows · othersᵀ as a dense array, in the precision of `rows`."""
    if is_tensor(rows):
        return rows @ like(rows, others).T
    return safe_sparse_dot(rows, like(rows, others).T, dense_output=True)


def squared_lengths(rows: Any) -> NDArray:
    """Return each row's sum of squares."""
    if sp.issparse(rows) or is_tensor(rows):
        return (rows * rows).sum(axis=1)
    return np.einsum("ij,ij->i", rows, rows)


def weighted_sums(rows: Any, weights: NDArray) -> Any:
    """Return a sum of the rows for each column of `weights`. Sums of sparse rows are sparse."""
    if sp.issparse(rows):
        return sp.csr_array(weights.T) @ rows
    return to_host(like(rows, weights).T @ rows).astype(np.float64)


def column_moments(rows: Any, weights: NDArray) -> NDArray:
    """Return the weighted sums of each column, and of its squares."""
    weights = like(rows, weights)
    return np.array([to_host(weights @ rows), to_host(weights @ (rows * rows))], np.float64)


def variances(moments: NDArray) -> NDArray:
    """Return the variance of each column, from `column_moments` under weights that sum to 1."""
    means, mean_squares = moments
    return np.maximum(mean_squares - means**2, 0)


def scale_columns(rows: Any, factors: NDArray) -> Any:
    """Return a copy of the rows, with each column multiplied by its factor."""
    if sp.issparse(rows):
        return sp.csr_array(
            (rows.data * factors[rows.indices], rows.indices, rows.indptr), rows.shape
        )
    return rows * like(rows, factors)


def drop_noise(scores: NDArray, out: NDArray | None = None) -> NDArray:
    """Round away the last digits, which depend on how the rows were ordered and cut into blocks."""
    steps = np.multiply(scores, 1 / _RESOLUTION, out=out)
    return np.multiply(np.rint(steps, out=steps), _RESOLUTION, out=steps)


def effective_number(weights: NDArray) -> float:
    """Count weighted things as Kish does: fewer, the more their weights differ."""
    return float(weights.sum() ** 2 / (weights @ weights))
