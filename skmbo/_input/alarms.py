"""Warn of a given matrix that would be misread: as the other kind, or by a few heavy edges."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.networks import is_nonnegative
from skmbo._messages import warn

_N_VOTERS, _FIRST_ROUND = 64, 16  # rows of a given graph; every sixteenth of them votes first
_CHANCE = 2.0  # standard errors of the votes
_FEW_ENTRIES = 5  # in a row; fewer say nothing of its surroundings
_HEAVY_EDGE = 100.0  # times the heaviest edge of a usual vertex
_HEAVY_SHARE = 0.85  # of all edge weight, that such edges hold
_MISTAKEN_KIND = 0.4  # the lead of the rows that speak for the other kind of matrix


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
