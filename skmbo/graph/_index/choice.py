"""Choose the index for an X, or for a saved model. Nothing outside this folder names a back end."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.threads import Pool
from skmbo.graph._duplicates import group_rows
from skmbo.graph._index.descent import DescentIndex
from skmbo.graph._index.exact import ExactIndex
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.given import GivenDistances, GivenEdges, GivenIndex, refuse_chunked_graph
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._index.network import NetworkIndex
from skmbo.graph._settings import GraphSettings


def open_index(
    X: Any, settings: GraphSettings, random_seed: int, pool: Pool, *, merge_copies: bool = True
) -> NeighborIndex:
    """Return the index of a checked X. `merge_copies` gives identical points one vertex."""
    vertex_of_row = np.arange(X.shape[0])
    if Given := _given_class(settings):
        if is_dask(X):
            refuse_chunked_graph()
        return Given(settings, vertex_of_row, matrix=X)

    Exact, Approximate = _chunked_classes() if is_dask(X) else (ExactIndex, DescentIndex)
    points, prints = Exact.read(X, settings.metric, pool, with_prints=merge_copies)
    if prints is not None:
        first, vertex_of_row = group_rows(prints)
        if len(first) < len(prints):
            points, prints = points[first], prints[first]

    if settings.neighbors_algorithm == "auto":
        is_exact = Exact.exact_is_cheap(points, settings.metric)
    else:
        is_exact = settings.neighbors_algorithm == "exact"
    if is_exact:
        return Exact(settings, vertex_of_row, points, prints)
    return Approximate(settings, vertex_of_row, points, prints, random_seed)


def open_network(
    X: Any, adjacency: sp.csr_array, settings: GraphSettings, pool: Pool
) -> NeighborIndex:
    """Return the index of a network, from its checked node features and edge weights."""
    if _given_class(settings):
        raise ValueError(
            "With adjacency, X holds the features of the nodes, so neither metric nor affinity can "
            "be 'precomputed'. Leave them at their defaults, or pass no adjacency."
        )
    Exact = _chunked_classes()[0] if is_dask(X) else ExactIndex
    points, prints = Exact.read(X, settings.metric, pool, with_prints=True)
    assert prints is not None
    nodes = Exact(settings, np.arange(X.shape[0]), points)
    return NetworkIndex(settings, nodes.vertex_of_row, nodes, group_rows(prints)[1], adjacency)


def load_index(arrays: dict[str, Any]) -> NeighborIndex:
    """Return an index that answers queries as the one whose `to_arrays` gave `arrays`."""
    settings, vertex_of_row = GraphSettings(**arrays["settings"]), arrays["vertex_of_row"]
    if Given := _given_class(settings):
        return Given(settings, vertex_of_row, prints=arrays["prints"], gaps=arrays["spacings"])
    points = arrays["points"]
    in_memory = isinstance(points, np.ndarray) or sp.issparse(points)
    Exact = ExactIndex if in_memory else _chunked_classes()[0]
    index = Exact(settings, vertex_of_row, points, stride=arrays["point_stride"])
    if arrays["twin_groups"] is None:
        return index
    return NetworkIndex(settings, vertex_of_row, index, arrays["twin_groups"])


def _given_class(settings: GraphSettings) -> type[GivenIndex] | None:
    if settings.affinity == "precomputed":
        return GivenEdges
    return GivenDistances if settings.metric == "precomputed" else None


def _chunked_classes() -> tuple[type[FeatureIndex], type[FeatureIndex]]:
    from skmbo.graph._index.chunked.index import CellIndex, ChunkedIndex

    return ChunkedIndex, CellIndex
