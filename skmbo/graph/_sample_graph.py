"""The graph of a training set. Labels play no part here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.progress import Runtime
from skmbo._runtime.sparse import compact
from skmbo.graph._index.choice import open_index, open_network
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._settings import GraphSettings


@dataclass(frozen=True)
class SampleGraph:
    """The weighted edges between vertices, and the index that finds the vertices near new rows."""

    edges: sp.csr_array
    index: NeighborIndex

    @property
    def vertex_of_row(self) -> NDArray:
        """Return each training row's vertex. Identical rows of features share one."""
        return self.index.vertex_of_row

    @property
    def n_vertices(self) -> int:
        """Count the vertices."""
        return self.edges.shape[0]

    @property
    def sizes(self) -> NDArray:
        """Count the rows of each vertex."""
        return np.bincount(self.vertex_of_row)

    @property
    def first_rows(self) -> NDArray:
        """Return the first row of each vertex."""
        return np.unique(self.vertex_of_row, return_index=True)[1]

    @cached_property
    def row_edges(self) -> sp.csr_array:
        """Return the edges by row. A repeated row has one edge, to its first occurrence."""
        n_rows = len(self.vertex_of_row)
        if n_rows == self.n_vertices:
            return self.edges
        first, edges = self.first_rows, self.edges.tocoo()
        copies = np.setdiff1d(np.arange(n_rows), first, assume_unique=True)
        originals = first[self.vertex_of_row[copies]]
        rows = np.r_[first[edges.row], copies, originals]
        columns = np.r_[first[edges.col], originals, copies]
        values = np.r_[edges.data, np.ones(2 * len(copies))]
        return compact(sp.csr_array((values, (rows, columns)), shape=(n_rows, n_rows)))


def build_graph(
    X: Any,
    adjacency: sp.csr_array | None,
    settings: GraphSettings,
    random_seed: int,
    memory: Any,
    runtime: Runtime,
) -> SampleGraph:
    """Build the graph of a checked X, or take the edges of a checked `adjacency`."""
    with runtime.pooled_stage("neighbours") as pool:
        if adjacency is None:
            index = open_index(X, settings, random_seed, pool)
        else:
            index = open_network(X, adjacency, settings, pool)
        neighbors = index.neighbors(pool, memory)
    with runtime.stage("weights"):
        return SampleGraph(index.weigh(neighbors), index.for_queries(runtime.pool))
