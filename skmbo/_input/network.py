"""Read the edges that are given beside node features. networkx is never imported here."""

import sys
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._input.adjacency import read_adjacency
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.warn import warn

_PASS_A_MATRIX = (
    "pass a plain matrix with the nodes in the order of the rows, such as "
    "networkx.to_scipy_sparse_array(graph, nodelist)."
)


def read_network(adjacency: Any, X: Any, n_rows: int) -> sp.csr_array | None:
    """Return the edge weights in the order of the rows of X, which is as the user gave it."""
    if adjacency is None:
        return None
    if is_dask(adjacency):
        raise ValueError(
            "adjacency must be in memory. Pass adjacency.compute(), as a sparse matrix if large."
        )
    networkx = sys.modules.get("networkx")
    if networkx and isinstance(adjacency, networkx.Graph):
        nodes = _nodes_by_row(list(adjacency), _row_names(X), n_rows)
        whole = adjacency.copy()
        whole.add_nodes_from(nodes)
        adjacency = networkx.to_scipy_sparse_array(whole, nodes, dtype=np.float64)
    if (shape := np.shape(adjacency)) != (n_rows, n_rows):
        raise ValueError(
            f"adjacency needs a row and a column for each of the {n_rows:,} rows of X, but has "
            f"shape {shape}. Turn a list of edges into a sparse matrix or a networkx graph. To "
            "cross-validate, use TransductiveGridSearchCV, whose folds keep all rows."
        )
    if nodes := _row_names(adjacency):
        if set(nodes) == set(adjacency.columns):
            adjacency = adjacency[nodes]
        order = adjacency.index.get_indexer(_nodes_by_row(nodes, _row_names(X), n_rows))
        adjacency = adjacency.iloc[order, order]
    return read_adjacency(adjacency)


def _is_frame(table: Any) -> bool:
    return hasattr(table, "loc") and hasattr(table, "columns") and not is_dask(table)


def _row_names(table: Any) -> list[Any]:
    """Return the index of a pandas frame, if it names each row once."""
    return table.index.tolist() if _is_frame(table) and table.index.is_unique else []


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
