"""Turn neighbour lists into edge weights: among the training rows, and from new rows to them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import FITTED_EDGES, EdgeConstants
from skmbo._input.adjacency import read_adjacency
from skmbo._runtime.compile import kernel
from skmbo._runtime.sparse import compact
from skmbo._runtime.threads import blocks
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_SQUARE = 5.0  # no listed edge underflows
_ROWS_AT_ONCE = 2048
_SAME_ROW = 1e-6  # of the distance to the last neighbour: rounding, as from a cast to float32


def weigh_edges(
    neighbors: Neighbors, affinity: str, constants: EdgeConstants = FITTED_EDGES
) -> sp.csr_array:
    """Return the symmetric edges of the lists, with bounded degrees whose mean is 1.

    Weak edges stay: dropping them would be faster, but costs accuracy.
    """
    if affinity == "shared_neighbors":
        edge_weights = _contrast_weights(neighbors, constants)
        edge_weights *= _count_shared(np.array(neighbors.indices, dtype=np.int32, order="C"))
    else:
        edge_weights = _plain_weights(neighbors, affinity, constants)
    directed = compact(to_matrix(neighbors, edge_weights, len(edge_weights)))
    directed.sort_indices()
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
    squares = _squared_ratios(neighbors.distances, last_distances(neighbors)[:, None])
    return _gaussian(squares, neighbors.indices, constants)


def _contrast_weights(neighbors: Neighbors, constants: EdgeConstants) -> NDArray:
    """Return a Gaussian of d/d_k, with a share of d_1² taken off both squares.

    The denser end of an edge sets d_1 and d_k, so that sparse surroundings do not bridge dense
    clusters. Noise in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    nearest = np.min(neighbors.distances, axis=1, where=neighbors.indices >= 0, initial=np.inf)
    scales = np.c_[nearest, last_distances(neighbors)]
    edge_weights = np.empty(neighbors.indices.shape)
    for block in blocks(len(edge_weights), _ROWS_AT_ONCE):
        indices, distances = neighbors.indices[block], neighbors.distances[block]
        denser = np.minimum(scales[block, None], scales.take(indices, axis=0))
        nearest, radii = denser[..., 0], denser[..., 1]
        noise = constants.noise_share * np.minimum(_squared_ratios(nearest, radii), 1)
        squares = (_squared_ratios(distances, radii) - noise) / (1 - noise)
        edge_weights[block] = _gaussian(squares, indices, constants)
    return edge_weights


def _squared_ratios(distances: NDArray, scales: NDArray) -> NDArray:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(distances > 0, np.fmin((distances / scales) ** 2, 1e6), 0)


def _gaussian(squares: NDArray, indices: NDArray, constants: EdgeConstants) -> NDArray:
    return np.exp(-constants.sharpness * np.minimum(squares, _MAX_SQUARE)) * (indices >= 0)


def _with_mean_degree_one(edges: sp.csr_array) -> sp.csr_array:
    if edges.nnz:
        edges.data *= np.count_nonzero(np.diff(edges.indptr)) / edges.data.sum()
    return edges


def _bound_degrees(edges: sp.csr_array, constants: EdgeConstants) -> sp.csr_array:
    degrees = edges.sum(axis=1)
    lack = np.maximum(constants.min_degree / np.where(degrees > 0, degrees, 1), 1)
    edges.data *= _larger_end(edges, lack)
    excess = np.maximum(edges.sum(axis=1) / constants.max_degree, 1)
    edges.data /= _larger_end(edges, excess)
    return _with_mean_degree_one(edges)


def _larger_end(edges: sp.csr_array, values: NDArray) -> NDArray:
    ends = np.repeat(values, np.diff(edges.indptr))
    return np.maximum(ends, values[edges.indices], out=ends)


@kernel
def _count_shared(indices: NDArray) -> NDArray:
    """Count the neighbours that the two ends of each edge share, each end counting itself."""
    counts = np.zeros(indices.shape, np.int32)
    marked = np.zeros(len(indices) + 1, np.uint8)  # the padding, −1, reads the spare last slot
    for row in range(len(indices)):
        marked[row] = 1
        for neighbor in indices[row]:
            marked[neighbor] = neighbor >= 0
        for slot in range(indices.shape[1]):
            neighbor = indices[row, slot]
            if neighbor >= 0:
                count = 1
                for other in range(indices.shape[1]):
                    count += marked[indices[neighbor, other]]
                counts[row, slot] = count
        marked[row] = 0
        for neighbor in indices[row]:
            marked[neighbor] = 0
    return counts
