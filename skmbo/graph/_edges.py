"""Turn neighbour lists into edge weights: among the training rows, and from new rows to them."""

import math
from functools import partial
from operator import add, attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from skmbo._backends.arrays import compact
from skmbo._backends.base import SERIAL, Rows
from skmbo._backends.threads import Pool, blocks
from skmbo._constants import COPY_RADIUS, EDGE_SHARPNESS, MAX_DEGREE, MIN_DEGREE, NOISE_SHARE
from skmbo._input.networks import read_adjacency
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_SQUARE = 5.0  # no listed edge underflows
_MARKS_AT_ONCE = 2**19
_NEAREST = 1e-9  # keeps the weight of an exact copy finite


def weigh_edges(neighbors: Neighbors, affinity: str, pool: Pool = SERIAL) -> sp.csr_array:
    """Return the symmetric edges of the lists, with bounded degrees whose mean is 1.

    Weak edges stay: dropping them would be faster, but costs accuracy.
    """
    return weigh_strips(Rows.of(neighbors.indices).hold(neighbors), affinity, pool).gather()


def weigh_strips(lists: Rows, affinity: str, pool: Pool) -> Rows:
    """Do the same for lists that lie in strips."""
    if affinity == "shared_neighbors":
        ends, indices = lists.map(_ends).keep(), lists.map(attrgetter("indices")).whole()
        weights = lists.apply(
            _shared_weights, pool, range(lists.shape[0]), ends, ends.whole(), indices
        )
    else:
        weights = lists.map(partial(plain_weights, affinity=affinity))
    directed = lists.map(partial(_directed, lists.shape[0]), weights).keep()
    del weights
    edges = directed.map(add, directed.transposed())
    del directed
    edges = edges.map(_trimmed).keep()
    return bound_degrees(edges, pool)


def bound_degrees(strips: Rows, pool: Pool) -> Rows:
    """Scale the edges of the weakest vertices up, those of hubs down, and all to a mean of 1."""
    mean = _mean_degree(strips)
    lack = strips.map(partial(_lack, MIN_DEGREE * mean)).keep()
    strips = strips.update(partial(_rescale, np.multiply), pool, lack, lack.whole()).keep()
    excess = strips.map(partial(_excess, MAX_DEGREE * mean)).keep()
    strips = strips.update(partial(_rescale, np.divide), pool, excess, excess.whole()).keep()
    return strips.update(partial(_divide, _mean_degree(strips)), pool).keep()


def components(edges: sp.csr_array) -> NDArray:
    """Return the connected component of each vertex."""
    # On a symmetric graph the strong components are the same, and need no transpose.
    return connected_components(edges, connection="strong")[1]


def symmetrize(given: Any) -> sp.csr_array:
    """Return given edge weights averaged with their transpose, with a mean degree of 1."""
    edges = read_adjacency(given)
    edges.data /= edges.data.max(initial=0)
    edges = compact(edges + edges.T)
    return _divide(_mean_degree(Rows.of(edges)), edges, SERIAL)


def interpolation_weights(found: Neighbors | sp.csr_array, n_vertices: int) -> sp.csr_array:
    """Return weights of the vertices that sum to 1 for each new row, or to 0 if it has none.

    Given edges keep their proportions. Neighbours get Epanechnikov's kernel, which falls to almost
    0 at the last one, so that nothing jumps where one neighbour replaces another.
    """
    if isinstance(found, Neighbors):
        kernels = 1 - _relative_distances(found) ** 2 + COPY_RADIUS**2  # all may be equally far
        found = to_matrix(found, kernels, n_vertices)
    shares = found.data / np.repeat(found.sum(axis=1), np.diff(found.indptr))
    return sp.csr_array((shares, found.indices, found.indptr), found.shape)


def copy_weights(found: Neighbors, n_vertices: int) -> sp.csr_array:
    """Return the weights of Franke and Nielson (1980): 0 beyond a small radius, and huge at 0."""
    ratios = np.clip(_relative_distances(found) / COPY_RADIUS, _NEAREST, 1)
    weights = to_matrix(found, (1 / ratios - 1) ** 2, n_vertices)
    weights.eliminate_zeros()
    return weights


def _relative_distances(neighbors: Neighbors) -> NDArray:
    radii = last_distances(neighbors)[:, None]
    return np.minimum(neighbors.distances, radii) / np.where(radii > 0, radii, 1)


def plain_weights(neighbors: Neighbors, affinity: str) -> NDArray:
    """Return a Gaussian of d/d_k for each neighbour, d_k being the last one's distance; or 1."""
    if affinity == "connectivity":
        return (neighbors.indices >= 0).astype(np.float64)
    distances, radii = neighbors.distances, last_distances(neighbors)[:, None]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        squares = np.where(distances > 0, np.fmin((distances / radii) ** 2, _MAX_SQUARE), 0)
    return np.exp(-EDGE_SHARPNESS * squares) * (neighbors.indices >= 0)


