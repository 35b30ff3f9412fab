"""A class for each vertex, and how cleanly that cuts the graph."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.rowwise import row_winners
from skmbo._runtime.compile import kernel
from skmbo._transduction.seeded_graph import SeededGraph


@dataclass(frozen=True)
class Partition:
    """The classes of the vertices, and the edges between them.

    Attributes
    ----------
    winners : ndarray of shape (n_vertices,)
        The class of each vertex.
    cuts, volumes : ndarray of shape (n_classes,)
        The edge weight that leaves each class, and all of its edge weight.
    """

    winners: NDArray
    cuts: NDArray
    volumes: NDArray

    @classmethod
    def by(cls, scores: NDArray, seeded: SeededGraph) -> Self:
        """Give each vertex the class of its highest score."""
        edges, winners = seeded.edges, row_winners(scores, seeded.pool)

        def add_up(rows: slice) -> NDArray:
            sums = np.zeros((2, scores.shape[1]))
            _add_edges(edges.indptr, edges.indices, edges.data, rows, winners, *sums)
            return sums

        cuts, volumes = np.sum(seeded.pool.map_rows(add_up, scores.shape), axis=0)
        return cls(winners, cuts, volumes)

    @property
    def normalized_cut(self) -> float:
        """Add up the share of its edge weight that leaves each class."""
        return float((self.cuts / np.where(self.volumes > 0, self.volumes, 1)).sum())

    @property
    def cut_over_chance(self) -> float:
        """Return the edge weight between classes, over what it would be if they were shuffled."""
        volumes = self.volumes
        if np.count_nonzero(volumes) < 2:  # one class for all is no better than chance
            return 1.0
        return float(self.cuts.sum() / (volumes.sum() - volumes @ volumes / volumes.sum()))


@kernel
def _add_edges(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    rows: slice,
    winners: NDArray,
    cuts: NDArray,
    volumes: NDArray,
) -> None:
    for vertex in range(rows.start, rows.stop):
        own, cut, degree = winners[vertex], 0.0, 0.0
        for entry in range(indptr[vertex], indptr[vertex + 1]):
            cut += data[entry] * (winners[indices[entry]] != own)
            degree += data[entry]
        cuts[own] += cut
        volumes[own] += degree
