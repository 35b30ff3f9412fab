"""Sum a Chebyshev series in a sparse matrix, by Clenshaw's recurrence."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.threads import Pool, blocks, split_range

_PANEL_BYTES = 128  # of a row at a time, which bounds the memory
_ENTRIES_PER_STRIP = 2**16, 2**19  # fewer do not pay for waking a thread; more outgrow its cache
_FLOORS = {4: 2.0**-60, 8: 2.0**-900}  # by the bytes of a number
_FLUSH_EVERY = 4


class Series:
    """Series in one matrix. Rows of one of the `regions` are stored together, for the cache."""

    def __init__(self, matrix: sp.csr_array, regions: NDArray | None, pool: Pool) -> None:
        least, most = _ENTRIES_PER_STRIP
        n_threads = min(pool.size, 1 + matrix.nnz // (2 * least))
        self._cuts = split_range(
            matrix.shape[0], n_threads * (1 + matrix.nnz // (n_threads * most))
        )
        self._order = slice(None) if regions is None else np.argsort(regions, kind="stable")
        self._pool, self._dtype = pool, matrix.dtype
        if regions is None:
            self._strips = [matrix[cut] for cut in self._cuts]
            return
        places = np.argsort(self._order).astype(matrix.indices.dtype)

        def reorder(cut: slice) -> sp.csr_array:
            strip = matrix[self._order[cut]]
            strip.indices = places.take(strip.indices)
            return strip

        self._strips = pool.map(reorder, self._cuts)

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(matrix/2) values, in the matrix's precision."""
        for panel in blocks(values.shape[1], _PANEL_BYTES // self._dtype.itemsize):
            source = np.ascontiguousarray(values[self._order, panel], self._dtype)
            newer, older = source * float(coefficients[-1]), np.zeros_like(source)
            for order in range(len(coefficients) - 2, -1, -1):
                advance = partial(self._advance, coefficients, order, source, newer, older)
                self._pool.map(advance, range(len(self._cuts)))
                newer, older = older, newer
            out[self._order, panel] = newer

    def _advance(
        self,
        coefficients: NDArray,
        order: int,
        values: NDArray,
        newer: NDArray,
        older: NDArray,
        strip: int,
    ) -> None:
        cut = self._cuts[strip]
        recur(coefficients, order, self._strips[strip], values[cut], newer, older[cut], older[cut])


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
