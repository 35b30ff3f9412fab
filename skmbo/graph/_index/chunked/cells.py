"""Approximate search: move the rows to overlapping cells, search each cell, and merge."""

from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan, waves
from skmbo._runtime.dask_scheduler import compute_each
from skmbo._runtime.threads import Pool, thread_pool
from skmbo.graph._index.chunked.cover import cover_with_cells
from skmbo.graph._index.chunked.pairs import search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints
from skmbo.graph._index.chunked.shuffle import shuffle
from skmbo.graph._index.descent import DescentIndex
from skmbo.graph._index.exact import ExactIndex
from skmbo.graph._metrics import base_metric
from skmbo.graph._neighbors import (
    Neighbors,
    empty_lists,
    merge,
    put,
    renumber,
    stack,
    take,
    without_self,
)


def search_cells(
    points: ChunkedPoints, n_neighbors: int, metric: str, random_seed: int, pool: Pool
) -> Neighbors:
    """Find each point's nearest other points, among those that share a cell with it."""
    cover = cover_with_cells(points, n_neighbors + 1, metric, random_seed)
    cell_sizes = np.bincount(cover.of_rows.ravel()).tolist()
    found = empty_lists(points.shape[0], n_neighbors)
    for wave in waves(cell_sizes, points.shape[0], points.row_bytes):
        plan, members, searches = DaskPlan(), [], []
        for rows, blocks, sizes in shuffle(plan, points, cover, range(wave.start, wave.stop)):
            members.append(rows)
            if len(rows) <= cover.max_block_rows:
                searches.append(plan.call(_search_cell, *blocks, n_neighbors, metric, random_seed))
            else:
                searches.append(_search_crowded_cell(plan, blocks, sizes, n_neighbors, metric))
        for position, lists in compute_each(plan.finish(searches)):
            rows = members[position]
            put(found, rows, merge(take(found, rows), renumber(lists, rows)))
            pool.on_done()
    return found


def _search_cell(block: NDArray, n_neighbors: int, metric: str, random_seed: int) -> Neighbors:
    is_cheap = base_metric(metric) == "euclidean" or ExactIndex.exact_is_cheap(block, metric)
    Index = ExactIndex if is_cheap else DescentIndex
    n_neighbors = max(1, min(n_neighbors, len(block) - 1))
    with thread_pool(1) as pool:
        return Index.search_among(block, n_neighbors, metric, random_seed, pool)


def _search_crowded_cell(
    plan: DaskPlan, blocks: list[Any], sizes: list[int], n_neighbors: int, metric: str
) -> TaskRef:
    """Plan a search by pairs of blocks, so that no task holds the whole cell."""
    parts = search_pairs(plan, blocks, blocks, sizes, n_neighbors + 1, metric)
    return plan.call(_stack_others, *parts)


def _stack_others(*parts: Neighbors) -> Neighbors:
    return without_self(stack(parts))
