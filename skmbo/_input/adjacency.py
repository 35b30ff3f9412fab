"""Read edge weights, from a matrix or a networkx graph. networkx is never imported here."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.sparse import compact
from skmbo._runtime.tensors import to_host

_ROUNDING = 1e-4  # of a usual entry, as in one less a cosine in single precision
_SAMPLE_SIZE = 200


def is_graph(value: Any) -> bool:
    """Say whether `value` is a networkx graph."""
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def graph_matrix(graph: Any, nodes: list | None = None) -> sp.csr_array:
    """Return a networkx graph's weights in its own order, or in that of these and more nodes."""
    if nodes is not None and len(nodes) > len(graph):
        graph = graph.copy()
        graph.add_nodes_from(nodes)
    if len(graph) == 0:
        raise ValueError("The graph has no nodes. Add them, and their edges.")
    matrix = sys.modules["networkx"].to_scipy_sparse_array(graph, nodes, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        edge = next(
            edge for edge in graph.edges(data="weight", default=1) if not _is_finite(edge[2])
        )
        raise ValueError(
            f"The edge {edge[:2]} has the weight {edge[2]}. Remove it, or give it a finite one."
        )
    return matrix


def _is_finite(weight: Any) -> bool:
    return bool(np.isfinite(np.float64(weight)))


def read_adjacency(graph: Any) -> sp.csr_array:
    """Return a copy of `graph` as a float64 CSR array, without self-loops or stored zeros."""
    graph = to_host(graph)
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
