"""A graph of bounded size that stands for a large one.

Its vertices are *centres*: the seeds, and a random sample of the others. Each fine vertex joins the
*aggregate* of its nearest centre, which makes a Voronoi partition of the graph (Erwig, 2000).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import compact, row_of_entries
from skmbo._backends.base import Backend, Rows
from skmbo._backends.threads import Pool
from skmbo._constants import COARSE_NEIGHBORS, MAX_COARSE_EDGES, N_CENTRES, SPARSITY_POWER
from skmbo.graph._edges import bound_degrees, components
from skmbo.graph._sample_graph import SampleGraph

# One integer holds a vertex's distance in its high bits, and its centre in the low ones.
_CENTRE_BITS, _UNREACHED = 31, 2**62
_UNIT, _LONGEST = 4, 2**20  # the lengths of an edge of weight 1, and of the weakest
_SETTLED = 0.01  # of the vertices may still be changing their centres


@dataclass(frozen=True)
class Coarsening:
    """A coarse graph. A small graph is its own, and so is a small world.

    Attributes
    ----------
    graph : SampleGraph
        The rows of the other fine vertices are absent from it.
    centres : ndarray of shape (n_coarse,)
        The fine vertex that each of its vertices is, in rising order.
    aggregates : ndarray of shape (n_fine,)
        The coarse vertex that each fine one belongs to.
    """

    graph: SampleGraph
    centres: NDArray
    aggregates: NDArray

    @classmethod
    def none(cls, graph: SampleGraph) -> "Coarsening":
        """Let the graph stand for itself."""
        return cls(graph, np.arange(graph.n_vertices), np.arange(graph.n_vertices))

    @property
    def coarseness(self) -> float:
        """Return the share of the fine vertices that are no centres."""
        return 1 - len(self.centres) / len(self.aggregates)


def coarsen(graph: SampleGraph, seeds: NDArray, backend: Backend) -> Coarsening:
    """Return the coarse graph in which these vertices are centres. Their labels play no part."""
    n_vertices, size = graph.n_vertices, len(seeds) + N_CENTRES
    if n_vertices <= size:
        return Coarsening.none(graph)
    lots = np.random.default_rng(0).random(n_vertices)  # so added rows leave most centres in place
    lots[seeds] = -1
    nearest = _nearest_centres(graph.strips, np.argpartition(lots, size)[:size], backend)
    del lots
    if len(lost := np.flatnonzero(nearest < 0)):  # a component without a centre gets one
        parts = components(graph.strips.take(lost)[:, lost])
        nearest[lost] = lost[np.unique(parts, return_index=True)[1]][parts]

    centres = np.flatnonzero(np.bincount(nearest))
    places = np.full(n_vertices + 1, -1, np.int32)  # the last is for absent rows
    places[centres] = np.arange(len(centres))
    fine = Coarsening(graph, centres, aggregates := places[nearest])
    sums = graph.strips.sum(partial(_contract, aggregates, len(centres)), aggregates).tocsr()
    if _may_be_small_world(graph) and sums.nnz > MAX_COARSE_EDGES * graph.edges.nnz:
        return Coarsening.none(graph)
    coarse = replace(
        graph,
        stored_edges=_coarse_edges(sums, fine, backend),
        vertex_of_row=places[graph.vertex_of_row],
        points=graph.points and graph.points.among(centres),
        given=None,
        twin_groups=None if graph.twin_groups is None else graph.twin_groups[centres],
        sparsity=None,
    )
    return replace(fine, graph=coarse)


def _nearest_centres(strips: Rows, centres: NDArray, backend: Backend) -> NDArray:
    """Run Bellman and Ford's rounds, on edges of length 1 / weight. No centre at all gives −1."""
    start = np.full(strips.shape[0], _UNREACHED)
    start[centres] = centres
    lengths, keys = strips.map(_lengths).keep(), strips.hold(start)
    while True:
        before, keys = keys, strips.apply(_relax, backend, lengths, keys, keys.whole()).keep()
        n_reached, n_moved = keys.sum(_count_changes, before)
        if n_reached == 0 and n_moved <= _SETTLED * len(start):
            return keys.map(_centre_of).gather()


