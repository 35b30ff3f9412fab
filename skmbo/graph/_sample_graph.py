"""The graph of a training set. Labels play no part here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.absent import join_absent, set_aside
from skmbo._input.training_rows import TrainingRows
from skmbo._runtime.progress import Runtime, say
from skmbo._runtime.sparse import compact
from skmbo.graph._index.choice import grow_index, open_index, open_network, why_searched_on_host
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._settings import GraphSettings


@dataclass(frozen=True)
class SampleGraph:
    """The training rows as a graph.

    Attributes
    ----------
    edges : CSR array of shape (n_vertices, n_vertices)
        The edge weights.
    index : NeighborIndex
        Finds the vertices near new rows. It knows only the rows whose weight is above 0.
    row_weights : ndarray of shape (n_rows,) or None
        How many rows each row stands for. None stands for ones.
    absent_rows : array, CSR array or None
        The rows of X whose weight is 0.
    row_names : ndarray of shape (n_rows,) or None
        What the user calls the rows, if they are named nodes or y came by name.
    are_nodes : bool
        Whether X came as a networkx graph.
    """

    edges: sp.csr_array
    index: NeighborIndex
    row_weights: NDArray | None = None
    absent_rows: Any = None
    row_names: NDArray | None = None
    are_nodes: bool = False

    @cached_property
    def present(self) -> NDArray:
        """Return the numbers of the rows that have a vertex."""
        if self.row_weights is None:
            return np.arange(len(self.index.vertex_of_row))
        return np.flatnonzero(self.row_weights)

    @cached_property
    def vertex_of_row(self) -> NDArray:
        """Return each training row's vertex, or −1 if it is absent. Identical rows share one."""
        if self.row_weights is None:
            return self.index.vertex_of_row
        vertices = np.full(len(self.row_weights), -1)
        vertices[self.present] = self.index.vertex_of_row
        return vertices

    @property
    def n_vertices(self) -> int:
        """Count the vertices."""
        return self.edges.shape[0]

    @property
    def sizes(self) -> NDArray:
        """Count the rows that each vertex stands for."""
        weights = None if self.row_weights is None else self.row_weights[self.present]
        return np.bincount(self.index.vertex_of_row, weights)

    @property
    def first_rows(self) -> NDArray:
        """Return the first row of each vertex."""
        return self.present[np.unique(self.index.vertex_of_row, return_index=True)[1]]

    @cached_property
    def row_edges(self) -> sp.csr_array:
        """Return the edges by row. A repeated row has one edge, to its first occurrence."""
        n_rows = len(self.vertex_of_row)
        if n_rows == self.n_vertices:
            return self.edges
        first, edges = self.first_rows, self.edges.tocoo()
        copies = np.setdiff1d(self.present, first, assume_unique=True)
        originals = first[self.vertex_of_row[copies]]
        rows = np.r_[first[edges.row], copies, originals]
        columns = np.r_[first[edges.col], originals, copies]
        values = np.r_[edges.data, np.ones(2 * len(copies))]
        return compact(sp.csr_array((values, (rows, columns)), shape=(n_rows, n_rows)))

    def sizes_of(self, marked: NDArray) -> NDArray:
        """Count the marked rows that each vertex stands for."""
        weights = marked if self.row_weights is None else marked * self.row_weights
        return np.bincount(self.index.vertex_of_row, weights[self.present])

    def rows_at(self, marked: NDArray) -> NDArray:
        """Mark the rows of the marked vertices."""
        return marked[self.vertex_of_row] & (self.vertex_of_row >= 0)

    def as_queries(self, X: Any) -> Any:
        """Return new rows as the index takes them: on a given graph, without absent columns."""
        drops_columns = self.absent_rows is not None and self.index.settings.is_given
        return X[:, self.present] if drops_columns else X


def build_graph(
    rows: TrainingRows, settings: GraphSettings, random_seed: int, memory: Any, runtime: Runtime
) -> SampleGraph:
    """Build the graph of X, or take the edges that were given."""
    X, adjacency, absent, settings = rows.X, rows.adjacency, None, settings.suiting(rows.are_nodes)
    if rows.weights is not None and not rows.weights.all():
        X, adjacency, absent = set_aside(X, adjacency, rows.weights > 0, settings.is_given)
    with runtime.pooled_stage("neighbours") as pool:
        if adjacency is None:
            index = open_index(X, settings, random_seed, pool)
        else:
            index = open_network(X, adjacency, settings, pool)
        _say_where(index, runtime)
        neighbors = index.neighbors(pool, memory)
    with runtime.stage("weights"):
        edges = index.weigh(neighbors, runtime.pool)
        index = index.for_queries(neighbors, runtime.pool)
        return SampleGraph(edges, index, rows.weights, absent, rows.names, rows.are_nodes)


def grow_graph(
    graph: SampleGraph,
    X: Any,
    weights: NDArray | None,
    names: NDArray | None,
    random_seed: int,
    runtime: Runtime,
) -> SampleGraph:
    """Return the graph with the rows of X after its own. `weights` and `names` cover them all."""
    absent = None
    if weights is not None and not (is_present := weights[-X.shape[0] :] > 0).all():
        X, _, absent = set_aside(X, None, is_present, is_given=False)
    with runtime.pooled_stage("neighbours") as pool:
        index, neighbors = grow_index(graph.index, X, random_seed, pool)
        _say_where(index, runtime)
    with runtime.stage("weights"):
        edges = index.weigh(neighbors, runtime.pool)
        index = index.for_queries(neighbors, runtime.pool)
        return SampleGraph(edges, index, weights, join_absent(graph.absent_rows, absent), names)


def _say_where(index: NeighborIndex, runtime: Runtime) -> None:
    if runtime.pool.device is not None and (reason := why_searched_on_host(index)):
        say(f"The neighbours are searched on the CPU, because {reason}.", runtime.verbose)
