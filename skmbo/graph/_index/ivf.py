"""An inverted file (IVF; Sivic and Zisserman, 2003), refined along the points' own lists.

k-means sorts the points into cells, and a query probes the nearest few. It then explores the
neighbours of its neighbours (Tang et al., 2016). Every distance that decides anything is measured
exactly, so a list depends neither on the other queries nor on the number of threads.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, ward
from scipy.spatial.distance import pdist

from skmbo._backends.arrays import unit_scale
from skmbo._backends.base import Backend, Rows
from skmbo._backends.threads import Pool, blocks, kernel, split_range
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._index.exact import search_part
from skmbo.graph._index.selection import Tile, for_kernels, numbers, offer_listed
from skmbo.graph._neighbors import (
    Neighbors,
    absorb,
    bounded_lists,
    empty_lists,
    from_squares,
    put,
    stack_lists,
    take,
    to_squares,
    without_self,
)

_ROWS_PER_CELL = 256  # fewer would slow the matrix products down
_SAMPLE_PER_CELL, _ROUNDS = 24, 3  # of k-means
_N_TEST_QUERIES = 128  # points whose true neighbours tell how many cells to probe
# The share of the true neighbours that is left to the exploring, which finds less on short lists.
_MAX_LEFT, _LEFT_PER_NEIGHBOR = 0.1, 0.1 / 15
_MIN_PROBES, _MAX_PROBES = 3, 32  # cells that met no others would cut the graph apart
_BACK_PROBES = 4  # times the usual number, from added points to old ones; no exploring follows
_MAX_CROWDING = 1.5  # of the cells, as rows are added
_MAX_EXPLORINGS, _FEW_CHANGES = 4, 0.15  # after one that changed fewer entries, more find little
_MAX_FORWARD_LINKS = 16
_MAX_BLOCK, _MIN_BLOCK = 32_768, 64  # queries for a thread; Python sees Ctrl-C between blocks
_QUERIES_PER_TILE, _POINTS_PER_TILE, _CANDIDATES_AT_ONCE = 512, 1024, 2**18


@dataclass(frozen=True)
class IVFIndex(NeighborIndex):
    """Dense points in memory, under a Euclidean metric.

    Attributes
    ----------
    centroids : ndarray of shape (n_cells, n_features)
        Near cells have near numbers.
    assignments : ndarray of shape (n_points,)
        The cell whose centroid is nearest to each point.
    n_probes : int
        How many cells a query probes.
    """

    centroids: Any = None
    assignments: Any = None
    n_probes: int = 0

    kind = "ivf"

    def build(self, n_neighbors: int, random_seed: int, backend: Backend) -> Self:
        """Place the cells, let a few points show how many to probe, and search."""
        points = self.points
        centroids, tests = place_centroids(self.rows, random_seed, backend)
        truth = search_part(tests, points, n_neighbors + 1, self.metric, backend).indices[:, 1:]
        cells = nearest_cells(points[truth.ravel()], centroids, 1, backend).reshape(truth.shape)
        probes = nearest_cells(tests, centroids, min(_MAX_PROBES, len(centroids)), backend)
        recall = 1 - min(_LEFT_PER_NEIGHBOR * n_neighbors, _MAX_LEFT)
        n_probes = max(probes_needed(probes, cells, recall), _MIN_PROBES)

        probes = nearest_cells(points, centroids, n_probes, backend)
        index = replace(
            self, centroids=centroids, assignments=probes[:, 0].copy(), n_probes=n_probes
        )
        return replace(index, lists=index._search_own(probes, n_neighbors, backend))

    def query(self, queries: Any, backend: Backend, n_neighbors: int) -> Neighbors:
        """Probe the nearest cells, and explore from what they hold."""
        queries = for_kernels(queries, self.points)
        probes = nearest_cells(queries, self.centroids, self.n_probes, backend)
        found, links = empty_lists(len(queries), n_neighbors), self._links

        def search(rows: NDArray) -> None:
            block, lists = for_kernels(queries[rows]), take(found, rows)
            self._probe(block, probes[rows], lists)
            if links is not None:
                self._explore(block, probes[rows], links, lists)
            put(found, rows, lists)

        order = np.argsort(probes[:, 0])  # so that a block's queries share their cells
        _for_blocks(lambda block: search(order[block]), len(order), backend)
        return from_squares(found, self._scale, self.metric)

    def extend(self, old: NeighborIndex, backend: Backend) -> Self | None:
        """Put the new points in the old cells, unless those would be crowded."""
        if not isinstance(old, IVFIndex) or old.lists is None:
            return None
        points, length = self.points, old.lists.indices.shape[1]
        if count_cells(len(points)) > _MAX_CROWDING * len(old.centroids):
            return None
        new = np.arange(old.rows.shape[0], len(points), dtype=np.int32)
        probes = nearest_cells(points[new], old.centroids, _BACK_PROBES * old.n_probes, backend)
        lists = stack_lists([old.lists, empty_lists(len(new), length)])
        absorb(lists, old._offer_to_all(for_kernels(points), new, probes, backend))
        grown = {"centroids": old.centroids, "assignments": np.r_[old.assignments, probes[:, 0]]}
        for _ in range(2):  # the second time, the new points' lists can be followed too
            index = replace(self, lists=lists, n_probes=old.n_probes, **grown)
            put(lists, new, without_self(index.query(points[new], backend, length + 1), new))
        return replace(index)  # without the links that it has cached

    @property
    def regions(self) -> NDArray:
        """Return the cells."""
        return self.assignments

    @cached_property
    def _scale(self) -> float:
        """Return what points are multiplied by, so that their squared distances are in range."""
        return unit_scale(self.centroids)

    @cached_property
    def _members(self) -> dict[int, NDArray]:
        return _positions(self.assignments)

    @cached_property
    def _links(self) -> NDArray | None:
        return None if self.lists is None else _links_of(self.lists.indices)

    def _search_own(self, probes: NDArray, n_neighbors: int, pool: Pool) -> Neighbors:
        # On a copy that is sorted by cell, neighbours lie side by side in memory.
        order, source = np.argsort(self.assignments, kind="stable"), self.points
        copy, probes, n_points = np.empty_like(source), probes[order], len(order)
        _for_blocks(lambda cut: source.take(order[cut], 0, copy[cut], "clip"), n_points, pool)
        by_cell = replace(self, rows=Rows.of(copy), assignments=self.assignments[order])
        points, found = for_kernels(copy), empty_lists(n_points, n_neighbors + 1)
        _for_blocks(
            lambda cut: by_cell._probe(points[cut], probes[cut], take(found, cut)), n_points, pool
        )

        def improve(links: NDArray, cut: slice) -> int:
            before = found.distances[cut].copy()
            by_cell._explore(points[cut], probes[cut], links, take(found, cut))
            return int(np.count_nonzero(before > found.distances[cut, -1:]))

        for _ in range(_MAX_EXPLORINGS):
            changes = _for_blocks(partial(improve, _links_of(found.indices)), n_points, pool)
            if sum(changes) < _FEW_CHANGES * found.indices.size:
                break
        result, former = empty_lists(n_points, n_neighbors), np.r_[order, -1]

        def unsort(cut: slice) -> None:
            lists = without_self(take(found, cut), numbers(cut))
            lists = Neighbors(former[lists.indices], lists.distances)
            put(result, order[cut], from_squares(lists, self._scale, self.metric))

        _for_blocks(unsort, n_points, pool)
        return result

    def _probe(self, queries: NDArray, probes: NDArray, found: Neighbors) -> None:
        """Offer to each query the points of its cells. Where those are too few, offer all."""
        points = for_kernels(self.points)
        # The nearest cell comes first: after it, the lists let few points pass.
        for cell, rows in [*self._visitors(probes[:, :1]), *self._visitors(probes[:, 1:])]:
            self._meet(queries, rows, points, self._members[cell], cell, found)
        if len(short := np.flatnonzero(found.indices[:, -1] < 0).astype(np.int32)):
            put(found, short, empty_lists(len(short), found.indices.shape[1]))
            for cell, members in self._members.items():
                self._meet(queries, short, points, members, cell, found)

    def _offer_to_all(
        self, points: NDArray, new: NDArray, probes: NDArray, pool: Pool
    ) -> Neighbors:
        """Find the `new` of the points that are nearer to this index's own than their last."""
        assert self.lists is not None
        limits = to_squares(self.lists.distances[:, -1], self._scale, self.metric)
        found = bounded_lists(limits, self.lists.indices.shape[1])

        def offer(share: int) -> None:
            own = np.where(probes % pool.size == share, probes, -1)  # no two threads share a list
            for cell, visitors in self._visitors(own):
                self._meet(points, self._members[cell], points, new[visitors], cell, found)

        pool.map(offer, range(pool.size))
        return from_squares(found, self._scale, self.metric)

    def _visitors(self, probes: NDArray) -> Iterator[tuple[int, NDArray]]:
        """Yield each cell that has members, with the rows of `probes` that name it."""
        for cell, positions in _positions(probes.ravel()).items():
            if cell in self._members:
                yield cell, positions // probes.shape[1]

    def _meet(
        self,
        queries: NDArray,
        rows: NDArray,
        points: NDArray,
        offered: NDArray,
        cell: int,
        found: Neighbors,
    ) -> None:
        centre = self.centroids[cell].astype(np.float64)
        for part in blocks(len(offered), _POINTS_PER_TILE):
            tile = Tile.cut(points, offered[part], centre, self._scale)
            for block in blocks(len(rows), _QUERIES_PER_TILE):
                Tile.cut(queries, rows[block], centre, self._scale).meet(tile, found)

    def _explore(self, queries: NDArray, probes: NDArray, links: NDArray, found: Neighbors) -> None:
        """Follow the links of each list's entries out of the probed cells, until none is nearer."""
        points, cells = for_kernels(self.points), for_kernels(self.assignments)
        n_candidates = found.indices.shape[1] * links.shape[1]
        # A spare last place takes the marks of −1.
        marks = np.zeros(len(points) + 1, bool), np.zeros(len(self.centroids) + 1, bool)
        indices, followed = found.indices, np.full_like(found.indices, -1)
        for block in blocks(len(queries), 1 + _CANDIDATES_AT_ONCE // n_candidates):
            rows = numbers(block)
            while len(rows):
                listed = np.empty((len(rows), n_candidates + 1), np.int32)
                _list_unseen(rows, indices, followed, links, cells, probes, *marks, listed)
                offer_listed(queries, rows, points, self._scale, listed, indices, found.distances)
                rows = rows[(indices[rows] != followed[rows]).any(axis=1)]


def count_cells(n_points: int) -> int:
    """Return the number of cells. On many points they grow, or the centroids would cost most."""
    return math.ceil(min(n_points / _ROWS_PER_CELL, 2.5 * math.sqrt(n_points)))


def place_centroids(rows: Rows, random_seed: int, backend: Backend) -> tuple[NDArray, NDArray]:
    """Run k-means on a sample. Return its centroids, and some more points as test queries."""
    n_points, n_cells = rows.shape[0], count_cells(rows.shape[0])
    size = min(_SAMPLE_PER_CELL * n_cells + _N_TEST_QUERIES, n_points)
    _, sample = draw_rows(rows, size, random_seed)
    centroids, _ = k_means(sample[: _SAMPLE_PER_CELL * n_cells], n_cells, _ROUNDS, backend)
    return in_tree_order(centroids), sample[-_N_TEST_QUERIES:]


def draw_rows(rows: Rows, size: int, random_seed: int) -> tuple[NDArray, NDArray]:
    """Return the numbers of some rows in random order, and those rows."""
    drawn = np.random.default_rng(random_seed).choice(rows.shape[0], size, replace=False)
    return drawn, rows.select(np.sort(drawn)).gather()[drawn.argsort().argsort()]


def k_means(rows: NDArray, k: int, n_rounds: int, backend: Backend) -> tuple[NDArray, NDArray]:
    """Run Lloyd's algorithm from the first k rows. Return the centroids, and each row's cluster.

    scikit-learn's KMeans would give other centroids on other numbers of threads, and lose the rows
    that lie far from the mean to rounding.
    """
    centroids = rows[:k]
    for _ in range(n_rounds):
        nearest = nearest_cells(rows, centroids, 1, backend)[:, 0]
        _, clusters, sizes = np.unique(nearest, return_inverse=True, return_counts=True)
        means = sp.csr_array((1 / sizes[clusters], (clusters, np.arange(len(rows))))) @ rows
        centroids = means.astype(rows.dtype)
    return centroids, clusters


def in_tree_order(centroids: NDArray) -> NDArray:
    """Give near centroids near numbers, by Ward's clustering."""
    if len(centroids) == 1:
        return centroids
    return centroids[leaves_list(ward(pdist(centroids * np.float64(unit_scale(centroids)))))]


def nearest_cells(rows: NDArray, centroids: NDArray, count: int, backend: Backend) -> NDArray:
    """Return the `count` nearest cells of each row, nearest first."""
    return search_part(rows, centroids, count, "euclidean", backend).indices


def probes_needed(probes: NDArray, cells_of_neighbors: NDArray, recall: float) -> int:
    """Return how many of the test queries' `probes` hold that share of their true neighbours."""
    is_met = cells_of_neighbors[:, :, None] == probes[:, None, :]
    met = np.cumsum(is_met.mean(axis=(0, 1)))
    return min(int(np.searchsorted(met, recall)) + 1, probes.shape[1])


def _positions(cells: NDArray) -> dict[int, NDArray]:
    """Return the rising positions at which each cell is named."""
    order = np.argsort(cells, kind="stable").astype(np.int32)
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return dict(zip(cells[order[starts]].tolist(), np.split(order, starts)[1:], strict=True))


def _for_blocks(function: Callable[[slice], object], n_rows: int, pool: Pool) -> list:
    n_rounds = 1 + n_rows // (pool.size * _MAX_BLOCK)
    n_blocks = min(n_rounds * pool.size, 1 + n_rows // _MIN_BLOCK)
    return pool.map(function, split_range(n_rows, n_blocks))


def _links_of(indices: NDArray) -> NDArray:
    """Return each point's first neighbours, and then as many of the points that list it so."""
    indices = np.array(indices[:, :_MAX_FORWARD_LINKS], np.int32, order="C")
    links = np.full((len(indices), 2 * indices.shape[1]), -1, np.int32)
    _link(indices, links, np.zeros(len(indices), np.int32))
    return links


@kernel
def _link(indices: NDArray, links: NDArray, counts: NDArray) -> None:
    n_points, width = indices.shape
    for point in range(n_points):
        for slot in range(width):
            if indices[point, slot] >= 0:
                links[point, counts[point]] = indices[point, slot]
                counts[point] += 1
    # Slot by slot, so that a point which many list keeps those that it matters most to.
    for slot in range(width):
        for point in range(n_points):
            other = indices[point, slot]
            if other >= 0 and counts[other] < 2 * width:
                is_new = True
                for position in range(width):
                    is_new &= links[other, position] != point
                if is_new:
                    links[other, counts[other]] = point
                    counts[other] += 1


@kernel
def _list_unseen(
    rows: NDArray,
    indices: NDArray,
    followed: NDArray,
    links: NDArray,
    assignments: NDArray,
    probes: NDArray,
    is_seen: NDArray,
    is_probed: NDArray,
    listed: NDArray,
) -> None:
    """List the links of the entries that are not yet `followed`, each once, and end with −1."""
    width = indices.shape[1]
    for position in range(len(rows)):
        row, count = rows[position], 0
        for slot in range(probes.shape[1]):
            is_probed[probes[row, slot]] = True
        for slot in range(width):
            is_seen[indices[row, slot]] = True
        for slot in range(width):
            entry = indices[row, slot]
            is_fresh = entry >= 0
            for other in range(width):
                is_fresh &= followed[row, other] != entry
            for column in range(links.shape[1] if is_fresh else 0):
                point = links[entry, column]
                if point < 0:
                    break
                is_wanted = not (is_seen[point] | is_probed[assignments[point]])
                listed[position, count] = point
                is_seen[point] |= is_wanted
                count += is_wanted
        listed[position, count] = -1
        for slot in range(count):
            is_seen[listed[position, slot]] = False
        for slot in range(width):
            is_seen[indices[row, slot]] = False
            followed[row, slot] = indices[row, slot]
        for slot in range(probes.shape[1]):
            is_probed[probes[row, slot]] = False
