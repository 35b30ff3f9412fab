"""Rows that have names, as nodes do, and labels that are given by those names."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.adjacency import graph_matrix, is_graph
from skmbo._input.wording import listing, named
from skmbo._runtime.dask_scheduler import is_dask


def index_names(table: Any) -> list[Any]:
    """Return the index of a pandas frame, if it names each row once."""
    is_frame = hasattr(table, "loc") and hasattr(table, "columns") and not is_dask(table)
    return table.index.tolist() if is_frame and table.index.is_unique else []


def labels_by_row(y: Any, names: Collection | None, *, are_nodes: bool) -> Any:
    """Turn labels by name into one entry for each row. Any other y is returned as it is."""
    if names is None:
        return y
    y = _series_by_node(y, names) if are_nodes else y
    if not isinstance(y, Mapping):
        return y
    known = set(names)
    if unknown := [name for name in y if name not in known]:
        raise ValueError(
            f"y has labels for {listing(unknown)}, but the rows are called {listing(names)}. Use "
            "those names as its keys."
        )
    return [y.get(name) for name in names]


def labels_for(X: Any, y: Any, n_rows: int) -> Any:
    """Put labels by name in the order of X: of its nodes, its index, or its row numbers."""
    if is_graph(X):
        return labels_by_row(y, X, are_nodes=True)
    if isinstance(y, Mapping):
        return labels_by_row(y, index_names(X) or range(n_rows), are_nodes=False)
    return y


def _series_by_node(y: Any, nodes: Collection) -> Any:
    """Return a pandas Series as a mapping, if its index names nodes and does not just count."""
    if not (hasattr(y, "iloc") and y.ndim == 1 and not is_dask(y) and y.index.is_unique):
        return y
    names = y.index.tolist()
    is_by_node = names != list(range(len(nodes))) and set(names) <= set(nodes)
    return dict(zip(names, y.tolist(), strict=True)) if is_by_node else y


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
