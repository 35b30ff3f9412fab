"""Work along each row of a table that has a column for each class.

NumPy starts its inner loop anew for every row, and so is several times slower on short ones.
"""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import SERIAL, Pool


def row_sums(values: NDArray) -> NDArray:
    """Return the sum of each row."""
    return np.einsum("ij->i", values)


def row_maxima(values: NDArray) -> NDArray:
    """Return the largest entry of each row."""
    maxima = np.empty(len(values))
    _find_maxima(np.ascontiguousarray(values, float), maxima)
    return maxima


def row_winners(values: NDArray, pool: Pool) -> NDArray:
    """Return the column of each row's largest entry, in few bytes: there are few classes."""
    parts = pool.map_rows(lambda rows: values[rows].argmax(axis=1).astype(np.int16), values.shape)
    return np.concatenate(parts)


def row_softmax(
    scores: NDArray,
    slope: float = 1.0,
    offsets: NDArray | None = None,
    out: NDArray | None = None,
    pool: Pool = SERIAL,
) -> NDArray:
    """Return the softmax of each row of slope·scores + offsets. `out` may be `scores`."""
    out = np.empty(scores.shape) if out is None else out
    offsets = np.zeros(scores.shape[1]) if offsets is None else offsets

    def fill(rows: slice) -> None:
        _fill_logits(np.ascontiguousarray(scores[rows], float), float(slope), offsets, out[rows])
        normalize_rows(np.exp(out[rows], out=out[rows]))

    pool.map_rows(fill, scores.shape)
    return out


@kernel
def normalize_rows(values: NDArray) -> None:
    """Divide each row by its sum, in place."""
    for row in range(values.shape[0]):
        total = 0.0
        for k in range(values.shape[1]):
            total += values[row, k]
        for k in range(values.shape[1]):
            values[row, k] /= total


def centre_rows(values: NDArray, pool: Pool = SERIAL) -> float:
    """Take its mean off each row, in place. Return the mean of the rows' maxima after that."""
    return sum(pool.map_rows(lambda rows: _centre(values[rows]), values.shape)) / len(values)


@kernel
def _centre(values: NDArray) -> float:
    n_rows, n_columns = values.shape
    heights = 0.0
    for row in range(n_rows):
        total, top = 0.0, -np.inf
        for k in range(n_columns):
            total += values[row, k]
            top = values[row, k] if values[row, k] > top else top
        mean = total / n_columns
        for k in range(n_columns):
            values[row, k] -= mean
        heights += top - mean
    return heights


@kernel
def _find_maxima(values: NDArray, maxima: NDArray) -> None:
    for row in range(values.shape[0]):
        top = -np.inf
        for k in range(values.shape[1]):
            top = values[row, k] if values[row, k] > top else top
        maxima[row] = top


@kernel
def _fill_logits(scores: NDArray, slope: float, offsets: NDArray, logits: NDArray) -> None:
    """Shift each row so that its largest logit is 0."""
    for row in range(scores.shape[0]):
        top = -np.inf
        for k in range(scores.shape[1]):
            logit = slope * scores[row, k] + offsets[k]
            top = logit if logit > top else top
        for k in range(scores.shape[1]):
            logits[row, k] = slope * scores[row, k] + offsets[k] - top
