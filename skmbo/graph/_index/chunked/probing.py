"""Answer queries by cells: the points pass by once, and each meets only the queries near it."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan
from skmbo._runtime.dask_scheduler import compute
from skmbo._runtime.threads import SERIAL, Pool, blocks, call_serially
from skmbo.graph._index.cells.centres import (
    N_SCOUTS,
    count_cells,
    draw_sample,
    place_centres,
    probes_needed,
    route,
)
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.chunked.pairs import merge_in_tree, read_first, search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints
from skmbo.graph._index.screen import for_kernels
from skmbo.graph._index.selection import offer_listed
from skmbo.graph._index.tiles import from_squares
from skmbo.graph._neighbors import Neighbors, bounded_lists, renumber, to_matrix

_SHARE_MET = 0.98  # of the true neighbours
_MAX_SHARE_PROBED = 1 / 16  # of the cells; beyond it, matrix products with all points are as quick
_QUERIES_AT_ONCE = 2048
_EARLY_SHARE = 1 / 16  # of the blocks


def sort_into_cells(
    points: ChunkedPoints, width: int, random_seed: int, pool: Pool
) -> Cells | None:
    """Place cells by a sample, and find each point's home; or return None if that saves little."""
    n_cells = count_cells(points.shape[0])
    if _MAX_SHARE_PROBED * n_cells < 1:
        return None
    drawn = draw_sample(np.arange(points.shape[0]), n_cells, random_seed)
    sample = points[np.sort(drawn)].gather()[drawn.argsort().argsort()]
    centres, scouts = place_centres(sample, n_cells, pool), sample[-N_SCOUTS:]

    plan = DaskPlan()
    shared, queries = plan.share(centres), plan.share(scouts)
    homes = [plan.call(_route, block, shared, 1) for block in points.blocks]
    searches = search_pairs(plan, [queries], points.blocks, points.sizes, width + 1, "euclidean")
    truth, *parts = compute(*plan.finish([*searches, *homes]))
    cells = Cells(centres, np.concatenate(parts)[:, 0], n_probes=len(centres))

    routes = route(scouts, centres, 1 + int(_MAX_SHARE_PROBED * len(centres)), pool)
    # Even the smallest cells must fill a list: no second pass mends it.
    sizes = np.sort(np.bincount(cells.homes + 1, minlength=len(centres) + 1)[1:])
    least = min(int(np.searchsorted(sizes.cumsum(), width)) + 1, len(centres))
    needed = probes_needed(routes, cells.homes[truth.indices[:, 1:]], _SHARE_MET)
    cells = replace(cells, n_probes=max(needed, least))
    return cells if cells.n_probes <= _MAX_SHARE_PROBED * len(centres) else None


def probe_cells(
    plan: DaskPlan,
    queries: list[TaskRef],
    points: ChunkedPoints,
    cells: Cells,
    width: int,
    metric: str,
) -> list[TaskRef]:
    """Plan the nearest points of each block of queries, among those in its cells."""
    centres, scale = plan.share(cells.centres), cells.scale
    homes = map(plan.share, np.split(cells.homes, points.starts[1:]))
    given = list(zip(points.blocks, homes, points.starts, strict=True))
    n_early = 1 + int(_EARLY_SHARE * len(given))
    read, searches = read_first(plan, queries, points.blocks), []
    for block in queries:
        routes = plan.call(_route, block, centres, cells.n_probes)
        scan = partial(plan.call, _scan, block, routes, scale, width)
        # What the first blocks find spares the others most of their exact distances.
        early = merge_in_tree(plan, [scan(*each, read) for each in given[:n_early]])
        found = merge_in_tree(plan, [early, *(scan(*each, early) for each in given[n_early:])])
        searches.append(plan.call(from_squares, found, scale, metric))
    return searches


def _route(rows: NDArray, centres: NDArray, count: int) -> NDArray:
    return call_serially(route, rows, centres, count, SERIAL)


def _scan(
    queries: NDArray,
    routes: NDArray,
    scale: float,
    width: int,
    points: NDArray,
    homes: NDArray,
    start: int,
    early: Neighbors | None,
) -> Neighbors:
    """Measure pair by pair, since a block holds too few points of a cell for a matrix product."""
    queries, points = for_kernels(queries, points), for_kernels(points)
    limits = np.full(len(queries), np.inf) if early is None else early.distances[:, -1]
    found, n_cells = bounded_lists(limits, width), 1 + max(routes.max(initial=0), homes.max())
    members = np.flatnonzero(homes >= 0)
    members = members[np.argsort(homes[members])].astype(np.int32)
    for block in blocks(len(queries), _QUERIES_AT_ONCE):
        visits = to_matrix(Neighbors(routes[block], routes[block]), routes[block] >= 0, n_cells)
        pairs = sp.csr_array(visits.T)[homes[members]]
        rows = (block.start + pairs.indices).astype(np.int32)
        listed = np.repeat(members, np.diff(pairs.indptr))[:, None]
        offer_listed(queries, rows, points, scale, listed, found.indices, found.distances)
    return renumber(found, start + np.arange(len(points)))
