"""The exact search on a device: it rules points out, and the CPU's kernel measures the rest.

So the lists are those of the CPU's own search, whatever the device rounds.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool, blocks
from skmbo.graph._index.device.precision import DOUBLE, HALF, Precision
from skmbo.graph._index.device.screen import Candidates, Centring, Screen
from skmbo.graph._index.screen import for_kernels
from skmbo.graph._index.selection import offer_listed
from skmbo.graph._neighbors import Neighbors, empty_lists, put

if TYPE_CHECKING:
    from skmbo._runtime.device import Device

_logger = logging.getLogger("skmbo")

_FEW_QUERIES = 4  # these do not repay a second copy of the points


@dataclass(frozen=True)
class DeviceSearch:
    """Dense points under a Euclidean metric. Its lists hold squared distances, times `scale`².

    The screen in half precision stays on the device for the next queries, if it is all of a piece.
    """

    points: NDArray
    metric: str
    scale: float
    _kept: dict[Any, Screen] = field(default_factory=dict)

    def nearest(
        self, queries: NDArray, n_neighbors: int, device: "Device", pool: Pool
    ) -> tuple[Neighbors, NDArray]:
        """Screen in half precision, and then in double for the queries that it did not settle.

        Return the lists, and the numbers of the queries that are left for the host to search.
        """
        if queries is self.points:
            device.keep(queries)
        found = empty_lists(len(queries), n_neighbors)
        lists = _Lists(self, queries, for_kernels(queries, self.points), found, device, pool)
        unsettled = lists.fill(np.arange(len(queries)), self._screens(HALF, device))
        if len(unsettled) > _FEW_QUERIES:
            _logger.debug("%d of %d rows need double precision.", len(unsettled), len(queries))
            put(found, unsettled, empty_lists(len(unsettled), n_neighbors))
            unsettled = lists.fill(unsettled, self._screens(DOUBLE, device))
        return found, unsettled

    @cached_property
    def _centring(self) -> Centring:
        return Centring.of(self.points, self.metric)

    def _screens(self, precision: Precision, device: "Device") -> Iterator[Screen]:
        """Yield screens that cover the points, each made when the last one has served."""
        if (key := (precision, device.place)) in self._kept:
            yield self._kept[key]
            return
        runs = blocks(len(self.points), Screen.capacity(precision, self.points.shape[1], device))
        for rows in runs:
            with device.working():
                screen = Screen.cut(self.points, rows, precision, self._centring, device)
            if precision is HALF and len(runs) == 1:
                self._kept[key] = screen
            yield screen


@dataclass(frozen=True)
class _Lists:
    """The lists of one call's queries, while they are filled."""

    search: DeviceSearch
    queries: NDArray
    queries_for_kernel: NDArray
    found: Neighbors
    device: "Device"
    pool: Pool

    def fill(self, rows: NDArray, screens: Iterator[Screen]) -> NDArray:
        """Offer all points to these rows. Return those of them whose lists cannot be trusted."""
        is_open, radii = np.ones(len(rows), bool), np.full(len(self.queries), np.inf)
        for screen in screens:
            # Only this thread uses the device: each that did would get its own workspace there.
            self.pool.consume(self._measure, self._sift(screen, rows[is_open], radii))
            is_open = ~np.isnan(radii[rows])
            if not is_open.any():
                break
        # The bounds rest on how a device adds. If it breaks one, none of them is believed.
        if (self._radii(rows) > radii[rows]).any():
            return rows
        return rows[~is_open]

    def _sift(self, screen: Screen, rows: NDArray, radii: NDArray) -> Iterator[Candidates]:
        """Yield the pairs of each block of these rows. Note the rows' bounds, or NaN if crowded."""
        n_neighbors = self.found.indices.shape[1]
        for cut in blocks(len(rows), screen.queries_at_once(n_neighbors, self.device)):
            block = rows[cut]
            with self.device.working():
                queries = self.device.read(self.queries, block)
                candidates = screen.sift(queries, n_neighbors, self._radii(block))
            radii[block] = np.where(candidates.is_crowded, np.nan, candidates.radii)
            yield replace(candidates, queries=block.astype(np.int32)[candidates.queries])

    def _measure(self, pairs: Candidates) -> None:
        search, found = self.search, self.found
        queries, owners = self.queries_for_kernel, pairs.queries
        points, listed = for_kernels(search.points), pairs.points[:, None].copy()
        offer_listed(queries, owners, points, search.scale, listed, found.indices, found.distances)

    def _radii(self, rows: NDArray) -> NDArray:
        with np.errstate(over="ignore"):
            return np.sqrt(self.found.distances[rows, -1]) / self.search.scale
