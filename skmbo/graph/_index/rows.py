"""Points in blocks, for work that passes over all of them. It need not know where they lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool, blocks

_BLOCK_ENTRIES, _MAX_BLOCK_ROWS = 2**20, 8192
TERMS_AT_ONCE = 16  # of a sum, since each term may be large


@dataclass(frozen=True)
class Rows(ABC):
    """Blocks of dense or sparse rows.

    A `function` takes one block, and that block's part of each array in `by_row`. `n_columns` is
    that of the points which the blocks were made from.
    """

    blocks: list[Any]
    sizes: list[int]
    n_columns: int

    @abstractmethod
    def map(self, function: Callable[..., Any], *by_row: NDArray) -> Self:
        """Return the blocks that `function` makes, which must keep the number of rows."""

    @abstractmethod
    def gather(self) -> Any:
        """Return all rows as one array."""

    @abstractmethod
    def sum(self, function: Callable[..., Any], *by_row: NDArray) -> Any:
        """Add up what `function` returns for the blocks, in an order that is always the same."""

    def select(self, numbers: NDArray) -> "Rows":
        """Return the rows that have these rising numbers."""
        if len(numbers) == sum(self.sizes):
            return self
        mask = np.zeros(sum(self.sizes), bool)
        mask[numbers] = True
        kept = [(block, part) for block, part in self._arguments(mask) if part.any()]
        touched, parts = map(list, zip(*kept, strict=True))
        narrowed = replace(self, blocks=touched, sizes=[len(part) for part in parts])
        selected = narrowed.map(_keep, np.concatenate(parts))
        return replace(selected, sizes=[int(part.sum()) for part in parts])

    def _arguments(self, *by_row: NDArray) -> list[tuple]:
        ends = np.cumsum(self.sizes)[:-1]
        return list(zip(self.blocks, *(np.split(values, ends) for values in by_row), strict=True))


@dataclass(frozen=True)
class MemoryRows(Rows):
    """Blocks in memory, which threads work on at once."""

    pool: Pool

    @classmethod
    def split(cls, points: Any, pool: Pool) -> Self:
        """Cut an array or a CSR array into blocks."""
        n_rows = points.shape[0]
        row_length = 1 + points.size // n_rows  # a sparse array's size counts its stored entries
        cuts = blocks(n_rows, min(1 + _BLOCK_ENTRIES // row_length, _MAX_BLOCK_ROWS))
        sizes = [cut.stop - cut.start for cut in cuts]
        return cls([points[cut] for cut in cuts], sizes, points.shape[1], pool)

    def map(self, function: Callable[..., Any], *by_row: NDArray) -> Self:
        """Make the blocks now, and keep them."""
        return replace(self, blocks=self._call(function, self._arguments(*by_row)))

    def gather(self) -> Any:
        """Stack the blocks."""
        if sp.issparse(self.blocks[0]):
            return sp.vstack(self.blocks, format="csr")
        return np.concatenate(self.blocks)

    def sum(self, function: Callable[..., Any], *by_row: NDArray) -> Any:
        """Add a few terms at a time."""
        arguments = self._arguments(*by_row)
        groups = blocks(len(arguments), TERMS_AT_ONCE)
        return reduce(add, (total(*self._call(function, arguments[group])) for group in groups))

    def _call(self, function: Callable[..., Any], arguments: list[tuple]) -> list[Any]:
        return self.pool.map(lambda given: function(*given), arguments)


def total(*terms: Any) -> Any:
    """Add dense or sparse arrays."""
    return reduce(add, terms)


def _keep(block: Any, mask: NDArray) -> Any:
    return block[np.flatnonzero(mask)]
