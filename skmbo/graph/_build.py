"""The public steps from rows to a graph."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._backends import open_backend
from skmbo._backends.arrays import to_numpy
from skmbo._backends.base import Rows
from skmbo._input.networks import graph_matrix, matrix_in_memory
from skmbo._input.parameters import check_choice, draw_seed
from skmbo._input.tables import column_names, finite_numbers, is_graph, read_features
from skmbo.graph._assembly import given_graph
from skmbo.graph._edges import AFFINITIES, symmetrize, weigh_edges
from skmbo.graph._given import GivenGraph
from skmbo.graph._neighbors import Neighbors
from skmbo.graph._points import Points, merge_copies, read_points
from skmbo.graph._sample_graph import GraphSettings, SampleGraph


def nearest_neighbors(
    X: Any,
    n_neighbors: int = 15,
    *,
    metric: str = "euclidean",
    neighbors_algorithm: str = "auto",
    n_jobs: int | None = None,
    device: Any = None,
    random_state: Any = None,
) -> Neighbors:
    """Find each row's nearest other rows.

    An all-zero row has no neighbours, and is nobody's, if the metric puts it equally far from all
    other rows. Cosine always does, and the Euclidean distance does for unit rows, as of TF-IDF.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The rows.
    n_neighbors : int, default=15
        How many to find. It is clipped to n_samples − 1.
    metric : str, default="euclidean"
        "euclidean", "cosine", "manhattan", "sqeuclidean", "chebyshev", "correlation", "canberra",
        "braycurtis", "hamming", "jaccard" or "dice". With "precomputed", X holds distances: all of
        them, or a sparse neighbour graph.
    neighbors_algorithm : {"auto", "exact", "approximate", "pynndescent"}, default="auto"
        "auto" searches exactly unless the shape of X makes "approximate" much quicker. That uses
        an inverted file (IVF) for dense rows under "euclidean" or "cosine", and else pynndescent.
        "pynndescent" uses it for all rows in memory. On Dask both use an IVF.
    n_jobs : int, default=None
        The number of threads. None uses every core, within ``OMP_NUM_THREADS``.
    device : str or torch.device, default=None
        "cuda", or another PyTorch device, on which "auto" and "exact" search dense rows under
        "euclidean" or "cosine". The result is that of the CPU's exact search. It needs the extra
        ``skmbo[gpu]``. None is the CPU, without PyTorch, unless X is a tensor on a GPU.
    random_state : int or RandomState, default=None
        Seeds the approximate search. None is a fixed seed.

    Returns
    -------
    Neighbors
        Indices and distances, nearest first.

    Examples
    --------
    >>> from skmbo.graph import nearest_neighbors
    >>> nearest_neighbors([[0], [1], [3]], n_neighbors=2).indices.tolist()
    [[1, 2], [0, 2], [1, 0]]
    """
    settings = GraphSettings(
        n_neighbors=n_neighbors, metric=metric, neighbors_algorithm=neighbors_algorithm
    )
    random_seed = draw_seed(random_state)
    with open_backend(n_jobs, device, X) as backend:
        rows = _read_numbers(X, settings)
        if settings.is_given:
            lists = GivenGraph.of_distances(matrix_in_memory(rows), n_neighbors, backend).lists
        else:
            points = Points.of(read_points(rows, metric, backend, with_prints=False)[0], metric)
            lists = points.searched(n_neighbors, neighbors_algorithm, random_seed, backend).lists
    assert lists is not None
    return lists


def affinity_graph(neighbors: Neighbors, affinity: str = "shared_neighbors") -> sp.csr_array:
    """Turn neighbour lists into symmetric edge weights.

    Edges are scaled down at vertices of more than twice the mean degree, and up at those of
    less than a twentieth. The result has a mean degree of 1, so that a diffusion time means the
    same on all data.

    Parameters
    ----------
    neighbors : Neighbors
        Each row's nearest other rows.
    affinity : {"shared_neighbors", "gaussian", "connectivity"}, default="shared_neighbors"
        "gaussian" is exp(−4d²/d_k²), where d_k is the distance to the row's last neighbour.
        "shared_neighbors" takes 0.7·d_1² off both squares, uses the smaller d_1 and d_k of an
        edge's two ends, and multiplies by the number of neighbours that they share.
        "connectivity" is 1. Each is averaged with its transpose.

    Returns
    -------
    sparse array of shape (n_samples, n_samples)
        The edge weights.

    Examples
    --------
    >>> from skmbo.graph import affinity_graph, nearest_neighbors
    >>> neighbors = nearest_neighbors([[0], [1], [3]], n_neighbors=1)
    >>> affinity_graph(neighbors, "connectivity").toarray()
    array([[0. , 1. , 0. ],
           [1. , 0. , 0.5],
           [0. , 0.5, 0. ]])
    """
    check_choice("affinity", affinity, AFFINITIES)
    indices, distances = (
        np.asarray(to_numpy(each)) for each in (neighbors.indices, neighbors.distances)
    )
    if not (
        indices.ndim == 2
        and indices.shape == distances.shape
        and indices.dtype.kind in "iu"
        and ((indices >= -1) & (indices < len(indices))).all()
        and ((indices < 0) | (np.isfinite(distances) & (distances >= 0))).all()
    ):
        raise ValueError(
            "neighbors must hold row numbers (or -1) and finite distances, 0 or more, in two "
            "arrays of shape (n_samples, n_neighbors). nearest_neighbors returns such lists."
        )
    others = np.where(indices == np.arange(len(indices))[:, None], -1, indices.astype(np.int32))
    with np.errstate(under="ignore"):
        return weigh_edges(Neighbors(others, distances), affinity)


def knn_graph(
    X: Any,
    n_neighbors: int = 15,
    *,
    affinity: str = "shared_neighbors",
    metric: str = "euclidean",
    neighbors_algorithm: str = "auto",
    n_jobs: int | None = None,
    device: Any = None,
    random_state: Any = None,
) -> sp.csr_array:
    """Build the weighted neighbour graph that the classifiers use, their `graph_`.

    Identical rows count as one: their first occurrence holds the edges, and each repeat has one
    edge, to that row.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The rows.
    n_neighbors : int, default=15
        The neighbours of each row. It is clipped to n_samples − 1.
    affinity : str, default="shared_neighbors"
        As in `affinity_graph`. With "precomputed", X holds edge weights, which are averaged with
        their transpose and scaled to a mean degree of 1.
    metric, neighbors_algorithm, n_jobs, device, random_state : optional
        As in `nearest_neighbors`.

    Returns
    -------
    sparse array of shape (n_samples, n_samples)
        Symmetric edge weights, with no self-loops.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from skmbo.graph import knn_graph
    >>> graph = knn_graph(load_wine().data, metric="cosine")
    >>> graph.shape, round(float(graph.sum(axis=1).mean()), 6)
    ((178, 178), 1.0)
    """
    settings = GraphSettings(
        n_neighbors=n_neighbors,
        metric="euclidean" if affinity == "precomputed" else metric,
        affinity=affinity,
        neighbors_algorithm=neighbors_algorithm,
    ).suiting(is_graph(X))
    random_seed = draw_seed(random_state)
    with open_backend(n_jobs, device, X) as backend:
        if settings.affinity == "precomputed":
            return symmetrize(X)
        rows = _read_numbers(graph_matrix(X) if is_graph(X) else X, settings)
        if settings.is_given:
            return given_graph(matrix_in_memory(rows), settings, backend).edges
        points, vertices = merge_copies(*read_points(rows, metric, backend), metric)
        lists = points.searched(n_neighbors, neighbors_algorithm, random_seed, backend).lists
        assert lists is not None
        return SampleGraph(settings, weigh_edges(lists, affinity, backend), vertices).row_edges


def _read_numbers(X: Any, settings: GraphSettings) -> Rows:
    rows = read_features(X, is_given=settings.is_given)
    return rows if settings.is_given else finite_numbers(rows, column_names(X, rows.n_columns))
