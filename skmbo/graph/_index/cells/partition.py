"""Points that are sorted into k-means cells, so that a query need meet only the nearest cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import blocks
from skmbo.graph._index.screen import Tile
from skmbo.graph._metrics import unit_scale
from skmbo.graph._neighbors import Neighbors

_QUERIES_PER_TILE, _POINTS_PER_TILE = 512, 1024


@dataclass(frozen=True)
class Cells:
    """Which point lies in which cell.

    Attributes
    ----------
    centres : ndarray of shape (n_cells, n_features)
        Near cells have near numbers.
    homes : ndarray of shape (n_points,)
        The cell whose centre is nearest to each point, or −1 for a point that is never found.
    n_probes : int
        How many cells a query meets.
    """

    centres: NDArray
    homes: NDArray
    n_probes: int

    @cached_property
    def scale(self) -> float:
        """Return what points are multiplied by, so that their squared distances are in range."""
        return unit_scale(self.centres)

    @cached_property
    def members(self) -> dict[int, NDArray]:
        """Return the points of each cell that has any."""
        return _positions(self.homes)

    def scan(self, queries: NDArray, routes: NDArray, points: NDArray, found: Neighbors) -> None:
        """Offer to each query the points of the cells that its route names."""
        # The nearest cell comes first: after it, the lists let few points pass.
        for part in routes[:, :1], routes[:, 1:]:
            for cell, rows in self._visitors(part):
                self._meet(queries, rows, points, self.members[cell], cell, found)

    def scan_back(self, rows: NDArray, routes: NDArray, points: NDArray, found: Neighbors) -> None:
        """Offer each of the points `rows` to the members of the cells that its route names."""
        for cell, visitors in self._visitors(routes):
            self._meet(points, self.members[cell], points, rows[visitors], cell, found)

    def to_arrays(self) -> dict[str, Any]:
        """Return the saved form. Its keys belong to the format."""
        return {"centres": self.centres, "homes": self.homes, "n_probes": self.n_probes}

    def _visitors(self, routes: NDArray) -> Iterator[tuple[int, NDArray]]:
        """Yield each cell that has members, with the rows of `routes` that name it."""
        for cell, positions in _positions(routes.ravel()).items():
            if cell in self.members:
                yield cell, positions // routes.shape[1]

    def _meet(
        self,
        queries: NDArray,
        rows: NDArray,
        points: NDArray,
        offered: NDArray,
        cell: int,
        found: Neighbors,
    ) -> None:
        centre = self.centres[cell].astype(np.float64)
        for part in blocks(len(offered), _POINTS_PER_TILE):
            tile = Tile.cut(points, offered[part], centre, self.scale)
            for block in blocks(len(rows), _QUERIES_PER_TILE):
                Tile.cut(queries, rows[block], centre, self.scale).meet(tile, found)


def _positions(cells: NDArray) -> dict[int, NDArray]:
    """Return the rising positions at which each cell is named."""
    order = np.argsort(cells, kind="stable").astype(np.int32)
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return dict(zip(cells[order[starts]].tolist(), np.split(order, starts)[1:], strict=True))
