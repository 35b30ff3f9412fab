"""The two potentials that favour pure classes. For two classes both are x(1 − x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo.dynamics._shortlist import Shortlist


@dataclass(frozen=True)
class Well:
    """A potential on the simplex, for a state whose entries off a shortlist are 0.

    `height` gives its value at each listed row. `force` gives its descent at each entry, less
    that at a class which the row does not hold. So the force is 0 off the list.
    """

    height: Callable[[Shortlist, NDArray], NDArray]
    force: Callable[[Shortlist, NDArray], NDArray]


def _quadratic_height(shortlist: Shortlist, shares: NDArray) -> NDArray:
    return (1 - shortlist.reduce(np.add, shares * shares)) / 2


def _quadratic_force(shortlist: Shortlist, shares: NDArray) -> NDArray:
    return shares


def _product_height(shortlist: Shortlist, shares: NDArray) -> NDArray:
    return shortlist.reduce(np.multiply, 1 - shares)


def _product_force(shortlist: Shortlist, shares: NDArray) -> NDArray:
    force = np.empty(len(shares))
    _fill_product_force(shortlist.starts, shares, force)
    return force


@kernel
def _fill_product_force(starts: NDArray, shares: NDArray, force: NDArray) -> None:
    """Set force_k = x_k·Π_{l≠k}(1 − x_l) in each row. A factor may be 0, so none is divided."""
    for row in range(len(starts) - 1):
        before = after = 1.0
        for entry in range(starts[row], starts[row + 1]):
            force[entry] = before * shares[entry]
            before *= 1 - shares[entry]
        for entry in range(starts[row + 1] - 1, starts[row] - 1, -1):
            force[entry] *= after
            after *= 1 - shares[entry]


QUADRATIC = Well(_quadratic_height, _quadratic_force)
PRODUCT = Well(_product_height, _product_force)
WELLS = {"quadratic": QUADRATIC, "product": PRODUCT}


def dense_force(well: Well, state: NDArray) -> NDArray:
    """Return the force at every entry of an n×K state."""
    support, force = Shortlist.of(state > 0), np.zeros(state.shape)
    support.write(force, well.force(support, support.read(state)))
    return force
