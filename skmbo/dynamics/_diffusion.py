"""Apply functions of the Laplacian by Chebyshev series (Hammond et al., 2011).

That takes sparse products, and no eigenvectors.
"""

from copy import copy
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.special import ive

from skmbo._backends.base import SERIAL, Backend
from skmbo.dynamics._laplacian import Laplacian

_MAX_DEGREE = 200_000


class Diffusion:
    """The heat operator and the resolvent of one Laplacian.

    Errors are below `tolerance`, as a share of the input (heat) or of the result (resolvent),
    or the rounding of `dtype`. `regions` number small groups of vertices that share most of their
    neighbours. They make the products faster, and change no result.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        tolerance: float = 1e-13,
        dtype: type[np.floating] = np.float64,
        backend: Backend = SERIAL,
        regions: NDArray | None = None,
    ) -> None:
        self.vertex_weights, self.pool = laplacian.vertex_weights, backend
        self.rounding = 16 * float(np.finfo(dtype).eps)
        self._bound = laplacian.norm_bound
        self.tolerance = tolerance
        # With the identity added, its eigenvalues lie in [-1, 1].
        matrix = laplacian.matrix
        data = (matrix.data * (-2 / self._bound)).astype(dtype, copy=False)
        scaled = sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
        self._series = backend.series(scaled, regions)

    def loosened(self, tolerance: float) -> Self:
        """Return the same operators at another tolerance."""
        other = copy(self)
        other.tolerance = tolerance
        return other

    def heat(self, values: NDArray, tau: float, out: NDArray | None = None) -> NDArray:
        """Return exp(−τΔ) values, in `out` if that is given. It may be `values` itself."""
        half_width = tau * self._bound / 2
        degree = _checked(30 + 9 * np.sqrt(half_width))
        coefficients = 2 * ive(np.arange(degree), half_width)
        tails = np.cumsum(coefficients[::-1])[::-1]
        coefficients = coefficients[: max(2, np.count_nonzero(tails > self.tolerance / 2))]
        # With the dropped terms added to the first, the series conserves mass exactly and stays
        # positive semi-definite, so that the scheme's energy falls at any tolerance.
        coefficients[0] = 1 - coefficients[1:].sum()
        return self._sum_series(coefficients, values, out)

    def resolvent(self, values: NDArray, shift: float, out: NDArray | None = None) -> NDArray:
        """Return (Δ + shift)^-1 values, by the polynomial of least residual.

        `out` is as in `heat`.
        """
        gap = 2 * shift / self._bound
        decay = np.log1p(gap + np.sqrt(gap * (2 + gap)))
        degree = _checked(2 + np.log(2 / self.tolerance) / decay)
        # The residual is a multiple of T_degree. At its zeros the polynomial is exact.
        zeros = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        coefficients = dct(2 / (self._bound * (1 + gap - zeros))) / degree
        coefficients[0] /= 2
        return self._sum_series(coefficients, values, out)

    def _sum_series(self, coefficients: NDArray, values: NDArray, out: NDArray | None) -> NDArray:
        out = np.empty(values.shape) if out is None else out
        self._series.sum(coefficients, values, out)
        return out


def _checked(degree: float) -> int:
    if not degree <= _MAX_DEGREE:
        raise ValueError(
            f"This diffusion would take {degree:.3g} sparse products, and the limit is "
            f"{_MAX_DEGREE:,}. Shorten the diffusion time, or use degree_exponent=1."
        )
    return int(degree)
