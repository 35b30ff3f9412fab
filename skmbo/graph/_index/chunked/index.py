"""The searches of `skmbo.graph._index.exact`, for points in chunks."""

from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from skmbo._runtime.dask_plan import Tasks, waves
from skmbo._runtime.dask_scheduler import compute_in_order
from skmbo._runtime.threads import Pool
from skmbo.graph._index.chunked.cells import search_cells
from skmbo.graph._index.chunked.pairs import search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints
from skmbo.graph._index.exact import match_blanks
from skmbo.graph._neighbors import Neighbors, renumber, scatter, stack, without_self

_FEW_ROWS, _FEW_LISTS = 200, 32  # below these, cells would be too few to save any work


def search_among(
    points: ChunkedPoints, n_neighbors: int, metric: str, algorithm: str, seed: int, pool: Pool
) -> Neighbors:
    """Find each row's nearest other rows. Blank rows have none, and are nobody's."""
    rows = np.flatnonzero(~points.blank)
    filled = points[rows]
    n_neighbors = max(1, min(n_neighbors, len(rows) - 1))
    if len(rows) < 2:
        return Neighbors._empty(points.shape[0], n_neighbors)
    if algorithm == "exact" or len(rows) < max(_FEW_ROWS, _FEW_LISTS * n_neighbors):
        found = without_self(search_for(filled, filled, n_neighbors + 1, metric, pool))
    else:
        found = search_cells(filled, n_neighbors, metric, seed, pool)
    if len(rows) == points.shape[0]:
        return found
    return scatter(renumber(found, rows), rows, points.shape[0])


def search_for(
    queries: Any, points: ChunkedPoints, n_neighbors: int, metric: str, pool: Pool
) -> Neighbors:
    """Find each prepared query's nearest points, exactly. The queries may be chunked too."""

    def search(tasks: Tasks, blocks: list[Any]) -> Neighbors:
        searches = plan_search_for(tasks, blocks, points, n_neighbors, metric)
        return stack(compute_in_order(tasks.finish(searches), pool.on_done))

    if not isinstance(queries, ChunkedPoints):
        tasks = Tasks()
        return search(tasks, [tasks.share(queries)])
    parts = waves(queries.sizes, queries.shape[0], queries.row_bytes)
    return stack([search(Tasks(), queries.blocks[wave]) for wave in parts])


def plan_search_for(
    tasks: Tasks, queries: list[Any], points: ChunkedPoints, n_neighbors: int, metric: str
) -> list[TaskRef]:
    """Plan the nearest points of each block of prepared queries."""
    width = max(1, min(n_neighbors, points.shape[0]))
    searched = points if points.blank.all() else points[~points.blank]
    searches = search_pairs(tasks, queries, searched.blocks, searched.sizes, width, metric)
    if not points.zero_is_blank:
        return searches
    blank = tasks.share(points.blank)
    return [
        tasks.call(match_blanks, found, block, blank)
        for found, block in zip(searches, queries, strict=True)
    ]
