"""Find identical rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import Pool, blocks


def fingerprints(points: Any, pool: Pool) -> NDArray:
    """Return 128 bits for each prepared row. Different rows agree with negligible probability."""
    result = np.zeros((points.shape[0], 2), np.uint64)
    size = 1 + 2**19 // points.shape[1]
    if sp.issparse(points):
        size = len(result) or 1

    def fill(block: slice) -> None:
        rows = points[block]
        if sp.issparse(rows):
            values, columns, starts = rows.data, rows.indices, rows.indptr
        else:
            values = np.add(rows, 0.0, dtype=np.float64).ravel()  # −0 becomes 0
            columns, starts = np.empty(0), np.arange(len(rows) + 1) * rows.shape[1]
        bits = values.view(np.uint64)
        _hash_rows(bits, columns.astype(np.uint64), starts.astype(np.uint64), result[block])

    pool.map(fill, blocks(len(result), size))
    return result


def group_rows(prints: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first row of each group, in order, and each row's group."""
    order = np.argsort(prints[:, 0])
    if np.diff(prints[order, 0]).all():
        return np.arange(len(prints)), np.arange(len(prints))
    order = np.lexsort(prints.T)
    starts = np.r_[True, np.diff(prints[order], axis=0).any(axis=1)]
    first_of_row = np.empty(len(prints), np.int64)
    first_of_row[order] = order[starts][np.cumsum(starts) - 1]
    return np.unique(first_of_row, return_inverse=True)


@kernel
def _hash_rows(bits: NDArray, columns: NDArray, starts: NDArray, result: NDArray) -> None:
    """Sum a mix of each value with its column. Empty `columns` stand for dense rows."""
    for row in range(len(result)):
        first = second = np.uint64(0)
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry] if len(columns) else entry - starts[row]
            mixed = bits[entry] + (column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            second += mixed ^ (mixed >> np.uint64(33))
            mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            first += mixed ^ (mixed >> np.uint64(31))
        result[row, 0], result[row, 1] = first, second
