"""The indexes of rows that do not fit in memory, and are read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import shift_and_scale, typical_row, unit_scale
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._backends.threads import blocks
from skmbo._messages import warn
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._index.descent import descend
from skmbo.graph._index.exact import all_pairs_are_cheap, search_exactly, search_part
from skmbo.graph._index.ivf import (
    count_cells,
    draw_rows,
    in_tree_order,
    k_means,
    nearest_cells,
    place_centroids,
    probes_needed,
)
from skmbo.graph._index.selection import for_kernels, offer_listed
from skmbo.graph._neighbors import (
    Neighbors,
    Offers,
    base_metric,
    bounded_lists,
    empty_lists,
    from_squares,
    merge,
    renumber,
    stack_lists,
    take_offers,
    to_matrix,
    unit_rows,
    without_self,
)

_FEW_ROWS, _FEW_LISTS = 200, 32  # below these, cells would be too few to save any work
# The overlapping cells, in which the points meet each other
_USUAL_OVERLAP, _MAX_OVERLAP = 3, 8
_SAMPLE_PER_CELL, _MIN_SAMPLE, _N_TEST_QUERIES = 60, 4000, 1000
_WANTED_RECALL, _POOR_RECALL = 0.99, 0.9
_MAX_BLOCK = 3  # in usual cells
_ROUNDS, _MAX_SPLITS = 10, 5  # of k-means
_SPLIT_ABOVE, _DROP_BELOW = 3, 1 / 6  # in mean cluster sizes
_MAX_CROWDING, _PENALTY_ROUNDS = 1.4, 20
_FARTHEST = 1e6  # in typical spreads; an outlier must not drown the others' digits
# The cells that queries probe
_QUERY_RECALL = 0.98
_MAX_SHARE_PROBED = 1 / 16  # beyond it, matrix products with all points are as quick
_EARLY_SHARE = 1 / 16  # of the blocks; what they find spares the others most exact distances
_QUERIES_AT_ONCE, _ENTRIES_AT_ONCE = 2048, 2**20


class BlockIndex(NeighborIndex):
    """Exact search, in which each block of queries meets each block of points."""

    rows: Any
    kind = "exact"
    why_on_cpu = "X is not in memory"

    def build(self, n_neighbors: int, random_seed: int, backend: Backend) -> Self:
        """Merge the offers as they come."""
        found = empty_lists(self.rows.shape[0], n_neighbors)
        for wave in self.offers(n_neighbors, random_seed, backend):
            for _, offers in wave.stream():
                take_offers(found, offers)
                backend.on_done()
        return replace(self, lists=found)

    def offers(self, n_neighbors: int, random_seed: int, backend: Backend) -> Iterator[Any]:
        """Search for the points themselves, as many at a time as can be held."""
        numbers = range(self.rows.shape[0])
        for wave in self.rows.waves():
            yield self._query_exactly(wave, n_neighbors + 1).map(_as_offers, numbers)
            numbers = numbers[wave.shape[0] :]

    def query(self, queries: Any, backend: Backend, n_neighbors: int) -> Neighbors:
        """Treat the queries as one block."""
        return self.query_rows(Rows.of(queries), backend, n_neighbors).gather()

    def query_rows(self, queries: Rows, backend: Backend, n_neighbors: int) -> Rows:
        """Read the points once for all blocks."""
        return self._query_exactly(queries, n_neighbors)

    def to_arrays(self) -> dict[str, Any]:
        """Leave the lists out. An IVF index in memory would follow them, and answer otherwise."""
        return super().to_arrays() | {"lists": None}

    @property
    def is_suited(self) -> bool:
        """Leave rows in memory to the other indexes."""
        return not self.rows.in_memory

    @property
    def is_cheap(self) -> bool:
        """Judge by all pairs, since no tree spans the blocks."""
        return all_pairs_are_cheap(self.rows.shape, self.metric)

    def _query_exactly(self, queries: Rows, n_neighbors: int) -> Any:
        search = partial(_search_block, n_neighbors, self.metric)
        return self.rows.meet(queries, search, merge, range(self.rows.shape[0]))


@dataclass(frozen=True)
class BlockIVFIndex(BlockIndex):
    """The points meet each other in large, overlapping cells. Queries probe those of `IVFIndex`."""

    rows: Any
    centroids: Any = None
    assignments: Any = None
    n_probes: int = 0

    kind = "ivf"
    is_cheap = False

    def offers(self, n_neighbors: int, random_seed: int, backend: Backend) -> Iterator[Any]:
        """Put each point in as many cells as it takes for true neighbours to share one."""
        n_points = self.rows.shape[0]
        if _are_few(n_points, n_neighbors):
            return super().offers(n_neighbors, random_seed, backend)
        # Finding its cells costs a row as much as there are, so from millions of rows on they grow.
        cell_rows = max(self.rows.block_rows, 2 * math.isqrt(n_points), 8 * (n_neighbors + 1))
        n_cells = math.ceil(_USUAL_OVERLAP * n_points / cell_rows)
        size = min(max(_SAMPLE_PER_CELL * n_cells, _MIN_SAMPLE), n_points // 8)
        drawn, sample = draw_rows(self.rows, size, random_seed)
        cells = _EvenCells.fit(sample, n_cells, self.metric, backend)

        # With more overlap than the root of their number, cells would cost more than all pairs.
        most = min(_MAX_OVERLAP, math.ceil(math.sqrt(len(cells.centroids))))
        assign, tests = partial(cells.assign, count=most), slice(-_N_TEST_QUERIES, None)
        groups, truth = self._assign(assign, sample[tests], n_neighbors)
        groups = groups[:, : _choose_overlap(groups[drawn[tests]], groups[truth])].copy()

        search = partial(_search_cell, n_neighbors + 1, self.metric, random_seed)
        return self.rows.meet_within(groups, search, _merge_offers, _MAX_BLOCK * cell_rows)

    def for_queries(self, n_neighbors: int, random_seed: int, backend: Backend) -> NeighborIndex:
        """Sort the points into small cells. Where that would save little, queries are exact."""
        exact, n_points = BlockIndex(self.rows, self.metric, self.lists), self.rows.shape[0]
        if _are_few(n_points, n_neighbors) or base_metric(self.metric) != "euclidean":
            return exact
        if _MAX_SHARE_PROBED * count_cells(n_points) < 1:
            return exact
        centroids, tests = place_centroids(self.rows, random_seed, backend)
        assign = partial(nearest_cells, centroids=centroids, count=1, backend=SERIAL)
        cells, truth = self._assign(assign, tests, n_neighbors)
        most, cells = _MAX_SHARE_PROBED * len(centroids), cells[:, 0]
        probes = nearest_cells(tests, centroids, 1 + int(most), backend)
        # Even the smallest cells must fill a list: no second pass mends it.
        sizes = np.sort(np.bincount(cells, minlength=len(centroids)))
        least = int(np.searchsorted(sizes.cumsum(), n_neighbors)) + 1
        if (n_probes := max(probes_needed(probes, cells[truth], _QUERY_RECALL), least)) > most:
            return exact
        return replace(self, centroids=centroids, assignments=cells, n_probes=n_probes)

    def query_rows(self, queries: Rows, backend: Backend, n_neighbors: int) -> Rows:
        """Let the points pass by once. Each meets only the queries that probe its cell."""
        scale, n_early = unit_scale(self.centroids), 1 + int(_EARLY_SHARE * len(self.rows.blocks))
        queries = queries.apply(partial(_with_probes, self.centroids, self.n_probes), backend)
        by_row = self.assignments, range(self.rows.shape[0])
        probe = partial(_probe_block, n_neighbors, scale)
        found = self.rows.meet(queries, probe, merge, *by_row, n_early=n_early)
        return found.map(partial(from_squares, scale=scale, metric=self.metric))

    def _assign(self, assign: Callable, tests: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """Return each point's cells, and the true neighbours of some points, from one pass."""
        survey = partial(_survey_block, assign, tests, count + 1, self.metric)
        parts, truth = {}, empty_lists(len(tests), count + 1)
        for position, (cells, found) in self.rows.map(survey, range(self.rows.shape[0])).stream():
            parts[position], truth = cells, merge(truth, found)
        return np.concatenate([parts[k] for k in sorted(parts)]), truth.indices[:, 1:]


