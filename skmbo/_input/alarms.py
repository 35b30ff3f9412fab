"""Warn of an X that would be misread: by columns that drown the others, or as another graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from skmbo._backends.arrays import dense
from skmbo._input.networks import is_nonnegative
from skmbo._messages import named, warn

_SAMPLE_SIZE, _FEW_ROWS, _MOST_NAMED = 256, 20, 12
_SCALE_FREE = {"hamming", "jaccard", "dice", "canberra"}
_NEAR = 0.03  # the quantile of a column's gaps that is taken: the gaps within its clusters
_N_VOTERS, _FIRST_ROUND = 64, 16  # rows of a given graph; every sixteenth of them votes first
_CHANCE = 2.0  # standard errors of the votes
_FEW_ENTRIES = 5  # in a row; fewer say nothing of its surroundings
_DOMINANT_SHARE = 0.5  # of the squared distance between rows
_DOMINANT_LEAD = 5.0  # of such a column's spread, over that of the next
_HEAVY_EDGE = 100.0  # times the heaviest edge of a usual vertex
_HEAVY_SHARE = 0.85  # of all edge weight, that such edges hold
_MISTAKEN_KIND = 0.4  # the lead of the rows that speak for the other kind of matrix


def sample_for_alarms(sizes: list[int]) -> NDArray:
    """Return evenly spaced rows of one large block, since a pass over all may take long."""
    position = next(k for k, size in enumerate(sizes) if size >= max(sizes) / 2)
    return sum(sizes[:position]) + np.arange(
        0, sizes[position], 1 + sizes[position] // _SAMPLE_SIZE
    )


def warn_of_dominant_columns(sample: Any, names: Sequence, metric: str) -> None:
    """Warn of a row index, an identifier, or a column that is not scaled."""
    if sample.shape[0] < _FEW_ROWS or sample.shape[1] < 2:
        return
    is_sparse, used = sp.issparse(sample), np.arange(sample.shape[1])
    if is_sparse:  # its empty columns may be millions
        used, indices = np.unique(sample.indices, return_inverse=True)
        sample = sp.csr_array((sample.data, indices, sample.indptr), (sample.shape[0], len(used)))
    if len(used) == 0:
        return
    with np.errstate(all="ignore"):
        sample = sample if is_sparse else np.asarray(sample)
        sample = sample.astype(np.float64)
        sample /= abs(sample).max() or 1
        counters, (columns, share) = _row_counters(sample), _dominant_columns(sample)
    if 0 < 2 * len(counters) < len(names):
        warn(
            "X has the row number, or a multiple of it, in "
            f"{named('column', [names[j] for j in used[counters]])}. That makes rows look "
            "alike for standing close together. If it is an index, drop it; if to_csv wrote it, "
            "pass index_col=0 to read_csv."
        )
    elif len(columns) and metric not in _SCALE_FREE:
        scaler = "MaxAbsScaler" if is_sparse else "StandardScaler"
        warn(
            f"{min(share, 0.999):.1%} of the distance between the rows of X comes from "
            f"{named('column', [names[j] for j in used[columns]])}, so the others are drowned. "
            f"Drop an identifier. Otherwise, if the others should count, put {scaler}() before "
            "the classifier in a Pipeline."
        )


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


def _row_counters(sample: Any) -> NDArray:
    """Return the columns that change by one step from each row to the next."""
    columns = np.flatnonzero(_are_even(dense(sample[1:3] - sample[:2])))
    if len(columns):
        columns = columns[_are_even(np.diff(dense(sample[:, columns]), axis=0))]
    return columns


def _are_even(steps: NDArray) -> NDArray:
    return np.ptp(steps, axis=0) < 1e-3 * np.abs(steps[0])


def _dominant_columns(sample: Any) -> tuple[NDArray, float]:
    """Return the few columns that hold most of the distance between rows, and their share of it."""
    if not sp.issparse(sample):
        spreads = sample.std(axis=0)
        if spreads.max() < _DOMINANT_LEAD * spreads.min():
            return np.empty(0, int), 0.0
    partners = np.random.default_rng(0).permutation(sample.shape[0])
    gaps = abs(sample - sample[partners])
    squares = (gaps * gaps).mean(axis=0)
    varying = np.flatnonzero(squares)
    widest = varying[np.argsort(-squares[varying])[: 2 * _MOST_NAMED]]
    gaps = np.sort(dense(gaps[:, widest]), axis=0)
    # One outlier must neither make a column look wide, nor hide one that is.
    usual = np.mean(np.minimum(gaps, gaps[int(0.95 * len(gaps))]) ** 2, axis=0)
    order, rest = np.argsort(-usual), squares[np.setdiff1d(varying, widest)].sum()
    widest, gaps, usual = widest[order], gaps[:, order], usual[order]
    shares = np.cumsum(usual) / (usual.sum() + rest)
    # A flag that is seldom set still moves a row by a whole step: the median of its gaps above 0.
    steps = gaps[len(gaps) - 1 - np.count_nonzero(gaps, axis=0) // 2, np.arange(len(widest))]
    spreads = np.sqrt(usual)
    for count in range(min(_MOST_NAMED, len(varying) // 2), 0, -1):
        needed = _DOMINANT_LEAD * max(spreads[count], steps[count:].max())
        stands_out = shares[count - 1] > _DOMINANT_SHARE and spreads[count - 1] > needed
        if stands_out and _local_spread(sample[:, [widest[count - 1]]]) > needed:
            return widest[:count], shares[count - 1]
    return widest[:0], 0.0


def _local_spread(column: Any) -> float:
    """Return the root mean square of a column's gaps, as if it were Gaussian, from the small ones.

    A column that parts a few clusters by wide gaps is then as narrow as the clusters are.
    """
    gaps = pdist(dense(column), "cityblock")
    return float(np.quantile(gaps[gaps > 0], _NEAR) / ndtri(0.5 + _NEAR / 2))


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
