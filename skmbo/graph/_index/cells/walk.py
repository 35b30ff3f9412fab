"""Improve neighbour lists by the neighbours of their entries."""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import blocks
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.screen import for_kernels, numbers
from skmbo.graph._index.selection import offer_listed
from skmbo.graph._neighbors import Neighbors

_CANDIDATES_AT_ONCE = 2**18
_MAX_FORWARD_LINKS = 16


def link(indices: NDArray) -> NDArray:
    """Return each point's first neighbours, and then as many of the points that list it so."""
    indices = np.array(indices[:, :_MAX_FORWARD_LINKS], np.int32, order="C")
    links = np.full((len(indices), 2 * indices.shape[1]), -1, np.int32)
    _link(indices, links)
    return links


def walk(
    queries: NDArray,
    routes: NDArray,
    points: NDArray,
    cells: Cells,
    links: NDArray,
    found: Neighbors,
) -> None:
    """Follow the links of each list's entries, until no nearer point turns up.

    The lists hold scaled, squared distances. Query i has met all points whose home is in routes[i].
    """
    n_candidates = found.indices.shape[1] * links.shape[1]
    homes, scale = for_kernels(cells.homes), cells.scale
    # A spare last place takes the marks of −1.
    marks = np.zeros(len(points) + 1, bool), np.zeros(len(cells.centres) + 1, bool)
    followed = np.full_like(found.indices, -1)
    for block in blocks(len(queries), 1 + _CANDIDATES_AT_ONCE // n_candidates):
        rows = numbers(block)
        while len(rows):
            listed = np.empty((len(rows), n_candidates + 1), np.int32)
            _list_unseen(rows, found.indices, followed, links, homes, routes, *marks, listed)
            offer_listed(queries, rows, points, scale, listed, found.indices, found.distances)
            rows = rows[(found.indices[rows] != followed[rows]).any(axis=1)]


@kernel
def _link(indices: NDArray, links: NDArray) -> None:
    n_points, width = indices.shape
    counts = np.zeros(n_points, np.int32)
    for point in range(n_points):
        for slot in range(width):
            if indices[point, slot] >= 0:
                links[point, counts[point]] = indices[point, slot]
                counts[point] += 1
    # Slot by slot, so that a point which many list keeps those that it matters most to.
    for slot in range(width):
        for point in range(n_points):
            other = indices[point, slot]
            if other >= 0 and counts[other] < 2 * width:
                is_new = True
                for position in range(width):
                    is_new &= links[other, position] != point
                if is_new:
                    links[other, counts[other]] = point
                    counts[other] += 1


@kernel
def _list_unseen(
    rows: NDArray,
    indices: NDArray,
    followed: NDArray,
    links: NDArray,
    homes: NDArray,
    routes: NDArray,
    is_seen: NDArray,
    is_probed: NDArray,
    listed: NDArray,
) -> None:
    """List the links of the entries that are not yet `followed`, each once, and end with −1."""
    width = indices.shape[1]
    for position in range(len(rows)):
        row, count = rows[position], 0
        for slot in range(routes.shape[1]):
            is_probed[routes[row, slot]] = True
        for slot in range(width):
            is_seen[indices[row, slot]] = True
        for slot in range(width):
            entry = indices[row, slot]
            is_fresh = entry >= 0
            for other in range(width):
                is_fresh &= followed[row, other] != entry
            for column in range(links.shape[1] if is_fresh else 0):
                point = links[entry, column]
                if point < 0:
                    break
                is_wanted = not (is_seen[point] | is_probed[homes[point]])
                listed[position, count] = point
                is_seen[point] |= is_wanted
                count += is_wanted
        listed[position, count] = -1
        for slot in range(count):
            is_seen[listed[position, slot]] = False
        for slot in range(width):
            is_seen[indices[row, slot]] = False
            followed[row, slot] = indices[row, slot]
        for slot in range(routes.shape[1]):
            is_probed[routes[row, slot]] = False
