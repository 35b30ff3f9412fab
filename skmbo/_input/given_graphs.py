"""Warn of a given matrix that does not look like what it was given as."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS
from skmbo._input.adjacency import is_nonnegative
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.warn import warn

_SAMPLE_SIZE = 48
_CHANCE = 2.0  # standard errors of the votes
_FEW_ENTRIES = 5  # in a row; fewer say nothing of its surroundings


def warn_of_distances(X: Any) -> None:
    """Warn of similarities that were given as distances."""
    if _is_graph_matrix(X) and _closeness_of_large_entries(X) > FITTED_ALARMS.mistaken_kind:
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
    if _closeness_of_large_entries(edges) < -FITTED_ALARMS.mistaken_kind:
        remedy = "pass metric='precomputed' in place of affinity='precomputed'"
        if name != "X":
            remedy = f"pass skmbo.graph.knn_graph({name}, metric='precomputed')"
        warn(
            f"{name} was read as edge weights, which are large between rows that are alike. But "
            f"its least entries join those rows, as distances do. If it holds distances, {remedy}."
        )
    else:
        _warn_of_heavy_edges(edges, name)


def _is_graph_matrix(matrix: Any) -> bool:
    """Say whether the matrix can be judged. The index refuses the others."""
    if is_dask(matrix) or matrix.shape[0] != matrix.shape[1]:
        return False
    return matrix.dtype.kind in "iuf" and is_nonnegative(matrix)


def _closeness_of_large_entries(matrix: Any) -> float:
    """Return near 1 if large entries join similar rows, near −1 if small ones do, and else near 0.

    Two rows are similar if their own entries are. Each row of a sample compares the row at its
    largest entry with the one at its least. A margin for chance is taken off.
    """
    n_rows = matrix.shape[0]
    votes = [_vote(matrix, row) for row in range(0, n_rows, 1 + n_rows // _SAMPLE_SIZE)]
    cast = np.array([vote for vote in votes if vote is not None])
    lead = max(abs(cast.sum()) - _CHANCE * np.sqrt(len(cast)), 0)
    return float(np.sign(cast.sum()) * lead / max(len(cast), 1))


def _vote(matrix: Any, row: int) -> float | None:
    columns, values = _entries(matrix, row)
    if len(values) < _FEW_ENTRIES or values.min() == values.max():
        return None
    cosines = []
    for other in columns[values.argmin()], columns[values.argmax()]:
        other_columns, other_values = _entries(matrix, other)
        if len(other_values) < _FEW_ENTRIES:
            return None
        # The entry that joins the two must not count.
        mine, theirs = values * (columns != other), other_values * (other_columns != row)
        _, here, there = np.intersect1d(columns, other_columns, True, return_indices=True)
        lengths = np.linalg.norm(mine) * np.linalg.norm(theirs)
        cosines.append(mine[here] @ theirs[there] / (lengths or 1))
    return np.sign(cosines[1] - cosines[0])


def _entries(matrix: Any, row: int) -> tuple[NDArray, NDArray]:
    """Return the columns and the values of a row's entries, without its own, at a safe scale."""
    if sp.issparse(matrix):
        part = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, values = matrix.indices[part], matrix.data[part]
    else:
        columns, values = np.arange(matrix.shape[1]), matrix[row]
    kept = (columns != row) & (values > 0)
    return columns[kept], values[kept] / float(values[kept].max(initial=0))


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
    is_heavy = weights / FITTED_ALARMS.heavy_edge > usual
    if (share := shares[is_heavy].sum() / shares.sum()) > FITTED_ALARMS.dominant_share:
        worst, cap = weights.argmax(), f"{usual:.3g}"
        capped = (
            f"{name}.minimum({cap})" if sp.issparse(matrix) else f"numpy.minimum({name}, {cap})"
        )
        warn(
            f"{is_heavy.sum():,} of the entries of {name} hold {min(share, 0.999):.1%} of all edge "
            f"weight, so the other edges hardly count. The heaviest is {weights[worst]:.3g}, "
            f"between the rows {edges.row[worst]} and {edges.col[worst]}. Cap the weights at "
            f"{cap}, as with {capped}."
        )
