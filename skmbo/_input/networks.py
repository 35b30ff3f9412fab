"""Read edge weights, from a matrix or a networkx graph. networkx is never imported here."""

import sys
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends import to_memory
from skmbo._backends.arrays import compact
from skmbo._backends.base import Rows
from skmbo._input.tables import index_names, is_graph
from skmbo._messages import named, warn

_ROUNDING = 1e-4  # of a usual entry, as in one less a cosine in single precision
_SAMPLE_SIZE = 200
_PASS_A_MATRIX = (
    "pass a plain matrix with the nodes in the order of the rows, such as "
    "networkx.to_scipy_sparse_array(graph, nodelist)."
)


def read_network(adjacency: Any, names: list[Any], n_rows: int) -> tuple[sp.csr_array, list[Any]]:
    """Return the edges in the order of the rows, which may have `names`, and the rows' nodes."""
    nodes: list[Any] = []
    if is_graph(adjacency):
        nodes = _nodes_by_row(list(adjacency), names, n_rows)
        adjacency = graph_matrix(adjacency, nodes)
    if (shape := tuple(np.shape(adjacency))) != (n_rows, n_rows):
        raise ValueError(
            f"adjacency needs a row and a column for each of the {n_rows:,} rows of X, but has "
            f"shape {shape}. Turn a list of edges into a sparse matrix or a networkx graph. To "
            "cross-validate, use TransductiveGridSearchCV, whose folds keep all rows."
        )
    if own := index_names(adjacency):
        if set(own) == set(adjacency.columns):
            adjacency = adjacency[own]
        nodes = _nodes_by_row(own, names, n_rows)
        order = adjacency.index.get_indexer(nodes)
        adjacency = adjacency.iloc[order, order]
    return read_adjacency(adjacency), nodes


def read_adjacency(graph: Any) -> sp.csr_array:
    """Return a copy of `graph` as a float64 CSR array, without self-loops or stored zeros."""
    graph = to_memory(graph, "The graph")
    if is_graph(graph):
        graph = graph_matrix(graph)
    elif not sp.issparse(graph):
        graph = np.asarray(graph)
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1] or graph.shape[0] == 0:
        raise ValueError(
            f"A graph is a square matrix of edge weights, but this has shape {graph.shape}. "
            "Pass one row and one column for each vertex."
        )
    edges = sp.coo_array(graph, dtype=np.float64)
    if not np.isfinite(edges.data).all():
        raise ValueError("The graph has NaN or infinite weights. Use 0 where there is no edge.")
    refuse_negative(edges)
    keep = (edges.row != edges.col) & (edges.data > 0)
    return compact(
        sp.csr_array((edges.data[keep], (edges.row[keep], edges.col[keep])), shape=edges.shape)
    )


def graph_matrix(graph: Any, nodes: list | None = None) -> sp.csr_array:
    """Return a networkx graph's weights in its own order, or in that of these and more nodes."""
    if nodes is not None and len(nodes) > len(graph):
        graph = graph.copy()
        graph.add_nodes_from(nodes)
    if len(graph) == 0:
        raise ValueError("The graph has no nodes. Add them, and their edges.")
    matrix = sys.modules["networkx"].to_scipy_sparse_array(graph, nodes, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        edges = graph.edges(data="weight", default=1)
        edge = next(edge for edge in edges if not np.isfinite(np.float64(edge[2])))
        raise ValueError(
            f"The edge {edge[:2]} has the weight {edge[2]}. Remove it, or give it a finite one."
        )
    return matrix


def matrix_in_memory(X: Rows) -> Any:
    """Return a given matrix."""
    if not X.in_memory:
        raise ValueError(
            "A precomputed graph must be in memory. Pass X.compute(), as a sparse matrix if large."
        )
    return X.gather()


def is_nonnegative(matrix: Any) -> bool:
    """Say whether all entries are 0 or more, but for rounding."""
    values: NDArray = matrix.data if sp.issparse(matrix) else matrix
    least = values.min(initial=0)
    if least >= 0:
        return True
    sample = values[:: 1 + len(values) // _SAMPLE_SIZE]
    return bool((sample > 0).any() and least >= -_ROUNDING * np.median(sample[sample > 0]))


def refuse_negative(matrix: Any, *, are_distances: bool = False) -> None:
    """Require entries of 0 or more. The caller sets those to 0 that only rounding made negative."""
    if is_nonnegative(matrix):
        return
    least = matrix.min()
    rows, columns = (matrix == least).nonzero()
    place = f"{least:.3g}" + (f" in row {rows[0]}, column {columns[0]}" if len(rows) else "")
    if are_distances:
        raise ValueError(
            f"Negative values in data: with metric='precomputed', X holds distances, but has "
            f"{place}. If it holds similarities, pass X.max() - X."
        )
    raise ValueError(
        f"Negative values in data: edge weights must be 0 or more, but there is {place}. Set such "
        "entries to 0. If X holds the similarities of all pairs, pass X.max() - X to a classifier "
        "with metric='precomputed' instead."
    )


def edges_to_training_nodes(graph: Any, nodes: NDArray | None) -> Any:
    """Return a row for each node of a networkx graph, and a column for each training node."""
    if nodes is None:
        raise ValueError(
            "X is a networkx graph, and the model was not fitted on one. Pass X as it was in fit."
        )
    place = {node: position for position, node in enumerate(graph)}
    if absent := [node for node in nodes if node not in place]:
        raise ValueError(
            f"The graph lacks the training {named('node', absent)}. Pass the training graph, with "
            "any new nodes added to it."
        )
    return graph_matrix(graph)[:, np.array([place[node] for node in nodes])]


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
