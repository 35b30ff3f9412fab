"""Rows that have names, as nodes do, and labels that are given by those names."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.adjacency import graph_matrix, is_graph
from skmbo._input.wording import listing, named
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.warn import warn


def index_names(table: Any) -> list[Any]:
    """Return the index of a pandas frame, if it names each row once."""
    is_frame = hasattr(table, "loc") and hasattr(table, "columns") and not is_dask(table)
    return table.index.tolist() if is_frame and table.index.is_unique else []


def name_rows(X: Any, y: Any, n_rows: int, *, is_network: bool) -> list[Any]:
    """Return the nodes of a graph; or, if y comes by name, the index of X or the row numbers."""
    if is_graph(X):
        return list(X)
    if not isinstance(y, Mapping):
        return []
    names = index_names(X)
    if not (names or is_network):
        warn(
            "The keys of y were read as row numbers, since X has no index here. If they come from "
            "the index of a data frame, which a Pipeline drops, pass "
            "[y.get(name) for name in frame.index]. Otherwise pass "
            "[y.get(row) for row in range(len(X))]."
        )
    return names or list(range(n_rows))


def labels_by_row(y: Any, names: Collection | None, *, are_nodes: bool) -> Any:
    """Turn labels by name into one entry for each row. Any other y is returned as it is."""
    if names is None or len(names) == 0:
        return y
    if hasattr(y, "iloc") and y.ndim == 1 and not is_dask(y) and y.index.is_unique:
        y = _read_series(y, list(names), are_nodes)
    if not isinstance(y, Mapping):
        return y
    known = set(names)
    if unknown := [name for name in y if name not in known]:
        raise ValueError(
            f"y has labels for {listing(unknown)}, but the rows are called {listing(names)}. Use "
            "those names, or pass a list in that order."
        )
    return [y.get(name) for name in names]


def labels_for(X: Any, y: Any, n_rows: int, *, is_network: bool = False) -> Any:
    """Put labels that come by name in the order of the rows of X."""
    return labels_by_row(y, name_rows(X, y, n_rows, is_network=is_network), are_nodes=is_graph(X))


def _read_series(y: Any, names: list, are_nodes: bool) -> Any:
    """Return a Series as a mapping if its index names the nodes of X, and does not just count."""
    index, known, numbers = y.index.tolist(), set(names), list(range(len(names)))
    if are_nodes and index != numbers and len(known.intersection(index)) > len(index) / 2:
        return dict(zip(index, y.tolist(), strict=True))
    if index != names and set(index) == known and (are_nodes or numbers not in (index, names)):
        warn(
            "y was read by position, though its index names the rows in another order. To go by "
            "the index, pass y.to_dict(). To go by position, pass y.to_numpy()."
        )
    return y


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
