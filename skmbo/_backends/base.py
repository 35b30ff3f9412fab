"""The seams between the method and what it runs on, and the CPU's side of them.

A `Backend` offers a pass over the rows, a sparse product and a screen for the exact search.
`Rows` are X, or the graph's strips, or what was made of them, wherever their blocks lie.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import sample_stride, stack_blocks
from skmbo._backends.series import Series
from skmbo._backends.threads import Pool, blocks

_BLOCK_ENTRIES, _MAX_BLOCK_ROWS = 2**20, 8192
TERMS_AT_ONCE = 16  # of a sum, since each term may be large


@dataclass(frozen=True)
class Rows:
    """Blocks of rows. This class holds them in memory, where X is one block.

    A `function` takes one block, and that block's part of each of `by_row`: an array with an entry
    for each row, or other `Rows` in the same blocks. `n_columns` is that of X.
    """

    blocks: list[Any]
    sizes: list[int]
    n_columns: int
    pool: Pool

    in_memory: ClassVar[bool] = True

    @staticmethod
    def of(array: Any) -> "Rows":
        """Take an array or a CSR array as one block."""
        return Rows([array], [array.shape[0]], array.shape[-1], SERIAL)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of columns."""
        return sum(self.sizes), self.n_columns

    @property
    def cuts(self) -> list[slice]:
        """Return the rows of each block."""
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    def map(self, function: Callable[..., Any], *by_row: Any) -> Self:
        """Return the blocks that `function` makes, each of which stands for the same rows."""
        return replace(self, blocks=self._call(function, self._arguments(*by_row)))

    def convert(self, function: Callable[..., Any], n_columns: int, itemsize: int | None) -> Self:
        """Map a function that makes other columns, of `itemsize` bytes each or as before."""
        return replace(self.map(function), n_columns=n_columns)

    def apply(self, function: Callable[..., Any], backend: Pool, *by_row: Any) -> Self:
        """Map function(block, *parts, backend), for a function that shares out its own work."""
        return replace(self, blocks=[function(*each, backend) for each in self._arguments(*by_row)])

    def keep(self) -> Self:
        """Return the blocks in a form that can be read many times, and is computed once."""
        return self

    def read(self, function: Callable[..., Any], backend: "Backend") -> tuple[Self, list[Any]]:
        """Make the first pass. Return the rows to use from now on, and the results of `apply`."""
        return self, self.apply(function, backend).blocks

    def sum(self, function: Callable[..., Any], *by_row: Any) -> Any:
        """Add up what `function` returns for the blocks, in an order that is always the same."""
        arguments = self._arguments(*by_row)
        groups = blocks(len(arguments), TERMS_AT_ONCE)
        return reduce(add, (total(*self._call(function, arguments[group])) for group in groups))

    def collect(self) -> list[Any]:
        """Return the blocks in memory."""
        return self.blocks

    def gather(self) -> Any:
        """Return all rows as one array."""
        parts = self.collect()
        return parts[0] if len(parts) == 1 else stack_blocks(parts)

    def as_result(self, row_shape: tuple[int, ...], dtype: Any) -> Any:
        """Return an array for the user, which is lazy if X was."""
        return self.gather()

    def select(self, numbers: NDArray) -> "Rows":
        """Return the rows that have these rising numbers."""
        if len(numbers) == self.shape[0]:
            return self
        mask = np.zeros(self.shape[0], bool)
        mask[numbers] = True
        pairs = self._arguments(mask)
        touched, parts = zip(*[pair for pair in pairs if pair[1].any()] or pairs[:1], strict=True)
        narrowed = replace(self, blocks=list(touched), sizes=[len(part) for part in parts])
        selected = narrowed.map(_keep, np.concatenate(parts))
        return replace(selected, sizes=[int(part.sum()) for part in parts])

    def take(self, numbers: NDArray) -> Any:
        """Return the rows that have these rising numbers, in memory."""
        return self.select(numbers).gather()

    def sample(self) -> Any:
        """Return a few hundred evenly spaced rows, in memory."""
        return self.take(np.arange(0, self.shape[0], sample_stride(self.shape[0])))

    def followed_by(self, other: "Rows") -> "Rows":
        """Return these rows and then the others, where these lie."""
        return Rows.of(stack_blocks([self.gather(), other.gather()]))

    def for_passes(self, backend: "Backend") -> "Rows | None":
        """Return the rows in blocks that suit many passes, or None if they cannot be read."""
        return backend.split(self.gather())

    def recall(self, queries: "Rows", table: NDArray, positions: NDArray) -> "Rows | None":
        """Return table[positions] if the queries are known, unread, to be the X of these rows."""
        return None

    def for_saving(self) -> Any:
        """Return what a pickle is to hold."""
        return self.gather()

    # The rest is for the strips of a graph, and for rows in the same blocks. Here there is one.

    def whole(self) -> Self:
        """Return all rows in each block, so that a block can look up its neighbours."""
        return self

    def hold(self, rows: Any) -> Self:
        """Return an array, or other `Rows`, in the blocks of these."""
        return replace(self, blocks=[rows.gather() if isinstance(rows, Rows) else rows])

    def update(self, function: Callable[..., Any], backend: Pool, *by_row: Any) -> Self:
        """Apply a function that may change its block in place."""
        return self.apply(function, backend, *by_row)

    def transposed(self) -> Self:
        """Return the strips of the transposed matrix."""
        return replace(self, blocks=[sp.csr_array(self.gather().T)])

    def series(self, regions: NDArray | None, backend: "Backend") -> Any:
        """Return the matrix in the form that `sum_series` takes."""
        return backend.series(self.gather(), regions)

    def sum_series(self, series: Any, coefficients: NDArray, out: "Rows | None") -> Self:
        """Return a Chebyshev series of these rows, as `Series` sums it. It may overwrite `out`."""
        values = self.gather()
        result = np.empty(values.shape) if out is None else out.gather()
        series.sum(coefficients, values, result)
        return replace(self, blocks=[result])

    @property
    def is_lost(self) -> bool:
        """Say whether the blocks were kept somewhere that is gone."""
        return False

    def _arguments(self, *by_row: Any) -> list[tuple]:
        parts = [
            each.blocks if isinstance(each, Rows) else [each[cut] for cut in self.cuts]
            for each in by_row
        ]
        return list(zip(self.blocks, *parts, strict=True))

    def _call(self, function: Callable[..., Any], arguments: list[tuple]) -> list[Any]:
        return self.pool.map(lambda given: function(*given), arguments)


