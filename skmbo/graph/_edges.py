"""Turn neighbour lists into edge weights: among the training rows, and from new rows to them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import FITTED_EDGES, EdgeConstants
from skmbo._input.adjacency import read_adjacency
from skmbo._runtime.compile import kernel
from skmbo._runtime.sparse import compact
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_SQUARE = 5.0  # no listed edge underflows
_SAME_ROW = 1e-6  # of the distance to the last neighbour: rounding, as from a cast to float32


def weigh_edges(
    neighbors: Neighbors, affinity: str, constants: EdgeConstants = FITTED_EDGES
) -> sp.csr_array:
    """Return the symmetric edges of the lists, with bounded degrees whose mean is 1.

    Weak edges stay: dropping them would be faster, but costs accuracy.
    """
    if affinity == "shared_neighbors":
        edge_weights = _contrast_weights(neighbors, constants)
        edge_weights *= _count_shared(_unsigned(neighbors.indices))
    else:
        edge_weights = _plain_weights(neighbors, affinity, constants)
    # Transposing sorts the indices faster than a sort does.
    directed = compact(to_matrix(neighbors, edge_weights, len(edge_weights))).T.tocsr()
    edges = _with_mean_degree_one(compact(directed + directed.T))
    return _bound_degrees(edges, constants)


def symmetrize(given: Any) -> sp.csr_array:
    """Return given edge weights averaged with their transpose, with a mean degree of 1."""
    edges = read_adjacency(given)
    edges.data /= edges.data.max(initial=0)
    return _with_mean_degree_one(compact(edges + edges.T))


def average_neighbors(
    neighbors: Neighbors, affinity: str, values: NDArray, fallback: NDArray
) -> NDArray:
    """Average `values` over each list. A row that coincides with its first neighbour copies it."""
    edge_weights = _plain_weights(neighbors, affinity, FITTED_EDGES)
    edge_weights[is_known(neighbors), 1:] = 0
    return average_along(to_matrix(neighbors, edge_weights, len(values)), values, fallback)


def is_known(neighbors: Neighbors) -> NDArray:
    """Mark the rows that coincide with their first neighbour."""
    return neighbors.distances[:, 0] <= _SAME_ROW * last_distances(neighbors)


def average_along(edges: sp.csr_array, values: NDArray, fallback: NDArray) -> NDArray:
    """Average rows of probabilities along each row's edges. A row with none gets `fallback`."""
    sums = edges @ values
    sums[~sums.any(axis=1)] = fallback
    return sums / sums.sum(axis=1, keepdims=True)


def _plain_weights(neighbors: Neighbors, affinity: str, constants: EdgeConstants) -> NDArray:
    """Return a Gaussian of d/d_k for each neighbour, d_k being the last one's distance; or 1."""
    if affinity == "connectivity":
        return (neighbors.indices >= 0).astype(np.float64)
    distances, radii = neighbors.distances, last_distances(neighbors)[:, None]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        squares = np.where(distances > 0, np.fmin((distances / radii) ** 2, _MAX_SQUARE), 0)
    return np.exp(-constants.sharpness * squares) * (neighbors.indices >= 0)


def _contrast_weights(neighbors: Neighbors, constants: EdgeConstants) -> NDArray:
    """Return a Gaussian of d/d_k, with a share of d_1² taken off both squares.

    The denser end of an edge sets d_1 and d_k, so that sparse surroundings do not bridge dense
    clusters. Noise in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    indices = np.array(neighbors.indices, np.int32, order="C")
    edge_weights = np.array(neighbors.distances, np.float64, order="C")
    _square_contrasts(indices, edge_weights, np.empty((len(indices), 2)), constants.noise_share)
    edge_weights *= -constants.sharpness
    return np.exp(edge_weights, out=edge_weights)


def _unsigned(indices: NDArray) -> NDArray:
    """Pad with the number of rows in place of −1: a kernel checks every signed index."""
    return np.where(indices < 0, len(indices), indices).astype(np.uint32, order="C")


def _with_mean_degree_one(edges: sp.csr_array) -> sp.csr_array:
    if edges.nnz:
        edges.data *= np.count_nonzero(np.diff(edges.indptr)) / edges.data.sum()
    return edges


def _bound_degrees(edges: sp.csr_array, constants: EdgeConstants) -> sp.csr_array:
    degrees = edges.sum(axis=1)
    lack = np.maximum(constants.min_degree / np.where(degrees > 0, degrees, 1), 1)
    _scale_by_larger_end(edges.indptr, edges.indices, edges.data, lack, False)
    excess = np.maximum(edges.sum(axis=1) / constants.max_degree, 1)
    _scale_by_larger_end(edges.indptr, edges.indices, edges.data, excess, True)
    return _with_mean_degree_one(edges)


@kernel
def _scale_by_larger_end(
    indptr: NDArray, indices: NDArray, data: NDArray, factors: NDArray, divides: bool
) -> None:
    for row in range(len(factors)):
        for entry in range(indptr[row], indptr[row + 1]):
            factor = max(factors[row], factors[indices[entry]])
            data[entry] = data[entry] / factor if divides else data[entry] * factor


@kernel
def _square_contrasts(
    indices: NDArray, distances: NDArray, scales: NDArray, noise_share: float
) -> None:
    """Replace each listed distance by its squared contrast. `scales` takes each d_1 and d_k."""
    n_rows, n_slots = indices.shape
    for row in range(n_rows):
        nearest, radius = np.inf, 0.0
        for slot in range(n_slots):
            if indices[row, slot] >= 0:
                nearest = min(nearest, distances[row, slot])
                radius = max(radius, distances[row, slot])
        scales[row, 0], scales[row, 1] = nearest, radius
    for row in range(n_rows):
        for slot in range(n_slots):
            neighbor, distance = indices[row, slot], distances[row, slot]
            nearest = min(scales[row, 0], scales[neighbor, 0])
            radius = min(scales[row, 1], scales[neighbor, 1])
            first, ratio = nearest / radius, distance / radius
            noise = noise_share * min(first * first, 1.0) if nearest > 0 else 0.0
            square = (ratio * ratio - noise) / (1 - noise) if distance > 0 else 0.0
            distances[row, slot] = square if square < _MAX_SQUARE else _MAX_SQUARE


@kernel
def _count_shared(indices: NDArray) -> NDArray:
    """Count the neighbours that the two ends of each edge share, each end counting itself."""
    n_rows, n_slots = indices.shape
    counts = np.zeros(indices.shape, np.int32)
    marked = np.zeros(n_rows + 1, np.uint8)  # the padding reads the spare last slot
    for row in range(n_rows):
        marked[row] = 1
        for slot in range(n_slots):
            marked[indices[row, slot]] = indices[row, slot] < n_rows
        for slot in range(n_slots):
            neighbor = indices[row, slot]
            if neighbor < n_rows:
                count = 1
                for other in range(n_slots):
                    count += marked[indices[neighbor, other]]
                counts[row, slot] = count
        marked[row] = 0
        for slot in range(n_slots):
            marked[indices[row, slot]] = 0
    return counts
