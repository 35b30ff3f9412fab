"""Turn neighbour lists into edge weights."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import compact, read_adjacency
from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import blocks
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
# Times the mean degree. Hubs raise ‖Δ‖, and so the cost of every diffusion; outliers would freeze.
_MIN_DEGREE, _MAX_DEGREE = 0.05, 2.0
_MAX_SQUARE = 5.0  # no listed edge underflows
_ROWS_AT_ONCE = 2048
_NOISE_SHARE = 0.7  # of the squared distance to the nearest neighbour


def neighbor_weights(neighbors: Neighbors, affinity: str) -> NDArray:
    """Return exp(−4d²/d_k²) for each neighbour, d_k being the last one's distance; or 1."""
    if affinity == "connectivity":
        return (neighbors.indices >= 0).astype(np.float64)
    return _gaussian(
        _squared_ratios(neighbors.distances, last_distances(neighbors)[:, None]), neighbors.indices
    )


def weigh_edges(neighbors: Neighbors, affinity: str) -> sp.csr_array:
    """Return the symmetric graph of the lists, with bounded degrees whose mean is 1."""
    if affinity == "shared_neighbors":
        weights = _contrast_weights(neighbors)
        weights *= _count_shared(np.array(neighbors.indices, dtype=np.int32, order="C"))
    else:
        weights = neighbor_weights(neighbors, affinity)
    directed = compact(to_matrix(neighbors, weights, len(weights)))
    directed.sort_indices()
    return _bound_degrees(_with_mean_degree_one(compact(directed + directed.T)))


def symmetrize(graph: Any) -> sp.csr_array:
    """Return given edge weights averaged with their transpose, with a mean degree of 1."""
    graph = read_adjacency(graph)
    graph.data /= graph.data.max(initial=0)
    return _with_mean_degree_one(compact(graph + graph.T))


def _with_mean_degree_one(graph: sp.csr_array) -> sp.csr_array:
    if graph.nnz:
        graph.data *= np.count_nonzero(np.diff(graph.indptr)) / graph.data.sum()
    return graph


def _contrast_weights(neighbors: Neighbors) -> NDArray:
    """Return exp(−4(d² − 0.7·d_1²) / (d_k² − 0.7·d_1²)), with the smaller d_1 and d_k of both ends.

    The denser end sets the scale, so that sparse surroundings do not bridge dense clusters. Noise
    in many dimensions adds to all squared distances alike, and d_1 estimates it.
    """
    nearest = np.min(neighbors.distances, axis=1, where=neighbors.indices >= 0, initial=np.inf)
    scales = np.c_[nearest, last_distances(neighbors)]
    weights = np.empty(neighbors.indices.shape)
    for block in blocks(len(weights), _ROWS_AT_ONCE):
        indices, distances = neighbors.indices[block], neighbors.distances[block]
        theirs = scales.take(indices, axis=0)
        nearest, radii = (np.minimum(scales[block, k, None], theirs[..., k]) for k in (0, 1))
        noise = _NOISE_SHARE * np.minimum(_squared_ratios(nearest, radii), 1)
        weights[block] = _gaussian(
            (_squared_ratios(distances, radii) - noise) / (1 - noise), indices
        )
    return weights


def _squared_ratios(distances: NDArray, scales: NDArray) -> NDArray:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(distances > 0, np.fmin((distances / scales) ** 2, 1e6), 0)


def _gaussian(squares: NDArray, indices: NDArray) -> NDArray:
    return np.exp(-4 * np.minimum(squares, _MAX_SQUARE)) * (indices >= 0)


def _bound_degrees(graph: sp.csr_array) -> sp.csr_array:
    degrees = graph.sum(axis=1)
    lack = np.maximum(_MIN_DEGREE / np.where(degrees > 0, degrees, 1), 1)
    graph.data *= _larger_end(graph, lack)
    graph.data /= _larger_end(graph, np.maximum(graph.sum(axis=1) / _MAX_DEGREE, 1))
    return _with_mean_degree_one(graph)


def _larger_end(graph: sp.csr_array, values: NDArray) -> NDArray:
    ends = np.repeat(values, np.diff(graph.indptr))
    return np.maximum(ends, values[graph.indices], out=ends)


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
