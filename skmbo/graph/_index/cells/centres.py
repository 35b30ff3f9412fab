"""Place the centres of the cells, and tell how many cells a row must probe."""

import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, ward
from scipy.spatial.distance import pdist

from skmbo._runtime.threads import Pool
from skmbo.graph._index.tiles import search_exactly
from skmbo.graph._metrics import unit_scale

N_SCOUTS = 128  # the last points of the sample, whose true neighbours are looked up
_SAMPLE_PER_CELL = 24
_ROWS_PER_CELL = 256  # fewer would slow the matrix products down
_ROUNDS = 3


def count_cells(n_points: int) -> int:
    """Return the number of cells. On many points they grow, or the centres would cost the most."""
    return math.ceil(min(n_points / _ROWS_PER_CELL, 2.5 * math.sqrt(n_points)))


def draw_sample(candidates: NDArray, n_cells: int, random_seed: int) -> NDArray:
    """Return the numbers of enough points to place the centres by, in a random order."""
    size = min(_SAMPLE_PER_CELL * n_cells + N_SCOUTS, len(candidates))
    return np.random.default_rng(random_seed).choice(candidates, size, replace=False)


def place_centres(sample: NDArray, n_cells: int, pool: Pool) -> NDArray:
    """Run a few rounds of k-means from the first rows of a shuffled sample.

    Near centres get near numbers. scikit-learn's KMeans would give other centres on other numbers
    of threads, and lose the rows that lie far from the mean to rounding.
    """
    sample = sample[: _SAMPLE_PER_CELL * n_cells]
    centres, rows = sample[:n_cells], np.arange(len(sample))
    for _ in range(_ROUNDS):
        homes = route(sample, centres, 1, pool)[:, 0]
        _, homes, sizes = np.unique(homes, return_inverse=True, return_counts=True)
        means = sp.csr_array((1 / sizes[homes], (homes, rows))) @ sample
        centres = means.astype(sample.dtype)
    if len(centres) == 1:
        return centres
    return centres[leaves_list(ward(pdist(centres * np.float64(unit_scale(centres)))))]


def route(rows: NDArray, centres: NDArray, count: int, pool: Pool) -> NDArray:
    """Return the `count` nearest cells of each row, nearest first."""
    return search_exactly(rows, centres, count, "euclidean", pool).indices


def probes_needed(routes: NDArray, homes_of_neighbors: NDArray, share: float) -> int:
    """Return how many of the scouts' `routes` it takes to meet a `share` of their neighbours."""
    is_met = homes_of_neighbors[:, :, None] == routes[:, None, :]
    met = np.cumsum(is_met.mean(axis=(0, 1)))
    return min(int(np.searchsorted(met, share)) + 1, routes.shape[1])
