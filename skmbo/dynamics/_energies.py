"""The energies of an n×K state."""

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._laplacian import Laplacian
from skmbo.dynamics._wells import Well


def inner(first: NDArray, second: NDArray, vertex_weights: NDArray) -> float:
    """Return Σ vertex_weights[i]·⟨first[i], second[i]⟩."""
    return float(vertex_weights @ np.einsum("ik,ik->i", first, second))


def dirichlet_energy(state: NDArray, laplacian: Laplacian) -> float:
    """Return ½⟨U, ΔU⟩."""
    return inner(state, laplacian.matrix @ state, laplacian.vertex_weights) / 2


def scheme_energy(
    state: NDArray,
    diffused: NDArray,
    vertex_weights: NDArray,
    well: Well,
    step_ratio: float,
    pull: NDArray | None = None,
) -> float:
    """Return 2λ·Σ m_i well(U_i) + ⟨U, U − diffused⟩ − 2λ·⟨U, pull⟩, which no step raises."""
    potential = float(vertex_weights @ well.height(state))
    if pull is not None:
        potential -= inner(state, pull, vertex_weights)
    return 2 * step_ratio * potential + inner(state, state - diffused, vertex_weights)
