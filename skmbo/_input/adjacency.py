"""Read a matrix of edge weights."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._runtime.sparse import compact


def read_adjacency(graph: Any) -> sp.csr_array:
    """Return a copy of `graph` as a float64 CSR array, without self-loops or stored zeros."""
    if not sp.issparse(graph):
        graph = np.asarray(graph)
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1] or graph.shape[0] == 0:
        raise ValueError(
            f"A graph is a square matrix of edge weights, but this has shape {graph.shape}. "
            "Pass one row and one column for each vertex."
        )
    edges = sp.coo_array(graph, dtype=np.float64)
    if not np.isfinite(edges.data).all():
        raise ValueError("The graph has NaN or infinite weights. Use 0 where there is no edge.")
    refuse_negative(edges.data)
    keep = (edges.row != edges.col) & (edges.data != 0)
    return compact(
        sp.csr_array((edges.data[keep], (edges.row[keep], edges.col[keep])), shape=edges.shape)
    )


def refuse_negative(edge_weights: np.ndarray) -> None:
    """Require edge weights of 0 or more."""
    if (edge_weights < 0).any():
        raise ValueError(
            "Negative values in data: edge weights must be 0 or more. Clip or shift them."
        )
