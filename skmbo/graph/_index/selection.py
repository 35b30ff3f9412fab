"""Keep the nearest of the candidates seen so far: the kernels that all large searches share.

Distances are compared at 24 bits, and ties go to the lower index. So neither rounding noise, nor
the order of the candidates, nor the other queries in a batch can change a list. A `Tile` rules most
points out by a float32 product and its error bound, and only the rest are measured.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.arrays import dense
from skmbo._backends.threads import kernel, subroutine, summing_subroutine
from skmbo.graph._neighbors import Neighbors

_UNDERFLOW = 1e-30
_SPLITTER = 2.0**29 + 1
_HUGE = 1e290
_SLACK = 1 + 1e-6  # more than that rounding
_GROUPS = 64


@dataclass(frozen=True)
class Tile:
    """Some rows of an array, with a float32 copy that is centred and scaled.

    Attributes
    ----------
    source : ndarray
        The whole array, as `for_kernels` returns it.
    rows : ndarray of int32
        Which of its rows these are.
    scale : float
        What they were multiplied by.
    coarse : ndarray of shape (n_rows, n_features)
        The copy.
    norms : ndarray of shape (2, n_rows)
        Its squared lengths, less and more than all the rounding that a row is to blame for.
    """

    source: NDArray
    rows: NDArray
    scale: float
    coarse: NDArray
    norms: NDArray

    @classmethod
    def cut(cls, source: NDArray, rows: NDArray, centre: NDArray, scale: float) -> Self:
        """Copy the rows. The nearer the centre is to them, the more points are ruled out."""
        coarse = np.empty((len(rows), source.shape[1]), np.float32)
        norms = np.empty((2, len(rows)), np.float32)
        _coarsen(source, rows, centre, scale, coarse, norms)
        return cls(source, rows, scale, coarse, norms)

    def meet(self, points: Self, found: Neighbors) -> None:
        """Offer the points to these rows' lists, which hold scaled, squared distances."""
        with np.errstate(over="ignore", invalid="ignore"):  # the norms mark such rows
            products = self.coarse @ points.coarse.T
        pairs = self.source, self.rows, points.source, points.rows, self.scale
        lists, room = (found.indices, found.distances), _marks(len(points.rows))
        minima = np.empty(_GROUPS, np.float32)
        _offer_screened(*pairs, products, self.norms, points.norms, *lists, minima, *room)


def for_kernels(rows: Any, like: NDArray | None = None) -> NDArray:
    """Return dense, read-only rows, at least as precise as `like`, so that kernels compile once."""
    rows = dense(rows)
    dtype = rows.dtype if like is None else np.result_type(rows, like)
    view = np.ascontiguousarray(rows, dtype).view()
    view.flags.writeable = False
    return view


def numbers(rows: slice) -> NDArray:
    """Return the row numbers of a slice, as kernels take them."""
    return np.arange(rows.start, rows.stop, dtype=np.int32)


@kernel
def _coarsen(
    source: NDArray, rows: NDArray, centre: NDArray, scale: float, coarse: NDArray, norms: NDArray
) -> None:
    error = (source.shape[1] + 16) * 2.0**-23
    for position in range(len(rows)):
        row, copy = source[rows[position]], coarse[position]
        for column in range(len(row)):
            copy[column] = (row[column] - centre[column]) * scale
        norm = _squared_length(copy)
        is_sound = norm < 1e37 and error < 0.1
        norms[0, position] = norm * (1 - error) - _UNDERFLOW if is_sound else -np.inf
        norms[1, position] = norm * (1 + 2 * error) + _UNDERFLOW if is_sound else np.inf


@summing_subroutine
def _squared_length(row: NDArray) -> np.float32:
    total = np.float32(0)
    for column in range(len(row)):
        total += row[column] * row[column]
    return total


@kernel
def offer_listed(
    queries: NDArray,
    rows: NDArray,
    points: NDArray,
    scale: float,
    listed: NDArray,
    indices: NDArray,
    squares: NDArray,
) -> None:
    """Offer the points listed[i] to the list rows[i], at their exact squared distances.

    The first number that is no point's ends listed[i].
    """
    is_single = queries.itemsize == 4
    trusted = scale * scale * (1 - (points.shape[1] + 16) * 2.0**-23)
    for position in range(len(rows)):
        row = rows[position]
        for slot in range(listed.shape[1]):
            index = listed[position, slot]
            if not 0 <= index < len(points):
                break
            limit = squares[row, -1] * _SLACK
            if is_single and limit < np.inf:
                rough = _rough_square(queries, row, points, index)
                if 1e-30 < rough < np.inf and rough * trusted > limit:
                    continue
            square = _squared_distance(queries, row, points, index, scale)
            if square <= limit:
                _insert(indices, squares, row, index, square)


