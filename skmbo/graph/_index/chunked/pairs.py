"""Exact search: each block of queries meets each block of points."""

from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan
from skmbo._runtime.threads import blocks
from skmbo.graph._index.chunked.points import starts_of
from skmbo.graph._index.exact import search_in_task
from skmbo.graph._index.tiles import ExactSearch
from skmbo.graph._neighbors import Neighbors, merge, renumber

_FAN_IN = 8


def search_pairs(
    plan: DaskPlan, queries: list[Any], points: list[Any], sizes: list[int], width: int, metric: str
) -> list[TaskRef]:
    """Plan the nearest points of each block of queries. `sizes` are those of the points' blocks."""
    read = read_first(plan, queries, points)
    starts, searches = starts_of(sizes), []
    for block in queries:
        parts = [
            plan.call(_search_pair, block, others, start, width, metric, read)
            for others, start in zip(points, starts, strict=True)
        ]
        searches.append(merge_in_tree(plan, parts))
    return searches


def read_first(plan: DaskPlan, queries: list[Any], points: list[Any]) -> TaskRef | None:
    """Return what searches must wait for, so that the fewer blocks are those that stay in memory.

    Dask would read all points for the first queries, and keep them for the next.
    """
    return plan.barrier(queries) if 1 < len(queries) < len(points) else None


def merge_in_tree(plan: DaskPlan, parts: list[TaskRef]) -> TaskRef:
    """Plan the merging of several lists for the same queries."""
    while len(parts) > 1:
        parts = [plan.call(merge, *parts[group]) for group in blocks(len(parts), _FAN_IN)]
    return parts[0]


def _search_pair(
    queries: Any, points: NDArray, start: int, width: int, metric: str, _wait_for: Any
) -> Neighbors:
    found = search_in_task(ExactSearch(points, metric), queries, width)
    return renumber(found, start + np.arange(len(points)))


@sizeof.register(Neighbors)
def _size_of_lists(neighbors: Neighbors) -> int:
    """Let workers count the lists' memory, and spill them."""
    return neighbors.indices.nbytes + neighbors.distances.nbytes
