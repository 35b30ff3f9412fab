"""Apply functions of the Laplacian by Chebyshev series: sparse products, and no eigenvectors."""

from copy import copy
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.special import ive

from skmbo._adjacency import compact
from skmbo._compile import summing_kernel
from skmbo._threads import SERIAL, Pool, split_range
from skmbo.dynamics._laplacian import Laplacian

_MAX_DEGREE = 200_000
_WORK_PER_THREAD = 500_000  # multiply-adds; less does not pay for waking a thread


class Diffusion:
    """The heat operator and the resolvent of one Laplacian.

    Errors are below `tolerance` times the norm of the operator, or the rounding of `dtype`.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        tolerance: float = 1e-13,
        dtype: type[np.floating] = np.float64,
        pool: Pool = SERIAL,
    ) -> None:
        self.weights = laplacian.vertex_weights
        self.rounding = 16 * float(np.finfo(dtype).eps)
        self._bound = laplacian.norm_bound
        self._tolerance = tolerance
        self._pool = pool
        # Its eigenvalues lie in [-1, 1], and constants have the eigenvalue 1.
        shifted = sp.eye_array(len(self.weights)) - laplacian.matrix * (2 / self._bound)
        self._shifted = compact(shifted).astype(dtype, copy=False)

    def loosened(self, tolerance: float) -> Self:
        """Return the same operators at another tolerance."""
        other = copy(self)
        other._tolerance = tolerance
        return other

    def heat(self, values: NDArray, tau: float) -> NDArray:
        """Return exp(−τΔ) values."""
        half_width = tau * self._bound / 2
        degree = _checked(30 + 9 * np.sqrt(half_width))
        coefficients = 2 * ive(np.arange(degree), half_width)
        tails = np.cumsum(coefficients[::-1])[::-1]
        coefficients = coefficients[: max(2, np.count_nonzero(tails > self._tolerance / 2))]
        # With the dropped terms added to the first, the series conserves mass exactly and stays
        # positive semi-definite, so that the scheme's energy falls at any tolerance.
        coefficients[0] = 1 - coefficients[1:].sum()
        return self._sum_series(coefficients, values)

    def resolvent(self, values: NDArray, shift: float) -> NDArray:
        """Return (Δ + shift)^-1 values."""
        gap = 2 * shift / self._bound
        root = np.sqrt(gap * (2 + gap))
        decay = np.log1p(gap + root)
        degree = _checked(2 - np.log(self._tolerance) / decay)
        coefficients = 4 / (self._bound * root) * np.exp(-decay * np.arange(degree))
        coefficients[0] /= 2
        return self._sum_series(coefficients, values)

    def _sum_series(self, coefficients: NDArray, values: NDArray) -> NDArray:
        """Sum by Clenshaw's recurrence. Python runs between products, so Ctrl-C is seen."""
        matrix = self._shifted
        values = np.array(values, dtype=matrix.dtype, order="C")
        coefficients = coefficients.astype(matrix.dtype)
        n_parts = min(self._pool.size, 1 + matrix.nnz * values.shape[1] // _WORK_PER_THREAD)
        parts = split_range(len(values), n_parts)
        newer, older = coefficients[-1] * values, np.zeros_like(values)
        for order in range(len(coefficients) - 2, -1, -1):
            factor = matrix.dtype.type(2 if order else 1)
            advance = partial(
                _advance, matrix.indptr, matrix.indices, matrix.data, factor, newer, older
            )
            self._pool.map(partial(advance, coefficients[order], values), parts)
            newer, older = older, newer
        return newer.astype(np.float64, copy=False)


def _checked(degree: float) -> int:
    if not degree <= _MAX_DEGREE:
        raise ValueError(
            f"This diffusion would take {degree:.3g} sparse products, and the limit is "
            f"{_MAX_DEGREE:,}. Shorten the diffusion time, or use degree_exponent=1."
        )
    return int(degree)


@summing_kernel
def _advance(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    factor: float,
    newer: NDArray,
    older: NDArray,
    coefficient: float,
    values: NDArray,
    rows: slice,
) -> None:
    """Overwrite `older` with coefficient·values + factor·(matrix @ newer) − older, on `rows`."""
    n_columns = newer.shape[1]
    total = np.empty(n_columns, newer.dtype)
    for row in range(rows.start, rows.stop):
        for k in range(n_columns):
            total[k] = 0
        entry, end = indptr[row], indptr[row + 1]
        # Four neighbours at a time share one load and one store of the total.
        while entry + 4 <= end:
            i, j = np.uint32(indices[entry]), np.uint32(indices[entry + 1])
            m, n = np.uint32(indices[entry + 2]), np.uint32(indices[entry + 3])
            a, b, c, d = data[entry], data[entry + 1], data[entry + 2], data[entry + 3]
            for k in range(n_columns):
                total[k] += a * newer[i, k] + b * newer[j, k] + c * newer[m, k] + d * newer[n, k]
            entry += 4
        for last in range(entry, end):
            i, a = np.uint32(indices[last]), data[last]
            for k in range(n_columns):
                total[k] += a * newer[i, k]
        for k in range(n_columns):
            older[row, k] = coefficient * values[row, k] + factor * total[k] - older[row, k]
