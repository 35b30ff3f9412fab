"""A graph that the user gives, as a square matrix of distances or of edge weights.

A new row comes as one more row of that matrix.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import row_of_entries
from skmbo._backends.threads import Pool, blocks
from skmbo._input.networks import refuse_negative
from skmbo.graph._index.plain import offer_table
from skmbo.graph._neighbors import Neighbors, empty_lists, last_distances, take, without_self
from skmbo.graph._points import fingerprints, group_rows, prepare

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class GivenGraph:
    """What a model keeps of the matrix. Edge weights have neither `spacings` nor `lists`.

    Attributes
    ----------
    prints : ndarray or None
        The fingerprints of its rows, which recognise them when they come back as queries. A full
        matrix of distances needs none, since a row is known by its zero.
    spacings : ndarray or None
        Each row's distance to its last neighbour.
    lists : Neighbors or None
        Each row's nearest other rows.
    """

    prints: NDArray | None
    spacings: NDArray | None = None
    lists: Neighbors | None = None

    @classmethod
    def of_edges(cls, matrix: Any, pool: Pool) -> Self:
        """Take a matrix of edge weights."""
        return cls(_fingerprint(matrix, pool))

    @classmethod
    def of_distances(cls, matrix: Any, n_neighbors: int, pool: Pool) -> Self:
        """Take all distances, or a sparse graph of those to each row's neighbours."""
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                "With metric='precomputed', X must be a square matrix of distances, but it has "
                f"shape {matrix.shape}. For rows of features, choose another metric."
            )
        found = least_entries(matrix, n_neighbors + 1)
        prints = _fingerprint(matrix, pool) if sp.issparse(matrix) else None
        return cls(prints, last_distances(found), without_self(found))

    def recognize(self, X: Any, answers: NDArray, pool: Pool) -> NDArray:
        """Return the vertex that each row of X is, or −1. Of equal ones, an unlabelled one."""
        vertices = np.full(X.shape[0], -1)
        if self.prints is not None:
            is_labeled = np.isin(answers, (0, 1)).all(axis=1)
            queries, order = _fingerprint(X, pool), np.argsort(is_labeled, kind="stable")
            first, group = group_rows(np.concatenate([self.prints[order], queries]))
            position = first[group[len(order) :]]
            is_known = (position < len(order)) & queries.any(axis=1)  # an empty row is nobody
            vertices[is_known] = order[position[is_known]]
        return vertices


def scaled_edges(X: Any) -> sp.csr_array:
    """Return new rows' edge weights, with a largest of 1 in each row so that no sum overflows."""
    edges = sp.csr_array(X, dtype=np.float64, copy=True)
    refuse_negative(edges)
    np.maximum(edges.data, 0, out=edges.data)
    edges.eliminate_zeros()
    edges.data /= edges.max(axis=1).toarray().ravel()[row_of_entries(edges)]
    return edges


def least_entries(distances: Any, count: int) -> Neighbors:
    """List the least distances of each row."""
    refuse_negative(distances, are_distances=True)
    found = empty_lists(distances.shape[0], min(count, distances.shape[1]))
    if sp.issparse(distances):
        _fill_from_sparse(found, sp.csr_array(distances))
    else:
        for block in blocks(len(distances), _ROWS_AT_ONCE):
            offer_table(take(found, block), np.maximum(distances[block], 0, dtype=np.float64), 0)
    np.maximum(found.distances, 0, out=found.distances)
    return found


def _fill_from_sparse(found: Neighbors, distances: sp.csr_array) -> None:
    """Keep the least stored entries of each row. A stored zero is a neighbour."""
    rows = row_of_entries(distances)
    order = np.lexsort((distances.indices, distances.data, rows))
    rank = np.arange(len(rows)) - distances.indptr[rows]
    kept = rank < found.indices.shape[1]
    found.indices[rows[kept], rank[kept]] = distances.indices[order[kept]]
    found.distances[rows[kept], rank[kept]] = distances.data[order[kept]]


def _fingerprint(X: Any, pool: Pool) -> NDArray:
    """Return a fingerprint of each row, the same whether X is dense or sparse."""
    return fingerprints(prepare(sp.csr_array(X, dtype=np.float64), pool, "euclidean"), pool)
