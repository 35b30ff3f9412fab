"""The indexes of a graph that the user gives, as distances or as edge weights."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import refuse_negative
from skmbo._runtime.sparse import row_of_entries
from skmbo._runtime.threads import Pool, blocks
from skmbo.graph._duplicates import fingerprints, group_rows
from skmbo.graph._edges import symmetrize, weigh_edges
from skmbo.graph._index.interface import Found, NeighborIndex, Rule, Tables
from skmbo.graph._index.selection import offer_distances
from skmbo.graph._metrics import prepare
from skmbo.graph._neighbors import Neighbors, empty_lists, last_distances, without_self

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class GivenIndex(NeighborIndex[Found]):
    """A square matrix over the training rows. A new row comes as one more row of it.

    Attributes
    ----------
    matrix : array, CSR matrix or None
        X. A fitted model does not keep it.
    prints : ndarray or None
        The fingerprints of its rows, which recognise them when they come back as queries.
    gaps : ndarray or None
        Each row's distance to its last neighbour, if the matrix held distances.
    lists : Neighbors or None
        Each row's nearest other rows, if it did.
    """

    matrix: Any = None
    prints: NDArray | None = None
    gaps: NDArray | None = None
    lists: Neighbors | None = None

    fate_of_unreached = "take the class prior. Label one row in each such part."

    def for_queries(self, neighbors: Any, pool: Pool) -> Self:
        """Replace the matrix by the fingerprints of its rows."""
        return replace(self, matrix=None, prints=_fingerprint(self.matrix, pool))

    def features(self, pool: Pool) -> None:
        """Return None: a given graph has no points."""

    def spacings(self, vertices: NDArray, pool: Pool) -> NDArray:
        """Look them up. Edge weights have none."""
        return np.empty(0) if self.gaps is None else self.gaps[vertices]

    def answer(self, X: Any, tables: Tables, rule: Rule, pool: Pool) -> NDArray:
        """Go by the given neighbours, and look the training rows up."""
        answers = rule.combine(self.query(X, pool), tables, None)
        if self.prints is not None:
            vertices = _recognize(_fingerprint(X, pool), self.prints, tables[0])
            answers[vertices >= 0] = tables[0][vertices[vertices >= 0]]
        return answers

    def plan_answer(self, plan: Any, X: Any, tables: Tables, rule: Rule) -> NoReturn:
        """Refuse."""
        refuse_chunked_graph()

    @property
    def own_lists(self) -> Neighbors | None:
        """Return the `lists`."""
        return self.lists

    def to_arrays(self) -> dict[str, Any]:
        """Add the fingerprints, the spacings and the lists."""
        lists = self.lists and vars(self.lists)
        return super().to_arrays() | {"prints": self.prints, "spacings": self.gaps, "lists": lists}


class GivenDistances(GivenIndex[Neighbors]):
    """All distances, or a sparse graph of those to each row's neighbours."""

    def neighbors(self, pool: Pool, memory: Any = None) -> Neighbors:
        """Keep the least entries of each row, other than its own."""
        if self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(
                "With metric='precomputed', X must be a square matrix of distances, but it has "
                f"shape {self.matrix.shape}. For rows of features, choose another metric."
            )
        return without_self(_least_entries(self.matrix, self.settings.n_neighbors + 1))

    def weigh(self, neighbors: Neighbors, pool: Pool) -> sp.csr_array:
        """Weigh the lists as those of features are, so that both give one model."""
        return weigh_edges(neighbors, self.settings.affinity, pool=pool)

    def for_queries(self, neighbors: Any, pool: Pool) -> Self:
        """Keep the spacings. Take no fingerprints of a full matrix: a row is known by its zero."""
        gaps = last_distances(_least_entries(self.matrix, self.settings.n_neighbors + 1))
        if sp.issparse(self.matrix):
            return replace(super().for_queries(neighbors, pool), gaps=gaps, lists=neighbors)
        return replace(self, matrix=None, gaps=gaps, lists=neighbors)

    def query(self, X: Any, pool: Pool) -> Neighbors:
        """Keep the least entries of each row."""
        return _least_entries(X, self.settings.n_neighbors)


class GivenEdges(GivenIndex[sp.csr_array]):
    """Edge weights. A row's neighbours are all that it has an edge to."""

    def neighbors(self, pool: Pool, memory: Any = None) -> sp.csr_array:
        """Return the edges, made symmetric."""
        return symmetrize(self.matrix)

    def weigh(self, neighbors: sp.csr_array, pool: Pool) -> sp.csr_array:
        """Keep the given weights."""
        return neighbors

    def query(self, X: Any, pool: Pool) -> sp.csr_array:
        """Return the edges, scaled to a largest of 1 in each row so that no sum overflows."""
        edges = sp.csr_array(X, dtype=np.float64, copy=True)
        refuse_negative(edges)
        np.maximum(edges.data, 0, out=edges.data)
        edges.eliminate_zeros()
        edges.data /= edges.max(axis=1).toarray().ravel()[row_of_entries(edges)]
        return edges


def refuse_chunked_graph() -> NoReturn:
    """Refuse a given graph that is a Dask collection."""
    raise ValueError(
        "A precomputed graph must be in memory. Pass X.compute(), as a sparse matrix if large."
    )


def _least_entries(distances: Any, count: int) -> Neighbors:
    refuse_negative(distances, are_distances=True)
    found = empty_lists(distances.shape[0], min(count, distances.shape[1]))
    if sp.issparse(distances):
        _fill_from_sparse(found, sp.csr_array(distances))
    else:
        for block in blocks(len(distances), _ROWS_AT_ONCE):
            tile = np.array(distances[block], dtype=np.float64, order="C")
            offer_distances(tile, 0, found.indices[block], found.distances[block])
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
    return fingerprints(prepare(sp.csr_array(X, dtype=np.float64), "euclidean"), pool)


def _recognize(queries: NDArray, prints: NDArray, answers: NDArray) -> NDArray:
    """Return the vertex whose fingerprint each query has, or −1. Of twins, an unlabelled one."""
    is_labeled = np.isin(answers, (0, 1)).all(axis=1)
    order = np.argsort(is_labeled, kind="stable")
    first, group = group_rows(np.concatenate([prints[order], queries]))
    position = first[group[len(prints) :]]
    is_known = (position < len(prints)) & queries.any(axis=1)  # an empty row is nobody
    vertices = np.full(len(queries), -1)
    vertices[is_known] = order[position[is_known]]
    return vertices
