"""Sum a Chebyshev series in a sparse matrix, by Clenshaw's recurrence."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from skmbo._runtime.compile import IS_COMPILED, kernel
from skmbo._runtime.threads import SERIAL, Pool, blocks, split_range
from skmbo.dynamics._diffusion.lanes import recur

_REORDER_FROM = 4000  # vertices; beyond the cache, it pays to store neighbours side by side
_WIDTHS = 4, 8, 16
_CACHE_LINE = 64
_ENTRIES_PER_THREAD = 300_000  # fewer do not pay for waking a thread at every product
_ENTRIES_PER_CALL = 50_000_000  # Python sees Ctrl-C only between calls


class Series:
    """Series in one matrix, whose rows are stored in the order that multiplies fastest."""

    def __init__(self, matrix: sp.csr_array, regions: NDArray | None, pool: Pool) -> None:
        order = _storage_order(matrix, regions)
        self._places = np.empty(len(order), matrix.indices.dtype)
        self._places[order] = np.arange(len(order))
        self._matrix, self._pool = matrix[order], pool
        self._matrix.indices = self._places.take(self._matrix.indices)

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(I + matrix) values, in the matrix's precision."""
        matrix, places, pool = self._matrix, self._places, self._pool
        coefficients = coefficients.astype(matrix.dtype)
        if not IS_COMPILED:
            out[:] = _sum_plainly(matrix, coefficients, values[np.argsort(places)])[places]
            return
        fill = partial(self._fill, coefficients, np.ascontiguousarray(values), out)
        # One panel of columns at a time keeps each row in one cache line, and the memory bounded.
        panels = blocks(values.shape[1], _WIDTHS[-1])
        if len(panels) >= pool.size and matrix.nnz < _ENTRIES_PER_THREAD:
            shares = [panels[part] for part in split_range(len(panels), pool.size)]
            pool.map(partial(fill, SERIAL), shares)
        else:
            fill(pool, panels)

    def _fill(
        self, coefficients: NDArray, values: NDArray, out: NDArray, pool: Pool, panels: list[slice]
    ) -> None:
        buffer = _aligned_empty(3 * len(values) * _width(panels[0]), self._matrix.dtype)
        for panel in panels:
            work = buffer[: 3 * len(values) * _width(panel)].reshape(3, len(values), -1)
            pool.map_rows(partial(_load_panel, values, self._places, panel, work[2]), work[2].shape)
            _sum_panel(self._matrix, coefficients, work, pool)
            pool.map_rows(partial(_store_panel, out, self._places, panel, work[0]), work[0].shape)


def _storage_order(matrix: sp.csr_array, regions: NDArray | None) -> NDArray:
    """Keep neighbours together for the cache, and rows of one length for the branch predictor."""
    lengths = np.diff(matrix.indptr)
    if regions is not None:
        return np.lexsort((lengths, regions))
    if len(lengths) < _REORDER_FROM:
        return np.argsort(lengths, kind="stable")
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)


def _width(panel: slice) -> int:
    return next(width for width in _WIDTHS if width >= panel.stop - panel.start)


def _sum_panel(matrix: sp.csr_array, coefficients: NDArray, work: NDArray, pool: Pool) -> None:
    """Sum the series of work[2] into work[0]."""
    _, n_rows, width = work.shape
    last = len(coefficients) - 1

    def begin(rows: slice) -> None:
        np.multiply(work[2, rows], coefficients[last], out=work[last % 2, rows])
        work[1 - last % 2, rows] = 0

    pool.map_rows(begin, (n_rows, width))
    parts = split_range(n_rows, min(pool.size, 1 + matrix.nnz // _ENTRIES_PER_THREAD))
    # Threads must meet after every product. One thread can take many in a call.
    stride = 1 + _ENTRIES_PER_CALL // (1 + matrix.nnz) if len(parts) == 1 else 1
    advance = partial(recur, matrix.indptr, matrix.indices, matrix.data, coefficients)
    for order in range(last - 1, -1, -stride):
        orders = order, max(order - stride, -1)
        pool.map(partial(advance, work.reshape(3, -1), (0,) * width, *orders), parts)


@kernel
def _load_panel(
    values: NDArray, places: NDArray, columns: slice, panel: NDArray, rows: slice
) -> None:
    for row in range(rows.start, rows.stop):
        source, target = values[row, columns.start :], panel[places[row]]
        for k in range(len(target)):
            target[k] = source[k] if k < columns.stop - columns.start else 0


@kernel
def _store_panel(
    values: NDArray, places: NDArray, columns: slice, panel: NDArray, rows: slice
) -> None:
    for row in range(rows.start, rows.stop):
        source, target = panel[places[row]], values[row, columns.start :]
        for k in range(columns.stop - columns.start):
            target[k] = source[k]


def _sum_plainly(matrix: sp.csr_array, coefficients: NDArray, values: NDArray) -> NDArray:
    """Sum by SciPy's products, where numba is switched off."""
    newer = older = np.zeros(values.shape)
    for coefficient in coefficients[:0:-1]:
        newer, older = coefficient * values + 2 * (newer + matrix @ newer) - older, newer
    return coefficients[0] * values + newer + matrix @ newer - older


def _aligned_empty(size: int, dtype: np.dtype) -> NDArray:
    buffer = np.empty(size + _CACHE_LINE, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]
