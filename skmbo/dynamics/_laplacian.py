"""The graph Laplacian and its inner product.

Functions of it are applied by Chebyshev series (Hammond et al., 2011). That takes sparse products,
and no eigenvectors.
"""

from copy import copy
from operator import methodcaller
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.special import ive

from skmbo._backends.arrays import by_strips, compact
from skmbo._backends.base import SERIAL, Backend
from skmbo._backends.threads import Pool
from skmbo._input.networks import read_adjacency
from skmbo._input.parameters import check_number

_POWER_STEPS = 6
_LEAST_BOUND = 1e-300  # the series divides by it
_MAX_DEGREE = 200_000


class Laplacian:
    """The Laplacian Δ = D^-r (D − W) of a weighted, undirected graph.

    It is self-adjoint in the inner product ⟨u, v⟩ = Σ d_i^r u_i v_i, where d_i is the degree of
    vertex i.

    Parameters
    ----------
    graph : {array-like, sparse matrix} of shape (n_vertices, n_vertices)
        The edge weights W: symmetric and not negative. The diagonal is ignored.
    degree_exponent : float, default=0.0
        r, in [0, 1]. 0 gives the combinatorial Laplacian, and 1 the random-walk Laplacian.

    Attributes
    ----------
    matrix : sparse array of shape (n_vertices, n_vertices)
        Δ.
    vertex_weights : ndarray of shape (n_vertices,)
        d_i^r. A vertex with no edge weighs 1.
    norm_bound : float
        An upper bound on the eigenvalues of Δ.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian
    >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> Laplacian(path, degree_exponent=1).vertex_weights
    array([1., 2., 1.])
    """

    matrix: sp.csr_array
    vertex_weights: NDArray
    norm_bound: float

    def __init__(self, graph: Any, degree_exponent: float = 0.0) -> None:
        check_number("degree_exponent", degree_exponent, 1)
        graph = read_adjacency(graph)
        if graph.data.max(initial=0) > np.finfo(float).max / (4 * graph.shape[0]):
            raise ValueError(
                "The edge weights are too large to be summed. Divide them by their maximum."
            )
        if abs(graph - graph.T).max() > 1e-6 * graph.max():
            raise ValueError("The graph is directed. Pass a symmetric one, such as (W + W.T) / 2.")
        _assemble(self, (graph + graph.T) / 2, degree_exponent, 1.0, SERIAL)


def laplacian_of_merged(
    edges: sp.csr_array, exponent: float, sizes: NDArray, pool: Pool
) -> Laplacian:
    """Return the Laplacian of checked edges whose vertex i stands for `sizes[i]` vertices."""
    laplacian = Laplacian.__new__(Laplacian)
    _assemble(laplacian, edges, exponent, sizes, pool)
    return laplacian


def _assemble(
    laplacian: Laplacian, edges: sp.csr_array, exponent: float, sizes: NDArray | float, pool: Pool
) -> None:
    degrees = edges.sum(axis=1)
    vertex_weights = sizes * np.where(degrees > 0, degrees, 1.0) ** exponent

    def make(rows: slice) -> sp.csr_array:
        strip = edges[rows]
        strip = compact(
            sp.diags_array(degrees[rows], offsets=rows.start, shape=strip.shape) - strip
        )
        strip.data /= np.repeat(vertex_weights[rows], np.diff(strip.indptr))
        return strip

    laplacian.norm_bound = _bound_eigenvalues(edges, degrees, vertex_weights, pool)
    laplacian.vertex_weights, laplacian.matrix = vertex_weights, by_strips(make, edges, pool)


def _bound_eigenvalues(
    graph: sp.csr_array, degrees: NDArray, vertex_weights: NDArray, pool: Pool
) -> float:
    """Apply the Collatz–Wielandt bound to |Δ|. Any positive vector gives one; these sharpen it."""
    strips = pool.map(graph.__getitem__, pool.strips(len(degrees), graph.nnz))
    vector = np.ones(len(degrees))
    bound = np.inf
    for _ in range(_POWER_STEPS):
        heard = np.concatenate(pool.map(methodcaller("dot", vector), strips))
        image = (degrees * vector + heard) / vertex_weights
        bound = min(bound, (image / vector).max())
        if bound == 0:
            return 1.0
        vector = np.maximum(image / image.max(), 1e-30)
    return max(float(bound), _LEAST_BOUND)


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
