"""Sum a Chebyshev series in a sparse matrix, by Clenshaw's recurrence."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.threads import Pool, blocks, split_range

_PANEL_BYTES = 128  # of a row at a time, which bounds the memory
_ENTRIES_PER_STRIP = 2**17, 2**19  # fewer do not pay for waking a thread; more outgrow its cache
_FLOORS = {4: 2.0**-60, 8: 2.0**-900}  # by the bytes of a number
_FLUSH_EVERY, _LANES = 4, 4


class Series:
    """Series in one matrix. Rows of one of the `regions` are stored together, for the cache."""

    def __init__(self, matrix: sp.csr_array, regions: NDArray | None, pool: Pool) -> None:
        (n_rows, _), (least, most) = matrix.shape, _ENTRIES_PER_STRIP
        n_threads = min(pool.size, 1 + matrix.nnz // (2 * least))
        self._cuts = split_range(n_rows, n_threads * (1 + matrix.nnz // (n_threads * most)))
        self._pool, self._dtype = pool, matrix.dtype
        if regions is None:
            self._rows: list = self._cuts
            # SciPy multiplies a small matrix faster by columns, and with the same sums.
            layout = "csc" if len(self._cuts) <= 2 else "csr"
            self._strips = [matrix[cut].asformat(layout) for cut in self._cuts]
            return
        order = np.argsort(regions, kind="stable")
        self._rows, places = [order[cut] for cut in self._cuts], np.argsort(order).astype("i4")

        def reorder(rows: NDArray) -> sp.csr_array:
            strip = matrix[rows]
            return sp.csr_array((strip.data, places.take(strip.indices), strip.indptr), strip.shape)

        self._strips = pool.map(reorder, self._rows)

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(matrix/2) values, in the matrix's precision."""
        for panel in blocks(values.shape[1], _PANEL_BYTES // self._dtype.itemsize):
            self._sum_panel(coefficients, values[:, panel], out[:, panel])

    def _sum_panel(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        (n_rows, width), strips, cuts = values.shape, range(len(self._cuts)), self._cuts
        padding = -width % _LANES if width > 1 else 0  # whole SIMD registers are faster than parts
        source, *terms = np.zeros((3, n_rows, width + padding), self._dtype)
        last = len(coefficients) - 1

        def load(k: int) -> None:
            source[cuts[k], :width] = values[self._rows[k]]
            np.multiply(source[cuts[k]], float(coefficients[last]), out=terms[last % 2][cuts[k]])

        def advance(order: int, k: int) -> None:
            newer, older = terms[1 - order % 2], terms[order % 2][cuts[k]]
            recur(coefficients, order, self._strips[k], source[cuts[k]], newer, older, older)

        def store(k: int) -> None:
            out[self._rows[k]] = terms[0][cuts[k], :width]

        self._pool.map(load, strips)
        for order in range(last - 1, -1, -1):
            self._pool.map(partial(advance, order), strips)
        self._pool.map(store, strips)


def recur(
    coefficients: NDArray,
    order: int,
    strip: sp.csr_array,
    values: NDArray,
    newer: NDArray,
    older: NDArray,
    out: NDArray | None = None,
) -> NDArray:
    """Return b_j = c_j·values + strip @ b_(j+1) − b_(j+2). At j = 0 the product counts half.

    `newer` has all rows, and the others those of the strip.
    """
    product = strip @ newer
    if order == 0:
        product /= 2
    out = np.subtract(product, older, out=out)
    out += np.multiply(values, float(coefficients[order]), out=product)
    if order % _FLUSH_EVERY == 0:  # subnormal numbers are very slow
        out += _FLOORS[out.itemsize]
        out -= _FLOORS[out.itemsize]
    return out