def _ends(neighbors: Neighbors) -> NDArray:
    """Return the distances to each list's first neighbour, and to its last."""
    firsts = np.min(neighbors.distances, axis=1, where=neighbors.indices >= 0, initial=np.inf)
    return np.column_stack([firsts, last_distances(neighbors)]).astype(np.float64)


def _shared_weights(
    neighbors: Neighbors,
    numbers: range,
    ends: NDArray,
    all_ends: NDArray,
    all_indices: NDArray,
    pool: Pool,
) -> NDArray:
    """Return the shared neighbours times a Gaussian of d/d_k, less a share of d_1² in both squares.

    The denser end of an edge sets d_1 and d_k, so that sparse surroundings do not bridge dense
    clusters. Noise in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    indices, distances = neighbors.indices, neighbors.distances
    edge_weights = np.empty(indices.shape)

    def weigh(rows: slice) -> None:
        others = all_ends.take(indices[rows], axis=0)
        first, radius = (np.minimum(ends[rows, [k]], others[..., k]) for k in (0, 1))
        with np.errstate(all="ignore"):  # a radius may be 0
            noise = np.where(first > 0, NOISE_SHARE * np.minimum((first / radius) ** 2, 1), 0)
            squares = ((distances[rows] / radius) ** 2 - noise) / (1 - noise)
        squares = np.where(distances[rows] > 0, np.fmin(squares, _MAX_SQUARE), 0)
        counts = _count_shared(numbers[rows], indices[rows], all_indices)
        edge_weights[rows] = np.exp(-EDGE_SHARPNESS * squares) * counts

    pool.map_rows(weigh, indices.shape)
    return edge_weights


def _count_shared(rows: range, indices: NDArray, all_indices: NDArray) -> NDArray:
    """Count the neighbours that the two ends of each edge share, each end counting itself."""
    width = indices.shape[1] + 1
    size = 1 + math.isqrt(_MARKS_AT_ONCE // width)
    # A few rows' neighbours get small numbers, so that each row can have a line of marks. All other
    # vertices, and the padding of −1, have the number 0.
    small = np.zeros(len(all_indices) + 1, np.min_scalar_type(size * width))
    marks, counts = np.zeros((size, size * width + 1), np.uint8), np.empty(indices.shape)
    lines = np.arange(0, marks.size, marks.shape[1])[:, None]
    for cut in blocks(len(indices), size):
        own = np.column_stack([rows[cut], indices[cut]])
        small[own], small[-1] = np.arange(1, own.size + 1).reshape(own.shape), 0
        starts = lines[: len(own)]
        marks.flat[marked := starts + small[own]] = own >= 0
        seen = small.take(all_indices.take(indices[cut], axis=0)) + starts[..., None]
        counts[cut] = 1 + marks.take(seen).astype(np.float32) @ np.ones(width - 1, np.float32)
        small[own] = marks.flat[marked] = 0
    return counts * (indices >= 0)


def _directed(n_vertices: int, neighbors: Neighbors, edge_weights: NDArray) -> sp.csr_array:
    edges = compact(to_matrix(neighbors, edge_weights, n_vertices))
    edges.sort_indices()
    return edges


def _trimmed(strip: sp.csr_array) -> sp.csr_array:
    """Copy a sum out of its buffers, which have room for the entries of both terms."""
    return compact(strip).copy()


def _mean_degree(strips: Rows) -> float:
    total, n_joined = strips.sum(_volume)
    return total / n_joined if n_joined else 1.0


def _volume(strip: sp.csr_array) -> NDArray:
    return np.array([strip.data.sum(), np.count_nonzero(np.diff(strip.indptr))])


def _lack(least: float, strip: sp.csr_array) -> NDArray:
    degrees = strip.sum(axis=1)
    return np.maximum(least / np.where(degrees > 0, degrees, least), 1)


def _excess(most: float, strip: sp.csr_array) -> NDArray:
    return np.maximum(strip.sum(axis=1) / most, 1)


def _rescale(
    operation: np.ufunc, strip: sp.csr_array, own: NDArray, factors: NDArray, pool: Pool
) -> sp.csr_array:
    """Scale each edge by the larger factor of its ends."""

    def scale(rows: slice) -> None:
        starts = strip.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        larger = np.maximum(own[rows].repeat(np.diff(starts)), factors.take(strip.indices[entries]))
        operation(strip.data[entries], larger, out=strip.data[entries])

    pool.map_rows(scale, (len(own), 1 + strip.nnz // len(own)))
    return strip


def _divide(divisor: float, strip: sp.csr_array, pool: Pool) -> sp.csr_array:
    strip.data /= divisor
    return strip
