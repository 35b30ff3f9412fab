"""Cover the points with overlapping cells, such that neighbours nearly always share one."""

import math
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan
from skmbo._runtime.dask_scheduler import compute
from skmbo._runtime.warn import warn
from skmbo.graph._index.chunked.cell_map import USUAL_OVERLAP, CellMap
from skmbo.graph._index.chunked.pairs import search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints

_MAX_OVERLAP = 8
_SAMPLE_PER_CELL, _MIN_SAMPLE = 60, 4000
_N_PROBES = 1000
_WANTED_RECALL, _POOR_RECALL = 0.99, 0.9
_MAX_BLOCK = 3  # in usual cells


@dataclass(frozen=True)
class Cover:
    """Each row's cells, nearest first.

    `of_blocks` holds the same on the workers, block by block, and may have more columns. A task
    takes at most `max_block_rows` rows of a cell as one block.
    """

    of_rows: NDArray
    of_blocks: list[Any]
    max_block_rows: int


def cover_with_cells(points: ChunkedPoints, width: int, metric: str, random_seed: int) -> Cover:
    """Put each row in as many cells as it takes for a sample's true neighbours to share one.

    The cells depend on the rows alone, and not on how they are chunked.
    """
    n_rows, rng = points.shape[0], np.random.default_rng(random_seed)
    # Routing costs a row as much as there are cells, so from millions of rows on the cells grow.
    cell_rows = max(points.block_rows, 2 * math.isqrt(n_rows), 8 * width)
    n_cells = math.ceil(USUAL_OVERLAP * n_rows / cell_rows)
    n_sampled = min(max(_SAMPLE_PER_CELL * n_cells, _MIN_SAMPLE), n_rows // 8)
    sampled = np.sort(rng.choice(n_rows, n_sampled, replace=False))
    sample = points[sampled].gather()
    cell_map = CellMap.fit(sample, n_cells, metric, random_seed)
    probes = rng.permutation(n_sampled)[:_N_PROBES]

    # With more overlap than the root of their number, cells would cost more than all pairs.
    most = min(_MAX_OVERLAP, math.ceil(math.sqrt(len(cell_map.centres))))
    plan = DaskPlan()
    shared, queries = plan.share(cell_map), plan.share(sample[probes])
    routes = [plan.call(CellMap.route, shared, block, most) for block in points.blocks]
    searches = search_pairs(plan, [queries], points.blocks, points.sizes, width, metric)
    truth, *of_blocks = dask.persist(*plan.finish([*searches, *routes]))
    truth, *parts = compute(truth, *of_blocks)
    of_rows = np.concatenate(parts)
    overlap = _choose_overlap(of_rows[sampled[probes]], of_rows[truth.indices[:, 1:]])
    return Cover(of_rows[:, :overlap].copy(), of_blocks, _MAX_BLOCK * cell_rows)


def _choose_overlap(of_probes: NDArray, of_neighbors: NDArray) -> int:
    meet = of_probes[:, None, :, None] == of_neighbors[:, :, None, :]
    for overlap in range(1, of_probes.shape[1] + 1):
        recall = meet[:, :, :overlap, :overlap].any(axis=(2, 3)).mean()
        if recall >= _WANTED_RECALL and overlap > 1:  # disjoint cells would cut the graph apart
            break
    if recall < _POOR_RECALL:
        warn(
            f"The search over chunks will find only about {recall:.0%} of the nearest neighbours, "
            "since the rows vary in many directions at once. Scale the features or reduce them, "
            "as with PCA, or pass neighbors_algorithm='exact'."
        )
    return overlap
