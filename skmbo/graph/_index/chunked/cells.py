"""Approximate search: move the rows to overlapping cells, search each cell, and merge."""

from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import Tasks, waves
from skmbo._runtime.dask_scheduler import compute_each
from skmbo._runtime.threads import Pool, thread_pool
from skmbo.graph._index.chunked.cover import plan_cells
from skmbo.graph._index.chunked.pairs import search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints
from skmbo.graph._index.chunked.shuffle import shuffle
from skmbo.graph._index.exact import search_all
from skmbo.graph._neighbors import Neighbors, merge, renumber, stack, without_self


def search_cells(
    points: ChunkedPoints, n_neighbors: int, metric: str, seed: int, pool: Pool
) -> Neighbors:
    """Find each point's nearest other points, among those that share a cell with it."""
    cells = plan_cells(points, n_neighbors + 1, metric, seed)
    cell_sizes = np.bincount(cells.of_rows.ravel()).tolist()
    found = Neighbors._empty(points.shape[0], n_neighbors)
    for wave in waves(cell_sizes, points.shape[0], points.row_bytes):
        tasks, members, searches = Tasks(), [], []
        for rows, blocks, sizes in shuffle(tasks, points, cells, range(wave.start, wave.stop)):
            members.append(rows)
            if len(rows) <= cells.max_block_rows:
                searches.append(tasks.call(_search_cell, *blocks, n_neighbors, metric, seed))
            else:
                searches.append(_search_crowded_cell(tasks, blocks, sizes, n_neighbors, metric))
        for position, lists in compute_each(tasks.finish(searches)):
            rows = members[position]
            known = Neighbors(found.indices[rows], found.distances[rows])
            merged = merge(known, renumber(lists, rows))
            found.indices[rows], found.distances[rows] = merged.indices, merged.distances
            pool.on_done()
    return found


def _search_cell(block: NDArray, n_neighbors: int, metric: str, seed: int) -> Neighbors:
    with np.errstate(under="ignore"), thread_pool(1) as pool:
        return search_all(block, n_neighbors, metric, "auto", seed, pool)


def _search_crowded_cell(
    tasks: Tasks, blocks: list[Any], sizes: list[int], n_neighbors: int, metric: str
) -> TaskRef:
    """Plan a search by pairs of blocks, so that no task holds the whole cell."""
    parts = search_pairs(tasks, blocks, blocks, sizes, n_neighbors + 1, metric)
    return tasks.call(_stack_others, *parts)


def _stack_others(*parts: Neighbors) -> Neighbors:
    return without_self(stack(parts))
