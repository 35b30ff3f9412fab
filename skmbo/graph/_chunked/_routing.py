"""Cover the points with overlapping cells, such that neighbours nearly always share one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray
from sklearn.cluster import KMeans

from skmbo._dask import compute
from skmbo._threads import blocks, thread_pool
from skmbo._warn import warn
from skmbo.graph._chunked._pairs import search_blocks
from skmbo.graph._chunked._points import ChunkedPoints
from skmbo.graph._exact import search_exactly
from skmbo.graph._metrics import prepare, shift_and_scale, typical_row, unit_scale
from skmbo.graph._neighbors import Neighbors, stack

_USUAL_OVERLAP, _MAX_OVERLAP = 3, 5
_SAMPLE_PER_CELL = 60
_N_PROBES = 300
_WANTED_RECALL, _POOR_RECALL = 0.98, 0.9
_MAX_CROWDING, _TOLL_ROUNDS = 1.4, 20
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Router:
    """Sends a row to the cells of its nearest centres. `tolls` add to the squared distances."""

    centres: NDArray
    tolls: NDArray
    origin: NDArray
    scale: float
    metric: str

    @classmethod
    def fit(cls, sample: NDArray, n_cells: int, metric: str, seed: int) -> Self:
        """Place centres by k-means on half of the sample, and even out the cells on the other."""
        origin = typical_row(sample)
        router = cls(np.empty(0), np.empty(0), origin, unit_scale(sample - origin), metric)
        rows = np.unique(router._coordinates(sample[::2]).astype(np.float32), axis=0)
        k_means = KMeans(min(n_cells, len(rows)), init="random", max_iter=15, n_init=1)
        centres = k_means.set_params(random_state=seed).fit(rows).cluster_centers_
        router = replace(router, centres=centres.astype(np.float64), tolls=np.zeros(len(centres)))
        router._raise_tolls(sample[1::2])
        return router

    def route(self, rows: NDArray, overlap: int) -> NDArray:
        """Return each row's cells, nearest first."""
        return self._nearest(rows, overlap).indices

    def _raise_tolls(self, sample: NDArray) -> None:
        """Turn rows away from crowded cells. In many dimensions a central one draws them all."""
        room = int(_MAX_CROWDING * _USUAL_OVERLAP * len(sample) / len(self.centres))
        for _ in range(_TOLL_ROUNDS if room < len(sample) else 0):
            nearest = self._nearest(sample, _USUAL_OVERLAP + 1)
            cells = nearest.indices[:, :-1]
            margins = nearest.distances[:, -1:] ** 2 - nearest.distances[:, :-1] ** 2
            crowded = np.flatnonzero(np.bincount(cells.ravel()) > 1.1 * room)
            if len(crowded) == 0:
                break
            for cell in crowded:
                self.tolls[cell] += np.sort(margins[cells == cell])[-room]

    def _nearest(self, rows: NDArray, count: int) -> Neighbors:
        with np.errstate(under="ignore"), thread_pool(1) as pool:
            lifted = np.c_[self.centres, np.sqrt(self.tolls)]
            found = [
                search_exactly(self._lifted(rows[block]), lifted, count, "euclidean", pool)
                for block in blocks(len(rows), _ROWS_AT_ONCE)
            ]
        return stack(found)

    def _lifted(self, rows: NDArray) -> NDArray:
        return np.c_[self._coordinates(rows), np.zeros(len(rows))]

    def _coordinates(self, rows: NDArray) -> NDArray:
        if self.metric == "correlation":
            return prepare(rows - rows.mean(axis=1, keepdims=True), "cosine")
        return shift_and_scale(rows, self.origin, self.scale, np.float64)


def plan_cells(points: ChunkedPoints, width: int, metric: str, seed: int) -> tuple[Router, NDArray]:
    """Return a router for cells about as large as a chunk, and each row's cells.

    Rows join as many cells as it takes for a sample's true neighbours to share one.
    """
    n_rows, rng = points.shape[0], np.random.default_rng(seed)
    n_cells = -(-_USUAL_OVERLAP * n_rows // max(points.sizes))
    n_sampled = min(max(_SAMPLE_PER_CELL * n_cells, 4000), n_rows // 8)
    sampled = np.sort(rng.choice(n_rows, n_sampled, replace=False))
    sample = points[sampled].gather()
    router = Router.fit(sample, n_cells, metric, seed)

    probes = rng.permutation(n_sampled)[:_N_PROBES]
    most, shared = min(_MAX_OVERLAP, len(router.centres)), delayed(router, traverse=False)
    truth, *routes = compute(
        search_blocks(delayed(sample[probes]), points, width, metric),
        *(delayed(Router.route)(shared, block, most) for block in points.blocks),
    )
    cells = np.concatenate(routes)
    meet = cells[sampled[probes], None, :, None] == cells[truth.indices[:, 1:], None, :]
    for overlap in range(1, most + 1):
        recall = meet[:, :, :overlap, :overlap].any(axis=(2, 3)).mean()
        if recall >= _WANTED_RECALL and overlap > 1:
            break
    if recall < _POOR_RECALL:
        warn(
            f"The search over chunks will find only about {recall:.0%} of the nearest neighbours. "
            "Use larger chunks, fewer features, or neighbors_algorithm='exact'."
        )
    return router, cells[:, :overlap]
