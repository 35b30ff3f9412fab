"""Search by cells, and then along the points' own neighbour lists.

Every distance that decides anything is measured exactly. So a query's answer depends on that query
alone, and the lists do not depend on the number of threads.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool, split_range
from skmbo.graph._index.cells.centres import route
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.cells.walk import link, walk
from skmbo.graph._index.screen import for_kernels, numbers
from skmbo.graph._index.tiles import from_squares, to_squares
from skmbo.graph._neighbors import (
    Neighbors,
    bounded_lists,
    empty_lists,
    put,
    take,
    without_self,
)

_MAX_BLOCK, _MIN_BLOCK = 32_768, 64  # queries for a thread; Python sees Ctrl-C between blocks
_BACK_PROBES = 4  # times the usual number, since no walk follows them
_MAX_WALKS = 4
_FEW_CHANGES = 0.15  # of the entries; after a walk that changed no more, another finds little


@dataclass(frozen=True)
class CellSearch:
    """Dense points that are prepared for `metric`, their cells, and any lists of their own."""

    points: NDArray
    metric: str
    cells: Cells
    indices: NDArray | None = None

    def nearest(self, queries: NDArray, n_neighbors: int, pool: Pool) -> Neighbors:
        """Find about each prepared query's nearest points."""
        queries = for_kernels(queries, self.points)
        routes = route(queries, self.cells.centres, self.cells.n_probes, pool)
        found, links = empty_lists(len(queries), n_neighbors), self._links

        def search(rows: NDArray) -> None:
            block, lists = for_kernels(queries[rows]), take(found, rows)
            self.scan(block, routes[rows], lists)
            if links is not None:
                walk(block, routes[rows], for_kernels(self.points), self.cells, links, lists)
            put(found, rows, lists)

        order = np.argsort(routes[:, 0])  # so that a block's queries share their cells
        _for_blocks(lambda block: search(order[block]), len(order), pool)
        return from_squares(found, self.cells.scale, self.metric)

    def scan(self, queries: NDArray, routes: NDArray, found: Neighbors) -> None:
        """Meet the cells of the routes. Where those hold too few points, meet all cells."""
        points, n_cells = for_kernels(self.points), len(self.cells.centres)
        self.cells.scan(queries, routes, points, found)
        short = np.flatnonzero((found.indices[:, -1] < 0) & (routes[:, 0] >= 0))
        if len(short):
            lists = empty_lists(len(short), found.indices.shape[1])
            everywhere = np.tile(np.arange(n_cells), (len(short), 1))
            self.cells.scan(for_kernels(queries[short]), everywhere, points, lists)
            put(found, short, lists)

    @cached_property
    def _links(self) -> NDArray | None:
        return None if self.indices is None else link(self.indices)


def search_own(search: CellSearch, routes: NDArray, n_neighbors: int, pool: Pool) -> Neighbors:
    """Find about each point's nearest other points. `routes` holds the cells that each meets."""
    # On a copy that is sorted by cell, neighbours lie side by side in memory.
    order = np.argsort(search.cells.homes, kind="stable")
    points, routes = for_kernels(_gather(search.points, order, pool)), routes[order]
    cells = replace(search.cells, homes=search.cells.homes[order])
    search = CellSearch(points, search.metric, cells)
    found = empty_lists(len(points), n_neighbors + 1)

    def scan(block: slice) -> None:
        search.scan(points[block], routes[block], take(found, block))

    _for_blocks(scan, len(points), pool)
    for _ in range(_MAX_WALKS):
        if _walk_all(points, routes, cells, found, pool) < _FEW_CHANGES:
            break
    result, former = empty_lists(len(points), n_neighbors), np.r_[order, -1]

    def unsort(block: slice) -> None:
        lists = without_self(take(found, block), numbers(block))
        lists = Neighbors(former[lists.indices], lists.distances)
        put(result, order[block], from_squares(lists, cells.scale, search.metric))

    _for_blocks(unsort, len(points), pool)
    return result


def offer_to_old(search: CellSearch, old: Neighbors, new: NDArray, pool: Pool) -> Neighbors:
    """Find the `new` points that are nearer to the first points than their `old` lists' last."""
    points, cells = for_kernels(search.points), search.cells
    routes = route(points[new], cells.centres, _BACK_PROBES * cells.n_probes, pool)
    limits = to_squares(old.distances[:, -1], cells.scale, search.metric)
    found = bounded_lists(limits, old.indices.shape[1])
    cells = replace(cells, homes=cells.homes[: len(limits)])

    def scan(share: int) -> None:
        own = np.where(routes % pool.size == share, routes, -1)  # no two threads share a list
        cells.scan_back(new.astype(np.int32), own, points, found)

    pool.map(scan, range(pool.size))
    return from_squares(found, cells.scale, search.metric)


def _walk_all(
    points: NDArray, routes: NDArray, cells: Cells, found: Neighbors, pool: Pool
) -> float:
    """Improve every point's list. Return the share of the entries that it replaced."""
    links = link(found.indices)

    def improve(block: slice) -> int:
        before = found.distances[block].copy()
        walk(points[block], routes[block], points, cells, links, take(found, block))
        return int(np.count_nonzero(before > found.distances[block, -1:]))

    return sum(_for_blocks(improve, len(points), pool)) / found.indices.size


def _gather(points: NDArray, order: NDArray, pool: Pool) -> NDArray:
    copy = np.empty(points.shape, points.dtype)
    _for_blocks(lambda block: points.take(order[block], 0, copy[block], "clip"), len(order), pool)
    return copy


def _for_blocks(function: Callable[[slice], object], n_rows: int, pool: Pool) -> list:
    n_rounds = 1 + n_rows // (pool.size * _MAX_BLOCK)
    n_blocks = min(n_rounds * pool.size, 1 + n_rows // _MIN_BLOCK)
    return pool.map(function, split_range(n_rows, n_blocks))