@kernel
def _offer_screened(
    queries: NDArray,
    rows: NDArray,
    points: NDArray,
    members: NDArray,
    scale: float,
    products: NDArray,
    query_norms: NDArray,
    point_norms: NDArray,
    indices: NDArray,
    squares: NDArray,
    minima: NDArray,
    is_near: NDArray,
    words: NDArray,
    hits: NDArray,
) -> None:
    """Offer to the `rows`, at its exact squared distance, each member that a bound lets pass.

    The norms hold a lower and an upper bound. With either, the squared distance of rows[i] from
    members[j] is bounded by query_norms[i] + point_norms[j] − 2·products[i, j]. The last four
    arrays are room to work in, since a kernel that allocates takes much longer to compile.
    """
    lows, highs, n_columns = point_norms[0], point_norms[1], len(members)
    for position in range(len(rows)):
        row, line, low = rows[position], products[position], query_norms[0, position]
        farthest = squares[row, -1]
        if farthest == np.inf:  # most of the first entries would soon be pushed out again
            bound = _bound_of_nearest(line, highs, indices.shape[1], minima)
            if -np.inf < bound < np.inf:
                farthest = np.float64(bound) + query_norms[1, position]
        limit = np.float32(farthest * _SLACK - low)
        for column in range(n_columns):
            is_near[column] = not lows[column] - line[column] - line[column] > limit
        for hit in range(_list_marked(is_near, words, hits)):
            column = hits[hit]
            if not lows[column] - line[column] - line[column] > limit:
                square = _squared_distance(queries, row, points, members[column], scale)
                _insert(indices, squares, row, members[column], square)
                if squares[row, -1] < farthest:
                    limit = np.float32(squares[row, -1] * _SLACK - low)


def offer_sparse(queries: tuple, query_norms: NDArray, tile: tuple, found: Neighbors) -> None:
    """Offer a tile of sparse points to each sparse query, by the points that hold its columns.

    The queries are CSR's three arrays. The tile is those of −2 times the points' transpose, their
    squared lengths, and the index of the first.
    """
    transposed, norms, first = tile
    room, lists = (np.empty(len(norms)), *_marks(len(norms))), (found.indices, found.distances)
    _offer_sparse(queries, query_norms, transposed, norms, first, *lists, room)


@kernel
def _offer_sparse(
    queries: tuple,
    query_norms: NDArray,
    transposed: tuple,
    point_norms: NDArray,
    first_index: int,
    indices: NDArray,
    squares: NDArray,
    room: tuple,
) -> None:
    values, columns, starts = queries
    factors, holders, ends = transposed
    sums, is_near, words, hits = room
    for row in range(len(query_norms)):
        for column in range(len(sums)):
            sums[column] = point_norms[column]
        for entry in range(starts[row], starts[row + 1]):
            value, column = values[entry], columns[entry]
            for other in range(np.uint64(ends[column]), np.uint64(ends[column + 1])):
                sums[np.uint64(holders[other])] += value * factors[other]
        norm, noise = query_norms[row], 1e-14 * query_norms[row]
        limit = squares[row, -1] * _SLACK + noise - norm
        for column in range(len(sums)):
            is_near[column] = not sums[column] > limit
        for hit in range(_list_marked(is_near, words, hits)):
            square = sums[hits[hit]] + norm
            if square <= squares[row, -1] * _SLACK + noise:
                square = 0.0 if square < noise else square
                _insert(indices, squares, row, first_index + hits[hit], square)


def _marks(size: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return marks, the same as whole words, and room to list them.

    Marking vectorises, where a test in the same loop would not.
    """
    words = np.zeros((size + 7) // 8, np.uint64)
    return words.view(np.uint8), words, np.empty(size + 1, np.uint32)


@subroutine
def _list_marked(marks: NDArray, words: NDArray, columns: NDArray) -> np.uint64:
    """Put the marked columns in `columns`, and count them. Eight marks are skipped at once."""
    count = np.uint64(0)
    for word in range(len(words)):
        if words[word]:
            for column in range(8 * word, 8 * word + 8):
                columns[count] = column
                count += np.uint64(marks[np.uint64(column)])
    return count


@subroutine
def _bound_of_nearest(line: NDArray, highs: NDArray, count: int, minima: NDArray) -> np.float32:
    """Return what at least `count` of highs − 2·line do not exceed, or infinity.

    It is the count-th of the minima of some groups, which are found without a branch.
    """
    for group in range(_GROUPS):
        minima[group] = np.inf
    for start in range(0, len(line) - _GROUPS + 1, _GROUPS):
        for group in range(_GROUPS):
            j = np.uint64(start + group)
            high = highs[j] - line[j] - line[j]
            minima[group] = high if high < minima[group] else minima[group]
    bound = np.float32(np.inf)
    for group in range(_GROUPS):
        n_below = np.int32(0)
        for other in range(_GROUPS):
            n_below += np.int32(minima[other] <= minima[group])
        bound = minima[group] if n_below >= count and minima[group] < bound else bound
    return bound


@summing_subroutine
def _rough_square(queries: NDArray, row: int, points: NDArray, index: int) -> float:
    """Sum in the rows' own precision, which for float32 is several times as quick."""
    total = np.float32(0)
    for column in range(points.shape[1]):
        gap = queries[row, column] - points[index, column]
        total += gap * gap
    return float(total)


@summing_subroutine
def _squared_distance(
    queries: NDArray, row: int, points: NDArray, index: int, scale: float
) -> float:
    total = 0.0
    for column in range(points.shape[1]):
        total += ((np.float64(queries[row, column]) - points[index, column]) * scale) ** 2
    return total


@subroutine
def _insert(indices: NDArray, distances: NDArray, row: int, index: int, distance: float) -> None:
    if distance < _HUGE:
        spread = distance * _SPLITTER
        distance = spread - (spread - distance)  # Veltkamp's rounding
    slot = width = indices.shape[1]
    while slot > 0 and (
        distance < distances[row, slot - 1]
        or (distance == distances[row, slot - 1] and index < indices[row, slot - 1])
    ):
        slot -= 1
        if slot + 1 < width:
            indices[row, slot + 1], distances[row, slot + 1] = (
                indices[row, slot],
                distances[row, slot],
            )
    if slot < width:
        indices[row, slot], distances[row, slot] = index, distance
