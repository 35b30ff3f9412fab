"""The energies of an n×K state."""

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._laplacian import Laplacian
from skmbo.dynamics._shortlist import Shortlist
from skmbo.dynamics._wells import Well


def dirichlet_energy(state: NDArray, laplacian: Laplacian) -> float:
    """Return ½⟨U, ΔU⟩."""
    by_row = np.einsum("ik,ik->i", state, laplacian.matrix @ state)
    return float(laplacian.vertex_weights @ by_row) / 2


def well_energy(support: Shortlist, shares: NDArray, vertex_weights: NDArray, well: Well) -> float:
    """Return Σ m_i well(U_i), for the state U that holds `shares` on its `support`."""
    return float(vertex_weights @ well.height(support, shares))


def scheme_energy(
    support: Shortlist,
    shares: NDArray,
    diffused: NDArray,
    vertex_weights: NDArray,
    well: Well,
    step_ratio: float,
    pull: NDArray | None = None,
) -> float:
    """Return 2λ·Σ m_i well(U_i) + ⟨U, U − diffused⟩ − 2λ·⟨U, pull⟩, which no step raises."""
    masses = support.spread(vertex_weights) * shares
    potential = well_energy(support, shares, vertex_weights, well)
    if pull is not None:
        potential -= float(masses @ support.read(pull))
    return 2 * step_ratio * potential + float(masses @ (shares - support.read(diffused)))
