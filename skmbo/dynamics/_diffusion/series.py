"""Sum a Chebyshev series in a sparse matrix, by Clenshaw's recurrence."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.compile import IS_COMPILED
from skmbo._runtime.threads import SERIAL, Pool, blocks, split_range
from skmbo.dynamics._diffusion.lanes import recur

_WIDTHS = 4, 8, 16
_CACHE_LINE = 64
_ENTRIES_PER_THREAD = 300_000  # fewer do not pay for waking a thread at every product
_ENTRIES_PER_CALL = 50_000_000  # Python sees Ctrl-C only between calls


def sum_series(matrix: sp.csr_array, coefficients: NDArray, values: NDArray, pool: Pool) -> NDArray:
    """Return Σ coefficients[j]·T_j(I + matrix) values, computed in the matrix's precision."""
    coefficients = coefficients.astype(matrix.dtype)
    if not IS_COMPILED:
        return _sum_plainly(matrix, coefficients, values)
    result = np.empty(values.shape)

    def fill(pool: Pool, panel: slice) -> None:
        result[:, panel] = _sum_panel(matrix, coefficients, values[:, panel], pool)

    # One panel of columns at a time keeps each row in one cache line, and the memory bounded.
    panels = blocks(values.shape[1], _WIDTHS[-1])
    if len(panels) >= pool.size and matrix.nnz < _ENTRIES_PER_THREAD:
        pool.map(partial(fill, SERIAL), panels)
    else:
        for panel in panels:
            fill(pool, panel)
    return result


def _sum_panel(matrix: sp.csr_array, coefficients: NDArray, values: NDArray, pool: Pool) -> NDArray:
    n_rows, n_columns = values.shape
    width = next(width for width in _WIDTHS if width >= n_columns)
    work = _aligned_zeros(3 * n_rows * width, matrix.dtype).reshape(3, n_rows, width)
    work[2, :, :n_columns] = values
    last = len(coefficients) - 1
    np.multiply(work[2], coefficients[last], out=work[last % 2])

    parts = split_range(n_rows, min(pool.size, 1 + matrix.nnz // _ENTRIES_PER_THREAD))
    # Threads must meet after every product. One thread can take many in a call.
    stride = 1 + _ENTRIES_PER_CALL // (1 + matrix.nnz) if len(parts) == 1 else 1
    advance = partial(recur, matrix.indptr, matrix.indices, matrix.data, coefficients)
    for order in range(last - 1, -1, -stride):
        orders = order, max(order - stride, -1)
        pool.map(partial(advance, work.reshape(3, -1), (0,) * width, *orders), parts)
    return work[0, :, :n_columns]


def _sum_plainly(matrix: sp.csr_array, coefficients: NDArray, values: NDArray) -> NDArray:
    """Sum by SciPy's products, where numba is switched off."""
    newer = older = np.zeros(values.shape)
    for coefficient in coefficients[:0:-1]:
        newer, older = coefficient * values + 2 * (newer + matrix @ newer) - older, newer
    return coefficients[0] * values + newer + matrix @ newer - older


def _aligned_zeros(size: int, dtype: np.dtype) -> NDArray:
    buffer = np.zeros(size + _CACHE_LINE, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]
