"""The two potentials that favour pure classes. For two classes both are x(1 − x)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

_TINY = 1e-150


@dataclass(frozen=True)
class ActiveSet:
    """Some entries of an n×K array, row by row.

    However many classes there are, a row of the state holds only a few. Work on their values
    alone does not grow with K.

    Attributes
    ----------
    places : ndarray of shape (n_entries,)
        Where the entries lie in the flattened array, in rising order.
    starts : ndarray of shape (n_listed_rows + 1,)
        Where each row begins among the entries, and where the last one ends. No row is empty.
    n_classes : int
        K.
    """

    places: NDArray
    starts: NDArray
    n_classes: int

    @classmethod
    def of(cls, mask: NDArray) -> Self:
        """List the entries that an n×K mask marks."""
        places = np.flatnonzero(mask)
        rows = places // mask.shape[1]
        is_start = np.ones(len(places) + 1, bool)
        is_start[1:-1] = rows[1:] != rows[:-1]
        return cls(places, np.flatnonzero(is_start), mask.shape[1])

    @cached_property
    def rows(self) -> NDArray:
        """Return the rows that have entries."""
        return self.places[self.starts[:-1]] // self.n_classes

    @cached_property
    def classes(self) -> NDArray:
        """Return the class of each entry."""
        return self.places - self.places // self.n_classes * self.n_classes

    @cached_property
    def lengths(self) -> NDArray:
        """Count the entries of each listed row."""
        return self.starts[1:] - self.starts[:-1]

    def read(self, array: NDArray) -> NDArray:
        """Return the listed entries of an n×K array."""
        return array.take(self.places)

    def write(self, array: NDArray, values: NDArray) -> None:
        """Set the listed entries of a C-contiguous n×K array."""
        array.reshape(-1)[self.places] = values

    def spread(self, by_row: NDArray) -> NDArray:
        """Give each entry the value that its row has among all n."""
        return by_row[self.places // self.n_classes]

    def reduce(self, operation: np.ufunc, values: NDArray) -> NDArray:
        """Combine the values of each listed row."""
        return operation.reduceat(values, self.starts[:-1])

    def select(self, kept: NDArray) -> tuple[Self, NDArray]:
        """Keep the listed rows that a mask marks. Return them, and a mask of their entries."""
        entries, starts = kept.repeat(self.lengths), np.append(0, self.lengths[kept].cumsum())
        return type(self)(self.places[entries], starts, self.n_classes), entries


@dataclass(frozen=True)
class Well:
    """A potential on the simplex, for a state whose entries off an active set are 0.

    `height` gives its value at each listed row. `force` gives its descent at each entry, less
    that at a class which the row does not hold. So the force is 0 off the list.
    """

    height: Callable[[ActiveSet, NDArray], NDArray]
    force: Callable[[ActiveSet, NDArray], NDArray]


def _quadratic_height(active: ActiveSet, shares: NDArray) -> NDArray:
    return (1 - active.reduce(np.add, shares * shares)) / 2


def _quadratic_force(active: ActiveSet, shares: NDArray) -> NDArray:
    return shares


def _product_height(active: ActiveSet, shares: NDArray) -> NDArray:
    return active.reduce(np.multiply, 1 - shares)


def _product_force(active: ActiveSet, shares: NDArray) -> NDArray:
    """Return x_k·Π_{l≠k}(1 − x_l)."""
    factors = np.maximum(1 - shares, _TINY)
    return shares / factors * active.reduce(np.multiply, factors).repeat(active.lengths)


QUADRATIC = Well(_quadratic_height, _quadratic_force)
PRODUCT = Well(_product_height, _product_force)
WELLS = {"quadratic": QUADRATIC, "product": PRODUCT}


def dense_force(well: Well, state: NDArray) -> NDArray:
    """Return the force at every entry of an n×K state."""
    support, force = ActiveSet.of(state > 0), np.zeros(state.shape)
    support.write(force, well.force(support, support.read(state)))
    return force
