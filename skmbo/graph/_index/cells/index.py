"""The index that searches dense rows in memory by cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._index.cells.centres import (
    N_SCOUTS,
    count_cells,
    draw_sample,
    place_centres,
    probes_needed,
    route,
)
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.cells.search import CellSearch, offer_to_old, search_own
from skmbo.graph._index.exact import ExactIndex, Search
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.tiles import ExactSearch
from skmbo.graph._metrics import base_metric
from skmbo.graph._neighbors import Neighbors, absorb, empty_lists, put, stack, without_self

# The share of the true neighbours that is left to the walk, which finds less on short lists.
_MAX_LEFT, _LEFT_PER_NEIGHBOR = 0.1, 0.1 / 15
_MIN_PROBES, _MAX_PROBES = 3, 32  # cells that met no others would cut the graph apart
_MAX_CROWDING = 1.5  # of the cells, as rows are added


@dataclass(frozen=True)
class CellIndex(ExactIndex):
    """Dense points in memory under a Euclidean metric, searched by cells and neighbours' lists.

    Attributes
    ----------
    cells : Cells or None
        None where fewer than two points are not blank: the search is then exact.
    routes : ndarray of shape (n_points, n_probes) or None
        The cells that each point meets. A fitted model does not keep them.
    """

    cells: Cells | None = None
    routes: NDArray | None = None

    @staticmethod
    def takes(points: Any, metric: str) -> bool:
        """Say whether cells can search these points."""
        return not sp.issparse(points) and base_metric(metric) == "euclidean"

    def arranged(self, pool: Pool) -> Self:
        """Place the cells, and let a few points show how many of them a search must meet."""
        points, filled = self.points, self.blanks.filled
        if len(filled) < 2:
            return self
        n_cells = count_cells(len(filled))
        sample = points[draw_sample(filled, n_cells, self.random_seed)]
        centres, scouts = place_centres(sample, n_cells, pool), sample[-N_SCOUTS:]
        exact = ExactSearch(points, self.settings.metric, self.blanks.searched)
        neighbors = exact.nearest(scouts, self._own_list_length + 1, pool).indices[:, 1:]
        homes = route(points[neighbors.ravel()], centres, 1, pool).reshape(neighbors.shape)
        routes = route(scouts, centres, min(_MAX_PROBES, len(centres)), pool)
        left = min(_LEFT_PER_NEIGHBOR * self.settings.n_neighbors, _MAX_LEFT)
        n_probes = max(probes_needed(routes, homes, 1 - left), _MIN_PROBES)

        routes = route(points, centres, n_probes, pool)
        routes[self.blanks.mask] = -1
        return replace(self, cells=Cells(centres, routes[:, 0].copy(), n_probes), routes=routes)

    def search_filled(self, pool: Pool) -> Neighbors:
        """Search by the cells, in which no blank point lies."""
        if self.cells is None or self.routes is None:
            return super().search_filled(pool)
        search = CellSearch(self.points, self.settings.metric, self.cells)
        return search_own(search, self.routes, self._own_list_length, pool)

    def grown_from(self, old: FeatureIndex, pool: Pool) -> Self | None:
        """Put the new points in the old cells, unless those would be crowded."""
        if not isinstance(old, CellIndex) or old.cells is None or not self._can_grow_from(old):
            return None
        assert old.lists is not None
        centres, n_old = old.cells.centres, len(old.points)
        if count_cells(len(self.blanks.filled)) > _MAX_CROWDING * len(centres):
            return None
        points, length = self.points, self._own_list_length
        new = self.blanks.filled[len(old.blanks.filled) :]
        homes = np.r_[old.cells.homes, np.full(len(points) - n_old, -1, np.int32)]
        homes[new] = route(points[new], centres, 1, pool)[:, 0]
        cells = replace(old.cells, homes=homes)
        lists = stack([old.lists, empty_lists(len(points) - n_old, length)])
        search = CellSearch(points, self.settings.metric, cells)
        absorb(lists, offer_to_old(search, old.lists, new, pool))
        for _ in range(2):  # the second walk can follow the new points' lists too
            search = replace(search, indices=lists.indices)
            put(lists, new, without_self(search.nearest(points[new], length + 1, pool), new))
        return replace(self, cells=cells, lists=lists)

    def for_queries(self, neighbors: Neighbors, pool: Pool) -> Self:
        """Drop the routes too."""
        return replace(super().for_queries(neighbors, pool), routes=None)

    @property
    def regions(self) -> NDArray | None:
        """Return the cell of each point."""
        return None if self.cells is None else self.cells.homes

    def to_arrays(self) -> dict[str, Any]:
        """Add the cells."""
        return super().to_arrays() | {"cells": self.cells and self.cells.to_arrays()}

    @cached_property
    def _search(self) -> Search:
        if self.cells is None:
            return super()._search
        indices = None if self.lists is None else self.lists.indices
        return CellSearch(self.points, self.settings.metric, self.cells, indices)
