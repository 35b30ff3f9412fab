"""Turn neighbour lists into edge weights."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._adjacency import compact, read_adjacency, row_of_entries
from skmbo._compile import kernel
from skmbo.graph._neighbors import Neighbors

AFFINITIES = frozenset({"shared_neighbors", "gaussian", "connectivity"})
_MAX_DEGREE = 3.0  # times the mean; hubs raise ‖Δ‖, and so the cost of every diffusion


def neighbor_weights(neighbors: Neighbors, affinity: str) -> NDArray:
    """Return exp(−4d²/d_k²) for each neighbour, d_k being the last one's distance; or 1."""
    listed = neighbors.indices >= 0
    if affinity == "connectivity":
        return listed.astype(np.float64)
    distances = np.where(listed, neighbors.distances, 0.0)
    radius = distances.max(axis=1, keepdims=True, initial=0)
    distances /= np.where(radius > 0, radius, 1)
    return np.exp(-4 * distances**2) * listed


def weigh_edges(neighbors: Neighbors, affinity: str) -> sp.csr_array:
    """Return the symmetric graph of the lists, with hubs scaled down and a mean degree of 1."""
    weights = neighbor_weights(neighbors, affinity)
    if affinity == "shared_neighbors":
        weights *= _count_shared(np.array(neighbors.indices, dtype=np.int32, order="C"))
    listed = neighbors.indices >= 0
    starts = np.r_[0, np.cumsum(listed.sum(axis=1))]
    shape = len(listed), len(listed)
    directed = compact(sp.csr_array((weights[listed], neighbors.indices[listed], starts), shape))
    directed.sort_indices()
    return _cap_degrees(_with_mean_degree_one(compact(directed + directed.T)))


def symmetrize(graph: Any) -> sp.csr_array:
    """Return given edge weights averaged with their transpose, with a mean degree of 1."""
    graph = read_adjacency(graph)
    graph.data /= graph.data.max(initial=0)
    return _with_mean_degree_one(compact(graph + graph.T))


def _with_mean_degree_one(graph: sp.csr_array) -> sp.csr_array:
    if graph.nnz:
        graph.data *= np.count_nonzero(np.diff(graph.indptr)) / graph.data.sum()
    return graph


def _cap_degrees(graph: sp.csr_array) -> sp.csr_array:
    excess = np.maximum(graph.sum(axis=1) / _MAX_DEGREE, 1)
    graph.data /= np.maximum(excess[row_of_entries(graph)], excess[graph.indices])
    return _with_mean_degree_one(graph)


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
