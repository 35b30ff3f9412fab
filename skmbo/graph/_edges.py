"""Turn neighbour lists into edge weights: among the training rows, and from new rows to them."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import COPY_RADIUS, FITTED_EDGES, EdgeConstants
from skmbo._input.adjacency import read_adjacency
from skmbo._runtime.compile import kernel
from skmbo._runtime.sparse import by_strips, compact
from skmbo._runtime.threads import SERIAL, Pool
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_SQUARE = 5.0  # no listed edge underflows
_NEAREST = 1e-9  # keeps the weight of an exact copy finite


def weigh_edges(
    neighbors: Neighbors,
    affinity: str,
    constants: EdgeConstants = FITTED_EDGES,
    pool: Pool = SERIAL,
) -> sp.csr_array:
    """Return the symmetric edges of the lists, with bounded degrees whose mean is 1.

    Weak edges stay: dropping them would be faster, but costs accuracy.
    """
    if affinity == "shared_neighbors":
        edge_weights = _shared_weights(neighbors, constants, pool)
    else:
        edge_weights = plain_weights(neighbors, affinity, constants)
    edges = _add_transpose(compact(to_matrix(neighbors, edge_weights, len(edge_weights))), pool)
    return _bound_degrees(_with_mean_degree_one(edges), constants, pool)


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


def plain_weights(neighbors: Neighbors, affinity: str, constants: EdgeConstants) -> NDArray:
    """Return a Gaussian of d/d_k for each neighbour, d_k being the last one's distance; or 1."""
    if affinity == "connectivity":
        return (neighbors.indices >= 0).astype(np.float64)
    distances, radii = neighbors.distances, last_distances(neighbors)[:, None]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        squares = np.where(distances > 0, np.fmin((distances / radii) ** 2, _MAX_SQUARE), 0)
    return np.exp(-constants.sharpness * squares) * (neighbors.indices >= 0)


def _shared_weights(neighbors: Neighbors, constants: EdgeConstants, pool: Pool) -> NDArray:
    """Return the shared neighbours times a Gaussian of d/d_k, less a share of d_1² in both squares.

    The denser end of an edge sets d_1 and d_k, so that sparse surroundings do not bridge dense
    clusters. Noise in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    shape = neighbors.indices.shape
    indices, edge_weights = np.empty(shape, np.uint32), np.empty(shape)
    scales = np.empty((len(indices), 2))

    def measure(rows: slice) -> None:
        # A kernel checks every signed index, so the number of rows pads in place of −1.
        indices[rows] = np.where(neighbors.indices[rows] < 0, len(indices), neighbors.indices[rows])
        edge_weights[rows] = neighbors.distances[rows]
        _find_scales(indices[rows], len(indices), edge_weights[rows], scales[rows])

    def weigh(rows: slice) -> None:
        strip = edge_weights[rows]
        _square_contrasts(indices[rows], rows.start, strip, scales, constants.noise_share)
        strip *= -constants.sharpness
        np.exp(strip, out=strip)
        strip *= _count_shared(indices, rows.start, rows.stop)

    pool.map_rows(measure, shape)
    pool.map(weigh, pool.strips(len(indices), indices.size))
    return edge_weights


def _add_transpose(directed: sp.csr_array, pool: Pool) -> sp.csr_array:
    # Transposing sorts the indices faster than a sort does.
    flipped = by_strips(lambda rows: directed[:, rows].T, directed, pool)
    return by_strips(lambda rows: flipped[rows] + flipped[:, rows].T, flipped, pool)


def _with_mean_degree_one(edges: sp.csr_array) -> sp.csr_array:
    if edges.nnz:
        edges.data *= np.count_nonzero(np.diff(edges.indptr)) / edges.data.sum()
    return edges


def _bound_degrees(edges: sp.csr_array, constants: EdgeConstants, pool: Pool) -> sp.csr_array:
    strips, degrees = pool.strips(edges.shape[0], edges.nnz), edges.sum(axis=1)
    scale = partial(_scale_by_larger_end, edges.indptr, edges.indices, edges.data)
    lack = np.maximum(constants.min_degree / np.where(degrees > 0, degrees, 1), 1)
    pool.map(partial(scale, lack, False), strips)
    excess = np.maximum(edges.sum(axis=1) / constants.max_degree, 1)
    pool.map(partial(scale, excess, True), strips)
    return _with_mean_degree_one(edges)


@kernel
def _scale_by_larger_end(
    indptr: NDArray, indices: NDArray, data: NDArray, factors: NDArray, divides: bool, rows: slice
) -> None:
    for row in range(rows.start, rows.stop):
        for entry in range(indptr[row], indptr[row + 1]):
            factor = max(factors[row], factors[indices[entry]])
            data[entry] = data[entry] / factor if divides else data[entry] * factor


@kernel
def _find_scales(indices: NDArray, padding: int, distances: NDArray, scales: NDArray) -> None:
    """Put each row's d_1 and d_k in `scales`."""
    n_rows, n_slots = indices.shape
    for row in range(n_rows):
        nearest, radius = np.inf, 0.0
        for slot in range(n_slots):
            if indices[row, slot] != padding:
                nearest = min(nearest, distances[row, slot])
                radius = max(radius, distances[row, slot])
        scales[row, 0], scales[row, 1] = nearest, radius


@kernel
def _square_contrasts(
    indices: NDArray, start: int, distances: NDArray, scales: NDArray, noise_share: float
) -> None:
    """Replace each distance by its squared contrast, in the lists of the rows from `start` on."""
    n_rows, n_slots = indices.shape
    for row in range(n_rows):
        for slot in range(n_slots):
            neighbor, distance = indices[row, slot], distances[row, slot]
            if neighbor == len(scales):
                continue
            nearest = min(scales[start + row, 0], scales[neighbor, 0])
            radius = min(scales[start + row, 1], scales[neighbor, 1])
            first, ratio = nearest / radius, distance / radius
            noise = noise_share * min(first * first, 1.0) if nearest > 0 else 0.0
            square = (ratio * ratio - noise) / (1 - noise) if distance > 0 else 0.0
            distances[row, slot] = square if square < _MAX_SQUARE else _MAX_SQUARE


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
