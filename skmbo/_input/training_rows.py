"""Read all that a fit is given, up to the labels: X, the weights, and any edges."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import graph_matrix, is_graph
from skmbo._input.dominance import warn_of_dominant_columns
from skmbo._input.features import Columns, read_training_features, takes_graph
from skmbo._input.given_graphs import warn_of_distances, warn_of_edge_weights
from skmbo._input.network import read_network
from skmbo._input.row_names import labels_by_row, name_rows
from skmbo._input.tables import column_names
from skmbo._input.weights import read_weights
from skmbo._runtime.tensors import to_host


@dataclass(frozen=True)
class TrainingRows:
    """The checked input that a graph is built from.

    Attributes
    ----------
    X : array, CSR matrix or Dask array
        Features, distances or edge weights.
    columns : Columns
        Those of X.
    adjacency : CSR array or None
        The edges of a network whose node features are X.
    weights : ndarray of shape (n_rows,) or None
        How many rows each row stands for.
    names : ndarray of shape (n_rows,) or None
        What the rows are called, if they are named nodes or y came by name.
    are_nodes : bool
        Whether X came as a networkx graph.
    """

    X: Any
    columns: Columns
    adjacency: sp.csr_array | None
    weights: NDArray | None
    names: NDArray | None
    are_nodes: bool

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any, sample_weight: Any, adjacency: Any) -> Self:
        """Check the input, and warn of what looks like a mistake. `estimator` is not changed."""
        X, adjacency = to_host(X), to_host(adjacency)
        table, columns = read_training_features(estimator, graph_matrix(X) if is_graph(X) else X)
        n_rows, edges, nodes = table.shape[0], None, list[Any]()
        if adjacency is not None:
            edges, nodes = read_network(adjacency, X, n_rows)
            warn_of_edge_weights(edges, "adjacency", adjacency)
        if str(estimator.metric) == "precomputed":
            warn_of_distances(table)
        elif str(estimator.affinity) == "precomputed" or is_graph(X):
            warn_of_edge_weights(table, "X", X)
        else:
            warn_of_dominant_columns(table, column_names(X, columns.count), str(estimator.metric))

        is_network = edges is not None or takes_graph(estimator)
        names = np.fromiter(nodes or name_rows(X, y, n_rows, is_network=is_network), object)
        weights = read_weights(sample_weight, n_rows)
        return cls(table, columns, edges, weights, names if len(names) else None, is_graph(X))

    @property
    def count(self) -> int:
        """Count the rows."""
        return self.X.shape[0]

    def in_order(self, y: Any) -> Any:
        """Return y with one entry for each row."""
        return labels_by_row(y, self.names, are_nodes=self.are_nodes)
