"""The two potentials that favour pure classes. For two classes both are x(1 − x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel


@dataclass(frozen=True)
class Well:
    """A potential on the simplex: its height at each row, and its descent along the simplex."""

    height: Callable[[NDArray], NDArray]
    force: Callable[[NDArray], NDArray]


def _quadratic_height(state: NDArray) -> NDArray:
    return (1 - np.einsum("ik,ik->i", state, state)) / 2


def _quadratic_force(state: NDArray) -> NDArray:
    return state - 1 / state.shape[1]


def _product_height(state: NDArray) -> NDArray:
    return np.prod(1 - state, axis=1)


@kernel
def _product_force(state: NDArray) -> NDArray:
    """Return Π_{l≠k}(1 − state[i, l]), less its row mean. A factor may be 0, so none is divided."""
    n_rows, n_classes = state.shape
    force = np.empty((n_rows, n_classes))
    for row in range(n_rows):
        before = after = 1.0
        for k in range(n_classes):
            force[row, k] = before
            before *= 1 - state[row, k]
        total = 0.0
        for k in range(n_classes - 1, -1, -1):
            force[row, k] *= after
            after *= 1 - state[row, k]
            total += force[row, k]
        for k in range(n_classes):
            force[row, k] -= total / n_classes
    return force


QUADRATIC = Well(_quadratic_height, _quadratic_force)
PRODUCT = Well(_product_height, _product_force)
WELLS = {"quadratic": QUADRATIC, "product": PRODUCT}
