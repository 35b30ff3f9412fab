"""Mass and energies, in the paper's scaling."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from skmbo._input.parameters import check_number
from skmbo.dynamics._checks import check_state, check_step_ratio, check_values, check_well
from skmbo.dynamics._laplacian import Diffusion, Laplacian
from skmbo.dynamics._scheme import scheme_energy
from skmbo.dynamics._wells import ActiveSet


def mass(laplacian: Laplacian, state: ArrayLike) -> Any:
    """Return the mass Σ d_i^r u_i of a vector, or of each column of a matrix.

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        Any function on the vertices.

    Returns
    -------
    float or ndarray of shape (n_classes,)
        The mass.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, mass
    >>> float(mass(Laplacian([[0, 2], [2, 0]], degree_exponent=1), [1, 0.5]))
    3.0
    """
    values = check_values(laplacian, state)
    return laplacian.vertex_weights @ values


def ginzburg_landau(
    laplacian: Laplacian,
    state: ArrayLike,
    *,
    epsilon: float,
    well: Literal["quadratic", "product"] = "quadratic",
) -> float:
    """Return the Ginzburg–Landau energy, which the Allen–Cahn flow lowers.

    For a matrix it is ½⟨U, ΔU⟩ + Σ d_i^r well(U_i)/ε. For a vector it is
    ½⟨u, Δu⟩ + ⟨u, 1 − u⟩/(2ε), which is half the value for the matrix (u, 1 − u).

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        A vector in [0, 1], or rows on the simplex.
    epsilon : float
        The interface parameter ε.
    well : {"quadratic", "product"}, default="quadratic"
        As in `trajectory`.

    Returns
    -------
    float
        The energy.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, ginzburg_landau
    >>> ginzburg_landau(Laplacian([[0, 1], [1, 0]]), [1, 0], epsilon=1)
    0.5
    """
    matrix = check_state(laplacian, state)
    support, vertex_weights = ActiveSet.of(matrix > 0), laplacian.vertex_weights
    check_number("epsilon", epsilon, allow_zero=False)
    potential = vertex_weights @ check_well(well).height(support, support.read(matrix))
    dirichlet = vertex_weights @ np.einsum("ik,ik->i", matrix, laplacian.matrix @ matrix) / 2
    energy = float(dirichlet + potential / epsilon)
    return energy / 2 if np.ndim(state) == 1 else energy


def lyapunov(
    laplacian: Laplacian,
    state: ArrayLike,
    *,
    tau: float,
    epsilon: float,
    well: Literal["quadratic", "product"] = "quadratic",
) -> float:
    """Return the Lyapunov functional, which no step of the scheme raises.

    With λ = τ/ε, for a matrix it is 2λ·Σ d_i^r well(U_i) + ⟨U, (I − exp(−τΔ))U⟩. For a vector it is
    λ⟨u, 1 − u⟩ + ⟨u, (I − exp(−τΔ))u⟩, which is half the value for the matrix (u, 1 − u).

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        A vector in [0, 1], or rows on the simplex.
    tau : float
        The time step τ, at most `epsilon`.
    epsilon : float
        The interface parameter ε.
    well : {"quadratic", "product"}, default="quadratic"
        As in `trajectory`.

    Returns
    -------
    float
        The functional's value.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, lyapunov
    >>> round(lyapunov(Laplacian([[0, 1], [1, 0]]), [1, 0], tau=0.5, epsilon=1), 3)
    0.316
    """
    matrix = check_state(laplacian, state)
    ratio = check_step_ratio(tau, epsilon)
    diffused = Diffusion(laplacian).heat(matrix, tau)
    support, vertex_weights = ActiveSet.of(matrix > 0), laplacian.vertex_weights
    shares = support.read(matrix)
    energy = scheme_energy(support, shares, diffused, vertex_weights, check_well(well), ratio)
    return energy / 2 if np.ndim(state) == 1 else energy
