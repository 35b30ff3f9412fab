"""Read the edges that are given beside node features."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._input.adjacency import graph_matrix, is_graph, read_adjacency
from skmbo._input.row_names import index_names
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.warn import warn

_PASS_A_MATRIX = (
    "pass a plain matrix with the nodes in the order of the rows, such as "
    "networkx.to_scipy_sparse_array(graph, nodelist)."
)


def read_network(adjacency: Any, X: Any, n_rows: int) -> tuple[sp.csr_array, list[Any]]:
    """Return the edge weights in the order of the rows of X, and those rows' nodes, if named."""
    if is_dask(adjacency):
        raise ValueError(
            "adjacency must be in memory. Pass adjacency.compute(), as a sparse matrix if large."
        )
    nodes: list[Any] = []
    if is_graph(adjacency):
        nodes = _nodes_by_row(list(adjacency), index_names(X), n_rows)
        adjacency = graph_matrix(adjacency, nodes)
    if (shape := np.shape(adjacency)) != (n_rows, n_rows):
        raise ValueError(
            f"adjacency needs a row and a column for each of the {n_rows:,} rows of X, but has "
            f"shape {shape}. Turn a list of edges into a sparse matrix or a networkx graph. To "
            "cross-validate, use TransductiveGridSearchCV, whose folds keep all rows."
        )
    if names := index_names(adjacency):
        if set(names) == set(adjacency.columns):
            adjacency = adjacency[names]
        nodes = _nodes_by_row(names, index_names(X), n_rows)
        order = adjacency.index.get_indexer(nodes)
        adjacency = adjacency.iloc[order, order]
    return read_adjacency(adjacency), nodes


def _nodes_by_row(nodes: list[Any], names: list[Any], n_rows: int) -> list[Any]:
    """Match nodes to rows: by the index of X, else by number, else in their own order."""
    numbers = list(range(n_rows))
    has_names = names not in ([], numbers)
    if has_names and set(nodes) <= set(names):
        return names
    are_numbers = all(isinstance(node, Integral) for node in nodes)
    if are_numbers and set(nodes) <= set(numbers):
        is_shuffled = len(nodes) == n_rows and nodes != numbers
        if is_shuffled or (has_names and not set(nodes).isdisjoint(names)):
            warn(
                "Node i of adjacency was taken to be row i of X, though the order of the nodes or "
                f"the index of X suggests otherwise. To be sure, {_PASS_A_MATRIX}"
            )
        return numbers
    if len(nodes) != n_rows or has_names or (are_numbers and nodes != sorted(nodes)):
        raise ValueError(
            f"The {len(nodes):,} nodes of adjacency cannot be matched with the {n_rows:,} rows of "
            f"X. Name the nodes by the index of X or by row number, or {_PASS_A_MATRIX}"
        )
    return nodes