@dataclass(frozen=True)
class _EvenCells:
    """Cells of about equal size. A crowded one has a penalty on its squared distances."""

    metric: str
    origin: NDArray
    scale: float
    centroids: Any = None
    penalties: Any = None

    @classmethod
    def fit(cls, sample: NDArray, n_cells: int, metric: str, backend: Backend) -> Self:
        """Place the centroids on half of a shuffled sample, and even them out on the other."""
        origin = typical_row(sample)
        spreads = np.abs(sample[:: 1 + len(sample) // 1024] - origin).max(axis=1)
        scale = unit_scale(np.median(spreads[spreads > 0], keepdims=True)) if spreads.any() else 1
        cells = cls(metric, origin, scale)
        rows, others = cells._coordinates(sample[::2]), sample[1::2]
        centroids = _split_clusters(rows, max(1, len(rows) / n_cells), _MAX_SPLITS, backend)
        centroids = in_tree_order(np.unique(centroids, axis=0))  # so that a shuffle moves less
        cells = replace(cells, centroids=centroids, penalties=np.zeros(len(centroids)))

        # In many dimensions, a central cell would draw all rows.
        room = max(1, int(_MAX_CROWDING * _USUAL_OVERLAP * len(others) / len(centroids)))
        for _ in range(_PENALTY_ROUNDS if room < len(others) else 0):
            nearest = cells._nearest(others, _USUAL_OVERLAP + 1, backend)
            joined = nearest.indices[:, :-1]
            margins = nearest.distances[:, -1:] ** 2 - nearest.distances[:, :-1] ** 2
            if not len(crowded := np.flatnonzero(np.bincount(joined.ravel()) > 1.1 * room)):
                break
            for cell in crowded:
                cells.penalties[cell] += np.sort(margins[joined == cell])[-room]
        return cells

    def assign(self, rows: NDArray, count: int) -> NDArray:
        """Return each row's cells, nearest first."""
        return self._nearest(rows, count, SERIAL).indices

    def _nearest(self, rows: NDArray, count: int, backend: Backend) -> Neighbors:
        lifted, found = np.c_[self.centroids, np.sqrt(self.penalties)], []
        for cut in blocks(len(rows), 1 + _ENTRIES_AT_ONCE // rows.shape[1]):
            queries = np.pad(self._coordinates(rows[cut]), [(0, 0), (0, 1)])
            found.append(search_part(queries, lifted, count, "euclidean", backend))
        return stack_lists(found)

    def _coordinates(self, rows: NDArray) -> NDArray:
        if self.metric == "correlation":
            return unit_rows(rows - rows.mean(axis=1, keepdims=True, dtype=np.float64))
        with np.errstate(over="ignore"):
            coordinates = shift_and_scale(rows, self.origin, self.scale, np.float64)
        return np.clip(coordinates, -_FARTHEST, _FARTHEST, out=coordinates)


def _split_clusters(rows: NDArray, mean_size: float, n_splits: int, backend: Backend) -> NDArray:
    """Run k-means, and again in each large cluster: heavy tails draw centroids from the core."""
    centroids, clusters = k_means(rows, round(len(rows) / mean_size), _ROUNDS, backend)
    sizes = np.bincount(clusters) / mean_size
    is_large = (sizes > _SPLIT_ABOVE) & (n_splits > 0)
    inner = (
        _split_clusters(rows[clusters == cluster], mean_size, n_splits - 1, backend)
        for cluster in np.flatnonzero(is_large)
    )
    return np.concatenate([centroids[~is_large & (sizes > _DROP_BELOW)], *inner])


def _choose_overlap(of_tests: NDArray, of_neighbors: NDArray) -> int:
    meet = of_tests[:, None, :, None] == of_neighbors[:, :, None, :]
    for overlap in range(1, of_tests.shape[1] + 1):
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


def _are_few(n_points: int, n_neighbors: int) -> bool:
    return n_points < max(_FEW_ROWS, _FEW_LISTS * n_neighbors)


def _search_block(
    width: int, metric: str, queries: Any, points: NDArray, numbers: range, _: None = None
) -> Neighbors:
    return renumber(search_exactly(queries, points, width, metric, SERIAL), numbers)


def _survey_block(
    assign: Callable, tests: NDArray, width: int, metric: str, points: NDArray, numbers: range
) -> tuple[NDArray, Neighbors]:
    return assign(points), renumber(search_part(tests, points, width, metric, SERIAL), numbers)


def _search_cell(width: int, metric: str, random_seed: int, block: tuple, other: tuple) -> Offers:
    (queries, rows), (points, numbers) = block, other
    is_cheap = base_metric(metric) == "euclidean" or all_pairs_are_cheap(points.shape, metric)
    if is_cheap or queries is not points:
        found = search_part(queries, points, width, metric, SERIAL)
    else:
        found = descend(points, width, metric, random_seed, SERIAL)
    return _as_offers(renumber(found, numbers), rows)


def _as_offers(found: Neighbors, rows: NDArray | range) -> Offers:
    found = without_self(found, rows := np.asarray(rows, np.int32))
    return Offers(rows, found.indices, found.distances)


def _merge_offers(*parts: Offers) -> Offers:
    merged = merge(*(Neighbors(*part[1:]) for part in parts))
    return Offers(parts[0].rows, merged.indices, merged.distances)


def _with_probes(centroids: NDArray, count: int, queries: Any, backend: Backend) -> tuple:
    return queries, nearest_cells(queries, centroids, count, backend)


def _probe_block(
    width: int,
    scale: float,
    asked: tuple[Any, NDArray],
    points: NDArray,
    cells: NDArray,
    numbers: range,
    early: Neighbors | None,
) -> Neighbors:
    """Measure pair by pair, since a block holds too few points of a cell for a matrix product."""
    queries, probes, points = for_kernels(asked[0], points), asked[1], for_kernels(points)
    limits = np.full(len(queries), np.inf) if early is None else early.distances[:, -1]
    found, n_cells = bounded_lists(limits, width), 1 + max(probes.max(initial=0), cells.max())
    members = np.argsort(cells).astype(np.int32)
    for block in blocks(len(queries), _QUERIES_AT_ONCE):
        visits = to_matrix(Neighbors(probes[block], probes[block]), probes[block] >= 0, n_cells)
        pairs = sp.csr_array(visits.T)[cells[members]]
        rows = (block.start + pairs.indices).astype(np.int32)
        listed = np.repeat(members, np.diff(pairs.indptr))[:, None]
        offer_listed(queries, rows, points, scale, listed, found.indices, found.distances)
    return renumber(found, numbers)