class NearestLists(Protocol):
    """The neighbour lists of an exact search among dense points, while they are filled."""

    points: NDArray
    queries: NDArray
    n_neighbors: int
    kept: dict  # what a backend wants to keep for the next queries among these points

    def offer(self, rows: NDArray, candidates: NDArray) -> None:
        """Measure the query rows[i] against the point candidates[i], and list that if near."""

    def radii(self, rows: NDArray) -> NDArray:
        """Return the distance to the last entry of these queries' lists."""

    def clear(self, rows: NDArray) -> None:
        """Empty these queries' lists."""


@dataclass(frozen=True)
class Backend(Pool):
    """Where the heavy work of one call runs. This class is the CPU."""

    searches_any_size: ClassVar[bool] = False  # exactly, and as fast as the CPU approximates

    def split(self, points: Any) -> Rows:
        """Cut an array or a CSR array into blocks for passes over the rows."""
        n_rows = points.shape[0]
        row_length = 1 + points.size // n_rows  # a sparse array's size counts its stored entries
        cuts = blocks(n_rows, min(1 + _BLOCK_ENTRIES // row_length, _MAX_BLOCK_ROWS))
        sizes = [cut.stop - cut.start for cut in cuts]
        return Rows([points[cut] for cut in cuts], sizes, points.shape[1], self)

    def series(self, matrix: sp.csr_array, regions: NDArray | None) -> Any:
        """Return an object that sums Chebyshev series in the matrix, as `Series` does."""
        return Series(matrix, regions, self)

    def screen(self, lists: NearestLists) -> NDArray:
        """Fill some of the lists. Return the numbers of the queries that are left to the CPU."""
        return np.arange(len(lists.queries))

    def note_search_on_cpu(self, reason: str) -> None:
        """Tell a user who expects otherwise."""


SERIAL = Backend()


def total(*terms: Any) -> Any:
    """Add dense or sparse arrays."""
    return reduce(add, terms)


def _keep(block: Any, mask: NDArray) -> Any:
    return block[np.flatnonzero(mask)]
