"""The saved form of a model: plain arrays, numbers and strings, under a format version.

A change to what is stored, or to the row fingerprints in it, needs a new version and a migration.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._runtime.dask_scheduler import is_moved_by_dask
from skmbo._runtime.warn import warn
from skmbo.graph._index.choice import is_chunked, reading_again
from skmbo.graph._sample_graph import GraphSettings, SampleGraph

FORMAT_VERSION = 1
_MAX_GATHERED_BYTES = 2**29


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of a model's attributes."""
    attributes = dict(attributes)
    attributes.pop("graph_", None)
    graph = attributes.pop("_graph", None)
    return {
        "format_version": FORMAT_VERSION,
        "attributes": attributes,
        "graph": None if graph is None else _pack_graph(graph),
    }


def unpack(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `pack` was given."""
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {saved['format_version']}, and this release "
            f"of skmbo reads versions up to {FORMAT_VERSION}. Upgrade skmbo to load it."
        )
    attributes = dict(saved["attributes"])
    if (parts := saved["graph"]) is not None:
        graph = SampleGraph(
            GraphSettings(**parts["settings"]),
            _unpack_matrix(parts["weights"]),
            parts["vertex_of_row"],
            _unpack_matrix(parts["points"]),
            parts["prints"],
            parts["point_stride"],
        )
        attributes.update(_graph=graph, graph_=graph.between_rows())
    return attributes


def _pack_graph(graph: SampleGraph) -> dict[str, Any]:
    # Within a cluster the recipe serves, and to wait for rows from inside Dask would lock it.
    if graph.points is not None and is_chunked(graph.points) and not is_moved_by_dask():
        graph = _with_gathered_points(graph)
    return {
        "settings": asdict(graph.settings),
        "weights": _pack_matrix(graph.weights),
        "vertex_of_row": graph.vertex_of_row,
        "points": _pack_matrix(graph.points),
        "prints": graph.prints,
        "point_stride": graph.point_stride,
    }


def _with_gathered_points(graph: SampleGraph) -> SampleGraph:
    """Read the rows from their chunks: a recipe for them would not outlive Dask's next release."""
    n_points = graph.points.shape[0]
    stride = -(-n_points * graph.points.row_bytes // _MAX_GATHERED_BYTES)
    if stride > 1:
        warn(
            f"The saved model keeps the features of one in {stride} training rows, and predicts "
            "from those. Its fitted attributes are whole. To predict from all rows, do so before "
            "saving, or fit again."
        )
    with reading_again():
        points = graph.points[np.arange(0, n_points, stride)].gather()
    return replace(graph, points=points, point_stride=stride)


def _pack_matrix(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix
    return {"csr": (matrix.data, matrix.indices, matrix.indptr), "shape": matrix.shape}


def _unpack_matrix(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    # Copies, because SciPy sorts in place and memory-mapped arrays are read-only.
    return sp.csr_array(tuple(np.array(part) for part in saved["csr"]), shape=saved["shape"])
