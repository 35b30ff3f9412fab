"""Read the edges that are given beside node features. networkx is never imported here."""

import sys
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._input.adjacency import read_adjacency
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.warn import warn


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
    elif _is_frame(adjacency):
        adjacency = _align_frame(adjacency, _row_names(X))
    if (shape := np.shape(adjacency)) != (n_rows, n_rows):
        raise ValueError(
            f"adjacency needs a row and a column for each of the {n_rows:,} rows of X, but has "
            f"shape {shape}. Turn a list of edges into a sparse matrix or a networkx graph. To "
            "cross-validate, use TransductiveGridSearchCV, whose folds keep all rows."
        )
    return read_adjacency(adjacency)


def _is_frame(table: Any) -> bool:
    return hasattr(table, "loc") and hasattr(table, "columns") and not is_dask(table)


def _row_names(X: Any) -> list[Any]:
    """Return the index of a pandas frame, if it names each row once."""
    return X.index.tolist() if _is_frame(X) and X.index.is_unique else []


def _align_frame(adjacency: Any, names: list[Any]) -> Any:
    """Order a frame's rows as those of X, and its columns as its rows, where their names match."""
    if names and len(names) == len(adjacency) and set(names) == set(adjacency.index):
        adjacency = adjacency.loc[names]
    if adjacency.index.is_unique and set(adjacency.index) == set(adjacency.columns):
        adjacency = adjacency[adjacency.index]
    return adjacency


def _nodes_by_row(nodes: list[Any], names: list[Any], n_rows: int) -> list[Any]:
    """Match nodes to rows: by the index of X, else by number, else by their order in the graph."""
    numbers = list(range(n_rows))
    if names and names != numbers and set(nodes) <= set(names):
        return names
    are_numbers = all(isinstance(node, Integral) for node in nodes)
    if are_numbers and set(nodes) <= set(numbers):
        if len(nodes) == n_rows and nodes != numbers:
            warn(
                "The graph lists its nodes out of order, and node i was taken to be row i of X. If "
                "X follows the order of list(graph), pass networkx.to_scipy_sparse_array(graph). "
                "If not, pass it with nodelist=sorted(graph) to silence this."
            )
        return numbers
    has_two_orders = are_numbers and nodes != sorted(nodes)
    if len(nodes) != n_rows or has_two_orders or (names and names != numbers):
        raise ValueError(
            f"The graph's {len(nodes):,} nodes cannot be matched with the {n_rows:,} rows of X. "
            "Name the nodes by the index of X or by row number, or pass "
            "networkx.to_scipy_sparse_array(graph, nodelist), with the nodes in the rows' order."
        )
    return nodes
