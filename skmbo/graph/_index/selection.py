"""Keep the nearest of the candidates seen so far.

Distances are compared at 24 bits, and ties go to the lower index. So neither rounding noise, nor
the order of the candidates, nor the other queries in a batch can change a list.
"""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel, subroutine, summing_subroutine

_SPLITTER = 2.0**29 + 1
_HUGE = 1e290


@kernel
def offer_distances(
    candidates: NDArray, first_index: int, indices: NDArray, distances: NDArray
) -> None:
    """Offer candidates[i, j], the distance to the point first_index + j, to list i."""
    for row in range(len(candidates)):
        limit = distances[row, -1] * (1 + 1e-6)
        for column in range(candidates.shape[1]):
            if candidates[row, column] <= limit:
                _insert(indices, distances, row, first_index + column, candidates[row, column])
                limit = distances[row, -1] * (1 + 1e-6)


@kernel
def offer_listed(
    queries: NDArray,
    points: NDArray,
    scale: float,
    listed: NDArray,
    indices: NDArray,
    squares: NDArray,
) -> None:
    """Offer the points listed[i] to list i, at their exact squared distances."""
    for row in range(len(queries)):
        for index in listed[row]:
            if index < len(points):
                square = _squared_distance(queries, row, points, index, scale)
                _insert(indices, squares, row, index, square)


@kernel
def offer_screened(
    queries: NDArray,
    points: NDArray,
    scale: float,
    products: NDArray,
    query_norms: NDArray,
    point_norms: NDArray,
    first_index: int,
    indices: NDArray,
    squares: NDArray,
) -> None:
    """Offer, at its exact squared distance, each point that a lower bound does not rule out.

    The bound is query_norms[i] + point_norms[j] − 2·products[i, j].
    """
    n_columns = products.shape[1]
    for row in range(len(queries)):
        limit = np.float32(squares[row, -1] * (1 + 1e-6) - query_norms[row])
        for start in range(0, n_columns, 32):
            if start + 32 <= n_columns:
                # This branch-free pass vectorises, and rules out most runs whole.
                n_far = np.int32(0)
                for offset in range(32):
                    j = np.uint64(start + offset)
                    n_far += np.int32(point_norms[j] - products[row, j] - products[row, j] > limit)
                if n_far == 32:
                    continue
            for column in range(start, min(start + 32, n_columns)):
                if not point_norms[column] - products[row, column] - products[row, column] > limit:
                    index = first_index + column
                    square = _squared_distance(queries, row, points, index, scale)
                    _insert(indices, squares, row, index, square)
                    limit = np.float32(squares[row, -1] * (1 + 1e-6) - query_norms[row])


@summing_subroutine
def _squared_distance(
    queries: NDArray, row: int, points: NDArray, index: int, scale: float
) -> float:
    total = 0.0
    for column in range(points.shape[1]):
        total += ((queries[row, column] - points[index, column]) * scale) ** 2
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
