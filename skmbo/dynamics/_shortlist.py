"""The few classes that are in play at each row of an n×K array."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Shortlist:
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
        return (self.places - self.places // self.n_classes * self.n_classes).astype(np.uint32)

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
        lengths = np.diff(self.starts)
        entries = np.repeat(kept, lengths)
        starts = np.concatenate([[0], np.cumsum(lengths[kept])])
        return type(self)(self.places[entries], starts, self.n_classes), entries
