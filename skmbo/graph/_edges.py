"""Turn neighbour lists into edge weights: among the training rows, and from new rows to them."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import by_strips, compact
from skmbo._backends.base import SERIAL
from skmbo._backends.threads import Pool, kernel
from skmbo._constants import COPY_RADIUS, EDGE_SHARPNESS, MAX_DEGREE, MIN_DEGREE, NOISE_SHARE
from skmbo._input.networks import read_adjacency
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_SQUARE = 5.0  # no listed edge underflows
_NEAREST = 1e-9  # keeps the weight of an exact copy finite


def weigh_edges(neighbors: Neighbors, affinity: str, pool: Pool = SERIAL) -> sp.csr_array:
    """Return the symmetric edges of the lists, with bounded degrees whose mean is 1.

    Weak edges stay: dropping them would be faster, but costs accuracy.
    """
    if affinity == "shared_neighbors":
        edge_weights = _shared_weights(neighbors, pool)
    else:
        edge_weights = plain_weights(neighbors, affinity)
    edges = _add_transpose(compact(to_matrix(neighbors, edge_weights, len(edge_weights))), pool)
    return _bound_degrees(_with_mean_degree_one(edges), pool)


def symmetrize(given: Any) -> sp.csr_array:
    """Return given edge weights averaged with their transpose, with a mean degree of 1."""
    edges = read_adjacency(given)
    edges.data /= edges.data.max(initial=0)
    return _with_mean_degree_one(compact(edges + edges.T))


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


def _shared_weights(neighbors: Neighbors, pool: Pool) -> NDArray:
    """Return the shared neighbours times a Gaussian of d/d_k, less a share of d_1² in both squares.

    The denser end of an edge sets d_1 and d_k, so that sparse surroundings do not bridge dense
    clusters. Noise in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    indices, distances = neighbors.indices, neighbors.distances
    firsts = np.min(distances, axis=1, where=indices >= 0, initial=np.inf).astype(np.float64)
    radii, edge_weights = last_distances(neighbors), np.empty(indices.shape)

    def weigh(rows: slice) -> None:
        first, radius = (
            np.minimum(ends[rows, None], ends[indices[rows]]) for ends in (firsts, radii)
        )
        with np.errstate(all="ignore"):  # a radius may be 0
            noise = np.where(first > 0, NOISE_SHARE * np.minimum((first / radius) ** 2, 1), 0)
            squares = ((distances[rows] / radius) ** 2 - noise) / (1 - noise)
        squares = np.where(distances[rows] > 0, np.fmin(squares, _MAX_SQUARE), 0)
        edge_weights[rows] = np.exp(-EDGE_SHARPNESS * squares)

    def count(rows: slice) -> None:
        edge_weights[rows] *= _count_shared(padded, rows.start, rows.stop)

    # A kernel checks every signed index, so the number of rows pads in place of −1.
    padded = np.where(indices < 0, len(indices), indices).astype(np.uint32)
    pool.map_rows(weigh, indices.shape)
    pool.map(count, pool.strips(len(indices), indices.size))
    return edge_weights


def _add_transpose(directed: sp.csr_array, pool: Pool) -> sp.csr_array:
    # Transposing sorts the indices faster than a sort does.
    flipped = by_strips(lambda rows: directed[:, rows].T, directed, pool)
    return by_strips(lambda rows: flipped[rows] + flipped[:, rows].T, flipped, pool)


def _with_mean_degree_one(edges: sp.csr_array) -> sp.csr_array:
    if edges.nnz:
        edges.data *= np.count_nonzero(np.diff(edges.indptr)) / edges.data.sum()
    return edges


def _bound_degrees(edges: sp.csr_array, pool: Pool) -> sp.csr_array:
    def scale(operation: np.ufunc, factors: NDArray, rows: slice) -> None:
        starts = edges.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        larger = np.maximum(factors[rows].repeat(np.diff(starts)), factors[edges.indices[entries]])
        operation(edges.data[entries], larger, out=edges.data[entries])

    shape, degrees = (edges.shape[0], 1 + edges.nnz // edges.shape[0]), edges.sum(axis=1)
    lack = np.maximum(MIN_DEGREE / np.where(degrees > 0, degrees, 1), 1)
    pool.map_rows(partial(scale, np.multiply, lack), shape)
    pool.map_rows(partial(scale, np.divide, np.maximum(edges.sum(axis=1) / MAX_DEGREE, 1)), shape)
    return _with_mean_degree_one(edges)


@kernel
def _count_shared(indices: NDArray, start: int, stop: int) -> NDArray:
    """Count the neighbours that the two ends of each edge share, each end counting itself."""
    n_rows, n_slots = indices.shape
    counts = np.zeros((stop - start, n_slots), np.int32)
    marked = np.zeros(n_rows + 1, np.uint8)  # the padding reads the spare last slot
    for row in range(start, stop):
        marked[row] = 1
        for slot in range(n_slots):
            marked[indices[row, slot]] = indices[row, slot] < n_rows
        for slot in range(n_slots):
            neighbor = indices[row, slot]
            if neighbor < n_rows:
                count = 1
                for other in range(n_slots):
                    count += marked[indices[neighbor, other]]
                counts[row - start, slot] = count
        marked[row] = 0
        for slot in range(n_slots):
            marked[indices[row, slot]] = 0
    return counts
