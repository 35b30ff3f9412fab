"""Nearest-neighbour descent (Dong, Charikar and Li, 2011), by pynndescent."""

import threading
import warnings
from dataclasses import replace
from typing import Any, Self

import numba
import numpy as np
import scipy.sparse as sp

from skmbo._backends.arrays import sample_stride, shift_and_scale, typical_row, unit_scale
from skmbo._backends.base import Backend
from skmbo.graph._index.exact import ExactIndex, search_exactly
from skmbo.graph._neighbors import (
    DISCRETE,
    SHIFT_INVARIANT,
    Neighbors,
    base_metric,
    from_base,
    put,
    without_self,
)

_SCALE_FREE = {"braycurtis", "canberra", "correlation"}
_lock = threading.Lock()  # numba ends the process if two threads enter its pool


class DescentIndex(ExactIndex):
    """Dense or sparse points in memory, under any metric.

    Queries stay exact: pynndescent's own index neither pickles across versions nor serves two
    threads.
    """

    is_cheap = False
    why_on_cpu = "the search is approximate"

    def build(self, n_neighbors: int, random_seed: int, backend: Backend) -> Self:
        """Run the descent."""
        found = descend(self.points, n_neighbors + 1, self.metric, random_seed, backend)
        return replace(self, lists=without_self(found))


def descend(points: Any, length: int, metric: str, random_seed: int, backend: Backend) -> Neighbors:
    """List about each point's nearest points, itself among them. Mend faulty lists exactly."""
    if points.shape[0] <= length:
        return search_exactly(points, points, length, metric, backend)
    from pynndescent import NNDescent  # it is slow to import

    base = base_metric(metric)
    coarse, scale = _to_single_precision(points, base)
    n_jobs = min(backend.size, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Failed to correctly find")
        indices, distances = NNDescent(
            coarse, metric=base, n_neighbors=length, random_state=random_seed, n_jobs=n_jobs
        ).neighbor_graph
    distances = distances.astype(np.float64) / (1 if base in _SCALE_FREE else scale)
    found, ordered = Neighbors(indices.astype(np.int32), distances), np.sort(indices, axis=1)
    is_short, repeats = ordered[:, 0] < 0, (np.diff(ordered, axis=1) == 0).any(axis=1)
    faulty = np.flatnonzero(is_short | repeats | ~np.isfinite(distances).all(axis=1))
    put(found, faulty, search_exactly(points[faulty], points, length, base, backend))
    return Neighbors(found.indices, from_base(found.distances, metric))


def _to_single_precision(points: Any, metric: str) -> tuple[Any, float]:
    """Centre and scale first: in float32, pynndescent loses neighbours at large offsets."""
    centre = typical_row(points) if metric in SHIFT_INVARIANT else np.zeros(points.shape[1])
    scale = 1.0
    if metric not in DISCRETE:
        # Scale by the spread and not by the offset: float32 squares have a narrow range.
        sample = points[:: sample_stride(points.shape[0])]
        spread = unit_scale(shift_and_scale(sample, centre, 1.0, np.float64))
        scale = min(spread, unit_scale(points) * 2.0**50)
    coarse = shift_and_scale(points, centre, scale, np.float32)
    return sp.csr_matrix(coarse) if sp.issparse(coarse) else coarse, scale
