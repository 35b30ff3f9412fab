"""Choose the index for an X, or for a saved model. Nothing outside this folder names a back end."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.features import check_chunk
from skmbo._runtime.dask_scheduler import compute, is_dask
from skmbo._runtime.threads import Pool
from skmbo.graph._duplicates import fingerprints, group_rows
from skmbo.graph._index.cells.index import CellIndex
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.descent import DescentIndex
from skmbo.graph._index.exact import ExactIndex
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.given import GivenDistances, GivenEdges, GivenIndex, refuse_chunked_graph
from skmbo.graph._index.interface import NeighborIndex
from skmbo.graph._index.network import NetworkIndex
from skmbo.graph._index.tiles import why_on_host
from skmbo.graph._metrics import append_rows
from skmbo.graph._mirrors import mirror_selection
from skmbo.graph._neighbors import Neighbors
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

    Exact = _chunked_classes()[0] if is_dask(X) else ExactIndex
    points, prints = Exact.read(X, settings.metric, pool, with_prints=merge_copies)
    if prints is not None:
        points, prints, vertex_of_row = _merge_copies(points, prints, pool)
    return _index_of(points, prints, vertex_of_row, settings, random_seed, pool).arranged(pool)


def grow_index(
    index: NeighborIndex, X: Any, random_seed: int, pool: Pool
) -> tuple[NeighborIndex, Any]:
    """Return the index of a fitted index's rows and then those of a checked X, and its lists."""
    assert isinstance(index, FeatureIndex)
    settings = index.settings
    if not _is_in_memory(index.points):
        fresh = open_index(index.points.followed_by(X), settings, random_seed, pool)
        return fresh, fresh.neighbors(pool)

    n_old = index.points.shape[0]
    if is_dask(X):
        X = check_chunk(compute(X)[0])
    points = append_rows(index.points, X, settings.metric)
    known = fingerprints(index.points, pool) if index.prints is None else index.prints
    prints = np.r_[known, fingerprints(points[n_old:], pool)]
    points, prints, vertices = _merge_copies(points, prints, pool)
    vertex_of_row = vertices[np.r_[index.vertex_of_row, n_old : len(vertices)]]
    wider = _index_of(points, prints, vertex_of_row, settings, random_seed, pool)
    if (grown := wider.grown_from(index, pool)) is not None:
        return grown, grown.lists
    wider = wider.arranged(pool)
    return wider, wider.neighbors(pool)


def refuse_to_grow(index: NeighborIndex) -> None:
    """Raise if rows cannot be added to the index."""
    if not isinstance(index, FeatureIndex):
        raise ValueError(
            "This model was fitted on given edges or distances, and add_rows can only join rows "
            "by their features. Call fit on the whole graph, with the new rows in it."
        )
    if index.stride > 1:
        raise ValueError(
            "This model was saved with the features of only some of its rows, so new rows cannot "
            "be joined to the others. Call fit on all rows."
        )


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


def why_searched_on_host(index: NeighborIndex) -> str:
    """Return why a device does not find the index's neighbours; or "" if it does, or none must."""
    if not isinstance(index, FeatureIndex):
        return ""
    if not _is_in_memory(index.points):
        return "X is on Dask"
    reason = why_on_host(index.points, index.settings.metric)
    return reason or ("" if type(index) is ExactIndex else "the search is approximate")


def load_index(arrays: dict[str, Any]) -> NeighborIndex:
    """Return an index that answers queries as the one whose `to_arrays` gave `arrays`."""
    settings, vertex_of_row = GraphSettings(**arrays["settings"]), arrays["vertex_of_row"]
    lists = arrays["lists"] and Neighbors(**arrays["lists"])
    if Given := _given_class(settings):
        return Given(settings, vertex_of_row, None, arrays["prints"], arrays["spacings"], lists)
    points = arrays["points"]
    Exact, ByCells = (ExactIndex, CellIndex) if _is_in_memory(points) else _chunked_classes()
    kept = {"stride": arrays["point_stride"], "lists": lists}
    if arrays["cells"] is not None:
        return ByCells(settings, vertex_of_row, points, **kept, cells=Cells(**arrays["cells"]))
    index = Exact(settings, vertex_of_row, points, **kept)
    if arrays["twin_groups"] is None:
        return index
    return NetworkIndex(settings, vertex_of_row, index, arrays["twin_groups"])


def _merge_copies(points: Any, prints: NDArray, pool: Pool) -> tuple[Any, NDArray, NDArray]:
    """Return the first of each group of identical points, its fingerprint, and each one's group."""
    first, groups = group_rows(prints)
    if len(first) == len(prints):
        return points, prints, groups
    distinct = points[first]
    mirror_selection(distinct, points, first, pool)
    return distinct, prints[first], groups


def _index_of(
    points: Any,
    prints: NDArray | None,
    vertex_of_row: NDArray,
    settings: GraphSettings,
    random_seed: int,
    pool: Pool,
) -> FeatureIndex:
    """Pick the back end: by the settings, the shape of the points, and any device."""
    algorithm, metric = settings.neighbors_algorithm, settings.metric
    Exact: type[FeatureIndex]
    Approximate: type[FeatureIndex]
    if _is_in_memory(points):
        by_cells = algorithm != "pynndescent" and CellIndex.takes(points, metric)
        Exact, Approximate = ExactIndex, CellIndex if by_cells else DescentIndex
    else:
        Exact, Approximate = _chunked_classes()
    on_device = pool.device is not None and Exact is ExactIndex and not why_on_host(points, metric)
    is_cheap = on_device or Exact.exact_is_cheap(points, metric)
    if algorithm == "exact" or (algorithm == "auto" and is_cheap):
        return Exact(settings, vertex_of_row, points, prints)
    return Approximate(settings, vertex_of_row, points, prints, random_seed)


def _is_in_memory(points: Any) -> bool:
    return isinstance(points, np.ndarray) or sp.issparse(points)


def _given_class(settings: GraphSettings) -> type[GivenIndex] | None:
    if settings.affinity == "precomputed":
        return GivenEdges
    return GivenDistances if settings.metric == "precomputed" else None


def _chunked_classes() -> tuple[Any, Any]:
    from skmbo.graph._index.chunked.index import ChunkedCellIndex, ChunkedIndex

    return ChunkedIndex, ChunkedCellIndex