def _lengths(strip: sp.csr_array) -> NDArray:
    lengths = _UNIT / np.maximum(strip.data, _UNIT / _LONGEST, dtype=np.float32)
    return lengths.astype(np.int32) + 1


def _relax(
    strip: sp.csr_array, lengths: NDArray, own: NDArray, keys: NDArray, pool: Pool
) -> NDArray:
    def relax(rows: slice) -> NDArray:
        starts, best = strip.indptr[rows.start : rows.stop + 1], own[rows].copy()
        entries, has_edges = slice(starts[0], starts[-1]), starts[1:] > starts[:-1]
        offers = keys.take(strip.indices[entries])
        offers += np.left_shift(lengths[entries], _CENTRE_BITS, dtype=np.int64)
        least = np.minimum.reduceat(offers, starts[:-1][has_edges] - starts[0])
        best[has_edges] = np.minimum(best[has_edges], least)
        return best

    return np.concatenate(pool.map_rows(relax, (len(own), 1 + strip.nnz // len(own))))


def _centre_of(keys: NDArray) -> NDArray:
    return np.where(keys < _UNREACHED, keys & (2**_CENTRE_BITS - 1), -1).astype(np.int32)


def _count_changes(keys: NDArray, before: NDArray) -> NDArray:
    new, old = _centre_of(keys), _centre_of(before)
    return np.array([np.count_nonzero((new >= 0) & (old < 0)), np.count_nonzero(new != old)])


def _may_be_small_world(graph: SampleGraph) -> bool:
    """Say whether the edges were given, or join sparse rows such as texts.

    If aggregates merge few of those, each cuts across the communities, and the coarse graph loses
    them. But such a graph has short paths everywhere, and needs no help with the long range.
    """
    is_sparse = graph.points is not None and sp.issparse(graph.points.rows.blocks[0])
    return is_sparse or graph.is_network or graph.settings.affinity == "precomputed"


def _coarse_edges(edges: sp.csr_array, fine: Coarsening, backend: Backend) -> sp.csr_array:
    """Make the sums of the edges between aggregates look like a graph of neighbours."""
    graph, aggregates = fine.graph, fine.aggregates
    sizes = np.bincount(aggregates)
    factors = sizes**-0.5
    if graph.sparsity is not None:
        # More rows fill the valleys between clusters, until they have as many edges as any place.
        # That is a fault of few dimensions, where aggregates hold most of their own edges.
        power = SPARSITY_POWER * edges.trace() / (edges.sum() or 1)
        factors *= np.exp(-power * np.bincount(aggregates, graph.sparsity) / sizes)
    rows = row_of_entries(edges)
    edges.data *= (rows != edges.indices) * factors[rows] * factors[edges.indices]
    edges.eliminate_zeros()

    edges = _strongest(edges)
    edges = compact((edges + edges.T) / 2)  # the sums were rounded in two orders
    return bound_degrees(Rows.of(edges), backend).gather()


def _contract(aggregates: NDArray, size: int, strip: sp.csr_array, own: NDArray) -> sp.csr_array:
    to_aggregates = strip.data, aggregates.take(strip.indices), strip.indptr
    members = compact(
        sp.csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (size, len(own)))
    )
    return members @ sp.csr_array(to_aggregates, (len(own), size))


def _strongest(edges: sp.csr_array) -> sp.csr_array:
    """Keep the strongest edges of each vertex, and any that the graph would fall apart without."""
    rows, counts = row_of_entries(edges), np.diff(edges.indptr)
    # Positive floats sort as their bits do, so one sort orders the entries of all rows.
    bits = edges.data.astype(np.float32).view(np.int32)
    ranked = np.sort(rows.astype(np.int64) << 32 | bits) & (2**32 - 1)
    least, is_long = np.zeros(len(counts), np.int32), counts > COARSE_NEIGHBORS
    least[is_long] = ranked[edges.indptr[1:][is_long] - COARSE_NEIGHBORS]
    is_kept = bits >= np.minimum(least[rows], least[edges.indices])

    def only(kept: NDArray) -> sp.csr_array:
        return sp.csr_array((edges.data[kept], (rows[kept], edges.indices[kept])), edges.shape)

    parts = components(strong := only(is_kept))
    return only(is_kept | (parts[rows] != parts[edges.indices])) if parts.any() else strong
