"""Read a given graph, and warn of one that would be misread. networkx is never imported here."""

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
_N_VOTERS, _FIRST_ROUND = 64, 16  # rows of a given graph; every sixteenth of them votes first
_CHANCE = 2.0  # standard errors of the votes
_FEW_ENTRIES = 5  # in a row; fewer say nothing of its surroundings
_HEAVY_EDGE = 100.0  # times the heaviest edge of a usual vertex
_HEAVY_SHARE = 0.85  # of all edge weight, that such edges hold
_MISTAKEN_KIND = 0.4  # the lead of the rows that speak for the other kind of matrix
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


def warn_of_distances(X: Any) -> None:
    """Warn of similarities that were given as distances."""
    if _is_graph_matrix(X) and _joins_similar_rows(X, by_largest=True):
        remedy = "affinity='precomputed' in place of metric='precomputed'"
        if not sp.issparse(X):
            remedy = f"X.max() - X, which keeps the nearest rows. Or, to keep all, pass {remedy}"
        warn(
            "With metric='precomputed', X holds distances. But its largest entries join the rows "
            f"that are most alike, as similarities do. If it holds those, pass {remedy}."
        )


def warn_of_edge_weights(edges: Any, name: str) -> None:
    """Warn of distances that were given as weights, and of a few weights that outweigh all."""
    if not _is_graph_matrix(edges):
        return
    if _joins_similar_rows(edges, by_largest=False):
        remedy = "pass metric='precomputed' in place of affinity='precomputed'"
        if name != "X":
            remedy = f"pass skmbo.graph.knn_graph({name}, metric='precomputed')"
        warn(
            f"{name} was read as edge weights, which are large between rows that are alike. But "
            f"its least entries join those rows, as distances do. If it holds distances, {remedy}."
        )
    elif not _has_even_rows(edges):
        _warn_of_heavy_edges(edges, name)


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


def _is_graph_matrix(matrix: Any) -> bool:
    """Say whether the matrix can be judged. The others are refused later."""
    return matrix.shape[0] == matrix.shape[1] and matrix.dtype.kind in "biuf"


def _joins_similar_rows(matrix: Any, by_largest: bool) -> bool:
    """Say whether the largest entries, or else the least, join the rows whose entries are alike.

    Each row of a sample votes. A sound matrix is cleared by the first few votes.
    """
    n_rows, votes = matrix.shape[0], []
    sample = np.arange(0, n_rows, 1 + n_rows // _N_VOTERS)
    for rows in sample[::_FIRST_ROUND], np.delete(sample, np.s_[::_FIRST_ROUND]):
        votes += [vote for row in rows if (vote := _vote(matrix, row, by_largest)) is not None]
        if sum(votes) <= 0:
            return False
    lead = sum(votes) - _CHANCE * np.sqrt(len(votes))
    return lead > _MISTAKEN_KIND * len(votes) and is_nonnegative(matrix)


def _vote(matrix: Any, row: int, by_largest: bool) -> float | None:
    """Compare the row with the one at its largest entry, and with the one at its least."""
    columns, values = _entries(matrix, row)
    if len(values) < _FEW_ENTRIES or values.min() == values.max():
        return None
    if not by_largest and np.count_nonzero(values) < 0.75 * len(values):  # 0 is no edge here
        return None
    profile, cosines = np.zeros(matrix.shape[1]), []
    profile[columns] = values
    for other in columns[values.argmin()], columns[values.argmax()]:
        other_columns, theirs = _entries(matrix, other)
        if len(theirs) < _FEW_ENTRIES:
            return None
        theirs[other_columns == row] = 0  # the entry that joins the two must not count
        squares = (values @ values - profile[other] ** 2) * (theirs @ theirs)
        cosines.append(profile[other_columns] @ theirs / np.sqrt(squares) if squares > 0 else 0)
    return np.sign(cosines[1] - cosines[0]) * (1 if by_largest else -1)


def _entries(matrix: Any, row: int) -> tuple[NDArray, NDArray]:
    """Return the columns and the values of a row's entries, without its own, at a safe scale."""
    if sp.issparse(matrix):
        part = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, values = matrix.indices[part], matrix.data[part]
    else:
        columns, values = np.arange(matrix.shape[1]), matrix[row]
    is_other = columns != row
    values = values[is_other].astype(np.float64, copy=False)
    return columns[is_other], values / (np.abs(values).max(initial=0) or 1)


def _has_even_rows(matrix: Any) -> bool:
    """Say quickly whether no row's largest entry stands out."""
    if sp.issparse(matrix):
        largest = np.maximum.reduceat(matrix.data, matrix.indptr[:-1][np.diff(matrix.indptr) > 0])
    else:
        largest = matrix.max(axis=1)
    return len(largest) == 0 or largest.max() / _HEAVY_EDGE <= np.median(largest)


def _warn_of_heavy_edges(matrix: Any, name: str) -> None:
    """Weights are scaled to a mean degree of 1, so next to a few huge ones all others are 0."""
    edges = sp.coo_array(matrix, dtype=np.float64)
    weights = np.maximum(edges.data, 0) * (edges.row != edges.col)
    heaviest = np.zeros(edges.shape[0])
    np.maximum.at(heaviest, edges.row, weights)
    if not heaviest.any():
        return
    usual = np.quantile(heaviest[heaviest > 0], 0.75, method="lower")
    shares = weights / weights.max()
    is_heavy = weights / _HEAVY_EDGE > usual
    if (share := shares[is_heavy].sum() / shares.sum()) > _HEAVY_SHARE:
        worst, cap = weights.argmax(), f"{usual:.3g}"
        warn(
            f"{is_heavy.sum():,} of the entries of {name} hold {min(share, 0.999):.1%} of all edge "
            f"weight, so the other edges hardly count. The heaviest is {weights[worst]:.3g}, "
            f"between the rows {edges.row[worst]} and {edges.col[worst]}. Cap the weights at "
            f"{cap}: by numpy.minimum, or by the method minimum of a sparse matrix."
        )
