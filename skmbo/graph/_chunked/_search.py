"""The searches of `skmbo.graph._search`, for points in chunks."""

from typing import Any

import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from skmbo._dask import compute, compute_each
from skmbo.graph._chunked._cells import search_cells
from skmbo.graph._chunked._pairs import search_blocks
from skmbo.graph._chunked._points import ChunkedPoints
from skmbo.graph._neighbors import Neighbors, renumber, scatter, stack, without_self
from skmbo.graph._search import match_blanks

_FEW_ROWS = 200  # cells would be too small to hold a row's neighbours


def search_among(
    points: ChunkedPoints, n_neighbors: int, metric: str, algorithm: str, seed: int
) -> Neighbors:
    """Find each row's nearest other rows. Blank rows have none, and are nobody's."""
    rows = np.flatnonzero(~points.blank)
    filled = points[rows]
    n_neighbors = max(1, min(n_neighbors, len(rows) - 1))
    if len(rows) < 2:
        return Neighbors._empty(points.shape[0], n_neighbors)
    if algorithm == "exact" or len(rows) < max(_FEW_ROWS, 8 * n_neighbors):
        searches = (
            search_blocks(block, filled, n_neighbors + 1, metric) for block in filled.blocks
        )
        found = without_self(stack(list(compute_each(list(searches)))))
    else:
        found = search_cells(filled, n_neighbors, metric, seed)
    if len(rows) == points.shape[0]:
        return found
    return scatter(renumber(found, rows), rows, points.shape[0])


def plan_search_for(
    query_blocks: list[Any], points: ChunkedPoints, n_neighbors: int, metric: str
) -> list[Any]:
    """Return a recipe for the nearest points of each block of prepared queries."""
    width = max(1, min(n_neighbors, points.shape[0]))
    searched = points if points.blank.all() else points[~points.blank]
    searches = [search_blocks(queries, searched, width, metric) for queries in query_blocks]
    if not points.zero_is_blank:
        return searches
    blank = delayed(points.blank)
    return [
        delayed(match_blanks)(found, queries, blank)
        for found, queries in zip(searches, query_blocks, strict=True)
    ]


def search_for(
    queries: ChunkedPoints | NDArray, points: ChunkedPoints, n_neighbors: int, metric: str
) -> Neighbors:
    """Find each prepared query's nearest points, exactly."""
    blocks = queries.blocks if isinstance(queries, ChunkedPoints) else [delayed(queries)]
    return stack(compute(*plan_search_for(blocks, points, n_neighbors, metric)))
