"""Divide the space of a sample into cells of about equal weight."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, ward
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from skmbo._runtime.native_threads import one_native_thread
from skmbo._runtime.threads import blocks, thread_pool
from skmbo.graph._index.tiles import search_exactly
from skmbo.graph._metrics import prepare, shift_and_scale, typical_row, unit_scale
from skmbo.graph._neighbors import Neighbors, stack

USUAL_OVERLAP = 3
_SPLIT_ABOVE, _DROP_BELOW, _MAX_SPLITS = 3, 1 / 6, 5  # the first two, in mean cluster sizes
_MAX_CROWDING, _TOLL_ROUNDS = 1.4, 20
_FARTHEST = 1e6  # in typical spreads; an outlier must not drown the others' digits
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class CellMap:
    """Sends a row to the cells of its nearest centres. `tolls` add to the squared distances.

    Near cells have near numbers, so that a row's cells tend to lie in one range.
    """

    centres: NDArray
    tolls: NDArray
    origin: NDArray
    scale: float
    metric: str

    @classmethod
    def fit(cls, sample: NDArray, n_cells: int, metric: str, random_seed: int) -> Self:
        """Place about `n_cells` centres on half of the sample, and even them out on the other."""
        origin = typical_row(sample)
        spreads = np.abs(sample[:: 1 + len(sample) // 1024] - origin).max(axis=1)
        scale = unit_scale(np.median(spreads[spreads > 0], keepdims=True)) if spreads.any() else 1
        cell_map = cls(np.empty(0), np.empty(0), origin, scale, metric)
        rows = cell_map._coordinates(sample[::2])
        # One thread, since the order of k-means' sums would otherwise vary from run to run.
        with one_native_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # repeated rows
            centres = _place_centres(rows, max(1, len(rows) / n_cells), random_seed, _MAX_SPLITS)
        centres = np.unique(centres, axis=0)
        if len(centres) > 1:
            centres = centres[leaves_list(ward(pdist(centres)))]
        cell_map = replace(cell_map, centres=centres, tolls=np.zeros(len(centres)))
        cell_map.raise_tolls(sample[1::2])
        return cell_map

    def route(self, rows: NDArray, overlap: int) -> NDArray:
        """Return each row's cells, nearest first."""
        return self._nearest(rows, overlap).indices

    def raise_tolls(self, sample: NDArray) -> None:
        """Turn rows away from crowded cells. In many dimensions a central one draws them all."""
        room = max(1, int(_MAX_CROWDING * USUAL_OVERLAP * len(sample) / len(self.centres)))
        for _ in range(_TOLL_ROUNDS if room < len(sample) else 0):
            nearest = self._nearest(sample, USUAL_OVERLAP + 1)
            cells = nearest.indices[:, :-1]
            margins = nearest.distances[:, -1:] ** 2 - nearest.distances[:, :-1] ** 2
            crowded = np.flatnonzero(np.bincount(cells.ravel()) > 1.1 * room)
            if len(crowded) == 0:
                break
            for cell in crowded:
                self.tolls[cell] += np.sort(margins[cells == cell])[-room]

    def _nearest(self, rows: NDArray, count: int) -> Neighbors:
        with thread_pool(1) as pool:
            lifted = np.c_[self.centres, np.sqrt(self.tolls)]
            found = [
                search_exactly(self._lifted(rows[block]), lifted, count, "euclidean", pool)
                for block in blocks(len(rows), 1 + _ENTRIES_AT_ONCE // rows.shape[1])
            ]
        return stack(found)

    def _lifted(self, rows: NDArray) -> NDArray:
        return np.c_[self._coordinates(rows), np.zeros(len(rows))]

    def _coordinates(self, rows: NDArray) -> NDArray:
        if self.metric == "correlation":
            return prepare(rows - rows.mean(axis=1, keepdims=True, dtype=np.float64), "cosine")
        with np.errstate(over="ignore"):
            coordinates = shift_and_scale(rows, self.origin, self.scale, np.float64)
        return np.clip(coordinates, -_FARTHEST, _FARTHEST, out=coordinates)


def _place_centres(rows: NDArray, mean_size: float, random_seed: int, n_splits: int) -> NDArray:
    """Run k-means, and again in each large cluster: heavy tails draw its centres from the core."""
    k_means = KMeans(round(len(rows) / mean_size), init="random", max_iter=10, n_init=1)
    labels = k_means.set_params(random_state=random_seed).fit_predict(rows)
    sizes = np.bincount(labels, minlength=k_means.n_clusters) / mean_size
    large = (sizes > _SPLIT_ABOVE) & (n_splits > 0)
    inner = (
        _place_centres(rows[labels == cluster], mean_size, random_seed, n_splits - 1)
        for cluster in np.flatnonzero(large)
    )
    return np.concatenate([k_means.cluster_centers_[~large & (sizes > _DROP_BELOW)], *inner])
