"""Approximate search: move the rows to overlapping cells, search each cell, and merge."""

from typing import Any

import dask
import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from skmbo._dask import compute_each, has_cluster
from skmbo._limits import physical_memory
from skmbo._threads import split_range, thread_pool
from skmbo.graph._chunked._points import ChunkedPoints
from skmbo.graph._chunked._routing import Router, plan_cells
from skmbo.graph._neighbors import Neighbors, merge, renumber
from skmbo.graph._search import search_all

_LOCAL_MEMORY_SHARE = 0.2


def search_cells(points: ChunkedPoints, n_neighbors: int, metric: str, seed: int) -> Neighbors:
    """Find each point's nearest other points, among those that share a cell with it."""
    router, cells = plan_cells(points, n_neighbors + 1, metric, seed)
    order = np.argsort(cells, axis=None, kind="stable")
    ends = np.cumsum(np.bincount(cells.ravel()))[:-1]
    members = np.split((order // cells.shape[1]).astype(np.int32), ends)
    del order
    used = [cell for cell, rows in enumerate(members) if len(rows) > 1]

    # Workers spill the cells to disk. A local scheduler cannot, so it takes some cells at a time.
    budget = np.inf if has_cluster() else _LOCAL_MEMORY_SHARE * physical_memory()
    n_waves = min(1 + int(cells.size * points.row_bytes / budget), len(used))
    found = Neighbors._empty(len(cells), n_neighbors)
    for wave in split_range(len(used), n_waves):
        pieces = _cut_blocks(points, router, cells, used[wave])
        searches = [delayed(_search_cell)(part, n_neighbors, metric, seed) for part in pieces]
        for cell, (indices, distances) in zip(used[wave], compute_each(searches), strict=True):
            rows = members[cell]
            known = Neighbors(found.indices[rows], found.distances[rows])
            merged = merge(known, renumber(Neighbors(indices, distances), rows))
            found.indices[rows], found.distances[rows] = merged.indices, merged.distances
    return found


def _cut_blocks(
    points: ChunkedPoints, router: Router, cells: NDArray, wanted: list[int]
) -> list[list[Any]]:
    """Return, for each wanted cell, recipes for its rows from each block."""
    pieces: dict[int, list[Any]] = {cell: [] for cell in wanted}
    # Routing again costs less than sending every row's cells through the scheduler.
    shared = delayed(router, traverse=False)
    for block, start, size in zip(points.blocks, points.starts, points.sizes, strict=True):
        present = np.intersect1d(cells[start : start + size], wanted)
        cut = delayed(_cut_block)(block, shared, cells.shape[1], present)
        with dask.annotate(priority=1):  # take a block apart before it can be spilled whole
            for position, cell in enumerate(present):
                pieces[cell].append(cut[position])
    return list(pieces.values())


def _cut_block(block: NDArray, router: Router, overlap: int, present: NDArray) -> list[NDArray]:
    cells = router.route(block, overlap)
    return [block[(cells == cell).any(axis=1)] for cell in present]


def _search_cell(
    pieces: list[NDArray], n_neighbors: int, metric: str, seed: int
) -> tuple[NDArray, NDArray]:
    with np.errstate(under="ignore"), thread_pool(1) as pool:
        found = search_all(np.concatenate(pieces), n_neighbors, metric, "auto", seed, pool)
    return found.indices, found.distances
