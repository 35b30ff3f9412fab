"""Answer queries by cells: the points pass by once, and each meets only the queries near it."""

from dataclasses import replace

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan
from skmbo._runtime.dask_scheduler import compute
from skmbo._runtime.threads import SERIAL, Pool, call_serially
from skmbo.graph._index.cells.centres import (
    N_SCOUTS,
    count_cells,
    draw_sample,
    place_centres,
    probes_needed,
    route,
)
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.chunked.pairs import merge_in_tree, search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints
from skmbo.graph._index.screen import for_kernels
from skmbo.graph._index.tiles import from_squares
from skmbo.graph._neighbors import Neighbors, bounded_lists, renumber

_MAX_CELLS = 256  # each block of points must hold enough of a cell for a matrix product
_SHARE_MET = 0.98  # of the true neighbours
_EARLY_SHARE = 1 / 16  # of the blocks


def sort_into_cells(points: ChunkedPoints, width: int, random_seed: int, pool: Pool) -> Cells:
    """Place cells by a sample, and find each point's home. No point may be blank."""
    n_cells = min(count_cells(points.shape[0]), _MAX_CELLS)
    drawn = draw_sample(np.arange(points.shape[0]), n_cells, random_seed)
    sample = points[np.sort(drawn)].gather()[drawn.argsort().argsort()]
    centres, scouts = place_centres(sample, n_cells, pool), sample[-N_SCOUTS:]

    plan = DaskPlan()
    shared, queries = plan.share(centres), plan.share(scouts)
    homes = [plan.call(_route, block, shared, 1) for block in points.blocks]
    searches = search_pairs(plan, [queries], points.blocks, points.sizes, width, "euclidean")
    truth, *parts = compute(*plan.finish([*searches, *homes]))
    cells = Cells(centres, np.concatenate(parts)[:, 0], n_probes=len(centres))

    routes = route(scouts, centres, len(centres), pool)
    # Even the smallest cells must fill a list: no second pass mends it.
    sizes = np.sort(np.bincount(cells.homes + 1, minlength=len(centres) + 1)[1:])
    least = min(int(np.searchsorted(sizes.cumsum(), width)) + 1, len(centres))
    needed = probes_needed(routes, cells.homes[truth.indices], _SHARE_MET)
    return replace(cells, n_probes=max(needed, least))


def probe_cells(
    plan: DaskPlan,
    queries: list[TaskRef],
    points: ChunkedPoints,
    cells: Cells,
    width: int,
    metric: str,
) -> list[TaskRef]:
    """Plan the nearest points of each block of queries, among those in its cells."""
    centres, n_early = plan.share(cells.centres), int(_EARLY_SHARE * len(points.blocks))
    homes = map(plan.share, np.split(cells.homes, points.starts[1:]))
    blocks = list(zip(points.blocks, homes, points.starts, strict=True))
    searches = []
    for block in queries:
        routes = plan.call(_route, block, centres, cells.n_probes)
        asked = block, routes, centres, width
        parts = [plan.call(_scan, *asked, *given, None) for given in blocks[:n_early]]
        # What the first blocks find spares the others most of their exact distances.
        early = merge_in_tree(plan, parts) if parts else None
        parts = [plan.call(_scan, *asked, *given, early) for given in blocks[n_early:]]
        found = merge_in_tree(plan, parts if early is None else [early, *parts])
        searches.append(plan.call(from_squares, found, cells.scale, metric))
    return searches


def _route(rows: NDArray, centres: NDArray, count: int) -> NDArray:
    return call_serially(route, rows, centres, count, SERIAL)


def _scan(
    queries: NDArray,
    routes: NDArray,
    centres: NDArray,
    width: int,
    points: NDArray,
    homes: NDArray,
    start: int,
    early: Neighbors | None,
) -> Neighbors:
    limits = np.full(len(routes), np.inf) if early is None else early.distances[:, -1]
    found, cells = bounded_lists(limits, width), Cells(centres, homes, routes.shape[1])
    call_serially(cells.scan, for_kernels(queries, points), routes, for_kernels(points), found)
    return renumber(found, start + np.arange(len(points)))
