"""Sum a Chebyshev series in a sparse matrix, by Clenshaw's recurrence."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import SERIAL, Pool, blocks, split_range
from skmbo.dynamics._diffusion.lanes import added, load, prefetch, scaled, store

_WIDTHS = 4, 8, 16
_CACHE_LINE = 64
_CACHED_BYTES = 2**23  # larger states come from main memory, and must be asked for early
_LOOKAHEAD = np.uint64(48)
_ENTRIES_PER_THREAD = 300_000  # fewer do not pay for waking a thread at every product
_ENTRIES_PER_CALL = 50_000_000  # Python sees Ctrl-C only between calls


def sum_series(matrix: sp.csr_array, coefficients: NDArray, values: NDArray, pool: Pool) -> NDArray:
    """Return Σ coefficients[j]·T_j(I + matrix) values, computed in the matrix's precision."""
    coefficients = coefficients.astype(matrix.dtype)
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
    recur = partial(_recur, matrix.indptr, matrix.indices, matrix.data, coefficients)
    for order in range(last - 1, -1, -stride):
        orders = order, max(order - stride, -1)
        pool.map(partial(recur, work.reshape(3, -1), (0,) * width, *orders), parts)
    return work[0, :, :n_columns]


def _aligned_zeros(size: int, dtype: np.dtype) -> NDArray:
    buffer = np.zeros(size + _CACHE_LINE, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]


@kernel
def _recur(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    coefficients: NDArray,
    work: NDArray,
    width: tuple,
    first_order: int,
    stop_order: int,
    rows: slice,
) -> None:
    """Set b_j = c_j·values + 2·(I + matrix) b_(j+1) − b_(j+2) on `rows`; at j = 0 the 2 is a 1.

    b_j is work[j % 2], and `values` is work[2].
    """
    size, values = len(width), work[2]
    is_large = values.nbytes > _CACHED_BYTES
    for order in range(first_order, stop_order, -1):
        older, newer = work[order % 2], work[1 - order % 2]
        for row in range(rows.start, rows.stop):
            place = row * size
            own = load(newer, place, width)
            total = other = scaled(0.0, own)
            entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
            if is_large:
                for ahead in range(entry + _LOOKAHEAD, min(end + _LOOKAHEAD, np.uint64(len(data)))):
                    prefetch(newer, indices[ahead] * size)
            while entry + np.uint64(1) < end:  # two sums, so that neither waits for the other
                total = added(total, scaled(data[entry], load(newer, indices[entry] * size, width)))
                entry += np.uint64(1)
                other = added(other, scaled(data[entry], load(newer, indices[entry] * size, width)))
                entry += np.uint64(1)
            if entry < end:
                total = added(total, scaled(data[entry], load(newer, indices[entry] * size, width)))
            total = scaled(2.0 if order else 1.0, added(own, added(total, other)))
            total = added(total, scaled(coefficients[order], load(values, place, width)))
            store(older, place, added(total, scaled(-1.0, load(older, place, width))))
