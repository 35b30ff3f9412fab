"""The graph Laplacian and its inner product.

Functions of it are applied by Chebyshev series (Hammond et al., 2011). That takes sparse products,
and no eigenvectors.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.special import ive

from skmbo._backends.arrays import compact
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._input.networks import read_adjacency
from skmbo._input.parameters import check_number

Values = TypeVar("Values", NDArray, Rows)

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
        merged = MergedLaplacian.of(Rows.of(compact((graph + graph.T) / 2)), degree_exponent, 1.0)
        self.vertex_weights, self.norm_bound = merged.vertex_weights, merged.norm_bound
        self.matrix = merged.times(1.0, 0.0, np.float64).gather()


class MergedLaplacian(NamedTuple):
    """The Laplacian of checked edges that lie in strips, whose vertices stand for several each."""

    edges: Rows
    vertex_weights: NDArray
    norm_bound: float

    @classmethod
    def of(cls, edges: Rows, exponent: float, sizes: NDArray | float) -> Self:
        """Let vertex i stand for sizes[i]."""
        degrees = edges.map(methodcaller("sum", axis=1)).gather()
        weights = sizes * np.where(degrees > 0, degrees, 1.0) ** exponent
        return cls(edges, weights, _bound_eigenvalues(edges, degrees, weights))

    def times(self, factor: float, shift: float, dtype: type) -> Rows:
        """Return the strips of factor·Δ + shift."""
        by_row = self.vertex_weights, range(len(self.vertex_weights))
        return self.edges.map(partial(_strip, factor, shift, dtype), *by_row)


def _strip(
    factor: float, shift: float, dtype: type, edges: sp.csr_array, weights: NDArray, rows: range
) -> sp.csr_array:
    entries = (-factor / weights).repeat(np.diff(edges.indptr))
    entries = np.multiply(entries, edges.data, out=entries).astype(dtype, copy=False)
    others = sp.csr_array((entries, edges.indices, edges.indptr), edges.shape)
    own = (shift + factor * (edges.sum(axis=1) / weights)).astype(dtype)
    places = np.arange(rows.start, rows.stop, rows.step), np.arange(len(rows) + 1)
    return others + compact(sp.csr_array((own, *places), edges.shape))


def _bound_eigenvalues(edges: Rows, degrees: NDArray, vertex_weights: NDArray) -> float:
    """Apply the Collatz–Wielandt bound to |Δ|. Any positive vector gives one; these sharpen it."""
    vector, bound = np.ones(len(degrees)), np.inf
    for _ in range(_POWER_STEPS):
        image = (
            degrees * vector + edges.map(methodcaller("dot", vector)).gather()
        ) / vertex_weights
        bound = min(bound, (image / vector).max())
        if bound == 0:
            return 1.0
        vector = np.maximum(image / image.max(), 1e-30)
    return max(float(bound), _LEAST_BOUND)


class Diffusion:
    """The heat operator and the resolvent of one Laplacian.

    They take an array, or `Rows` from `hold`, and return the same kind. Errors are below
    `tolerance`, as a share of the input (heat) or of the result (resolvent), or the rounding of
    `dtype`. `regions` number small groups of vertices that share most of their neighbours. They
    make the products faster, and change no result.
    """

    def __init__(
        self,
        laplacian: Laplacian | MergedLaplacian,
        tolerance: float = 1e-13,
        dtype: type[np.floating] = np.float64,
        backend: Backend = SERIAL,
        regions: NDArray | None = None,
    ) -> None:
        self.vertex_weights, self.pool = laplacian.vertex_weights, backend
        self.rounding = 16 * float(np.finfo(dtype).eps)
        self._bound = laplacian.norm_bound
        self.tolerance = tolerance
        factor = -4 / self._bound  # with 2 added, the eigenvalues lie in [−2, 2]
        if isinstance(laplacian, MergedLaplacian):
            strips = laplacian.times(factor, 2.0, dtype)
        else:
            shifted = factor * laplacian.matrix + 2 * sp.eye_array(len(self.vertex_weights))
            strips = Rows.of(compact(shifted).astype(dtype))
        self._series = strips.series(regions, backend)
        self._layout = replace(strips, blocks=[None] * len(strips.blocks))

    def hold(self, values: NDArray | Rows) -> Rows:
        """Return a row for each vertex, in the blocks of the graph's strips."""
        return self._layout.hold(values)

    def loosened(self, tolerance: float) -> Self:
        """Return the same operators at another tolerance."""
        other = copy(self)
        other.tolerance = tolerance
        return other

    def heat(self, values: Values, tau: float, out: Values | None = None) -> Values:
        """Return exp(−τΔ) values. In memory they go in `out`, which may be `values` itself."""
        half_width = tau * self._bound / 2
        degree = _checked(30 + 9 * np.sqrt(half_width))
        coefficients = 2 * ive(np.arange(degree), half_width)
        tails = np.cumsum(coefficients[::-1])[::-1]
        coefficients = coefficients[: max(2, np.count_nonzero(tails > self.tolerance / 2))]
        # With the dropped terms added to the first, the series conserves mass exactly and stays
        # positive semi-definite, so that the scheme's energy falls at any tolerance.
        coefficients[0] = 1 - coefficients[1:].sum()
        return self._sum_series(coefficients, values, out)

    def resolvent(self, values: Values, shift: float, out: Values | None = None) -> Values:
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

    def _sum_series(self, coefficients: NDArray, values: Values, out: Values | None) -> Values:
        room = None if out is None else self.hold(out)
        result = self.hold(values).sum_series(self._series, coefficients, room)
        return result if isinstance(values, Rows) else result.gather()


def _checked(degree: float) -> int:
    if not degree <= _MAX_DEGREE:
        raise ValueError(
            f"This diffusion would take {degree:.3g} sparse products, and the limit is "
            f"{_MAX_DEGREE:,}. Shorten the diffusion time, or use degree_exponent=1."
        )
    return int(degree)
