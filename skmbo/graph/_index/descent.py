"""The index that finds its own rows' neighbours by pynndescent."""

from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._index.descent_guard import descend
from skmbo.graph._index.exact import ExactIndex
from skmbo.graph._index.tiles import search_exactly
from skmbo.graph._metrics import (
    DISCRETE,
    SHIFT_INVARIANT,
    base_metric,
    from_base,
    sample_stride,
    shift_and_scale,
    typical_row,
    unit_scale,
)
from skmbo.graph._neighbors import Neighbors, put, without_self

_SCALE_FREE = {"braycurtis", "canberra", "correlation"}


class DescentIndex(ExactIndex):
    """Dense or sparse points in memory, searched among themselves by nearest-neighbour descent.

    Queries stay exact: pynndescent's own index neither pickles across versions nor serves two
    threads.
    """

    def search_key(self, pool: Pool) -> tuple:
        """Add what pynndescent's random choices depend on."""
        return *super().search_key(pool), pool.size, version("pynndescent")

    @classmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Run the descent, and search exactly where its lists are faulty."""
        length, base = n_neighbors + 1, base_metric(metric)
        if points.shape[0] <= length:
            return super().search_among(points, n_neighbors, metric, random_seed, pool)
        found = _descend_at_unit_scale(points, length, base, random_seed, pool)
        if found is None:
            return super().search_among(points, n_neighbors, metric, random_seed, pool)
        faulty = _faulty_lists(found)
        put(found, faulty, search_exactly(points[faulty], points, length, base, pool))
        return without_self(Neighbors(found.indices, from_base(found.distances, metric)))


def _descend_at_unit_scale(
    points: Any, length: int, metric: str, random_seed: int, pool: Pool
) -> Neighbors | None:
    """Centre and scale first: in float32, pynndescent loses neighbours at large offsets."""
    centre = typical_row(points) if metric in SHIFT_INVARIANT else np.zeros(points.shape[1])
    scale = 1.0
    if metric not in DISCRETE:
        # Scale by the spread and not by the offset: float32 squares have a narrow range.
        sample = points[:: sample_stride(points.shape[0])]
        spread = unit_scale(shift_and_scale(sample, centre, 1.0, np.float64))
        scale = min(spread, unit_scale(points) * 2.0**50)
    coarse = shift_and_scale(points, centre, scale, np.float32)
    lists = descend(coarse, length, metric, pool.size, random_seed)
    del coarse
    if lists is None:
        return None
    found = Neighbors(lists[0].astype(np.int32), lists[1].astype(np.float64))
    if metric not in _SCALE_FREE:
        found.distances[:] /= scale
    return found


def _faulty_lists(found: Neighbors) -> NDArray:
    ordered = np.sort(found.indices, axis=1)
    is_short = ordered[:, 0] < 0
    repeats = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    overflows = ~np.isfinite(found.distances).all(axis=1)
    return np.flatnonzero(is_short | repeats | overflows)
