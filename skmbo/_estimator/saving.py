"""The saved form of a model: plain arrays, numbers and strings, under a format version.

A change to what is stored, or to the row fingerprints in it, needs a new version and a migration.
The keys belong to the format, and do not follow the names in the code.
"""

import inspect
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._feature_models.combined import FeatureModel
from skmbo._input.devices import is_torch_device
from skmbo._input.labels import Labels
from skmbo._runtime.tensors import all_to_host
from skmbo._transduction.labeled_graph import LabeledGraph
from skmbo._transduction.prediction import Tilts
from skmbo._transduction.tilt import Tilt
from skmbo.graph._index.choice import load_index
from skmbo.graph._index.outskirts import Outskirts
from skmbo.graph._sample_graph import SampleGraph

FORMAT_VERSION = 7


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of a model's attributes."""
    attributes = {name: _without_torch(value) for name, value in attributes.items()}
    graph = features = None
    attributes.pop("graph_", None)
    if (fitted := attributes.pop("_labeled_graph", None)) is not None:
        attributes["_label_codes"] = fitted.labels.codes
        attributes["_vertex_probabilities"] = fitted.probabilities
        attributes["_counts_moved_masses"] = fitted.shares_follow_counts
        attributes["_other_code"] = fitted.labels.other
        attributes["_ranges"] = fitted.ranges
        attributes["_tilts"] = None if fitted.tilts is None else asdict(fitted.tilts)
        attributes["_outskirts"] = None if fitted.outskirts is None else asdict(fitted.outskirts)
        graph = _pack_graph(fitted.graph)
        features = _pack_features(fitted.feature_model)
    return {
        "format_version": FORMAT_VERSION,
        "attributes": attributes,
        "graph": graph,
        "features": features,
    }


def unpack(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `pack` was given."""
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {saved['format_version']}, and this release "
            f"of skmbo reads versions up to {FORMAT_VERSION}. Upgrade skmbo to load it."
        )
    if saved["format_version"] == 1:
        saved = _from_version_1(saved)
    if saved["format_version"] == 2:
        saved = _from_version_2(saved)
    if saved["format_version"] == 3:
        saved = _from_version_3(saved)
    if saved["format_version"] == 4:
        saved = _from_version_4(saved)
    if saved["format_version"] == 5:
        saved = _from_version_5(saved)
    if saved["format_version"] == 6:
        saved = _from_version_6(saved)
    attributes = dict(saved["attributes"])
    if saved["graph"] is None:
        return attributes
    graph = _unpack_graph(saved["graph"])
    tilts, outskirts = attributes.pop("_tilts"), attributes.pop("_outskirts")
    fitted = LabeledGraph(
        graph,
        Labels(
            attributes["classes_"], attributes.pop("_label_codes"), attributes.pop("_other_code")
        ),
        probabilities=attributes.pop("_vertex_probabilities"),
        shares=attributes["class_masses_"],
        shares_follow_counts=attributes.pop("_counts_moved_masses"),
        ranges=attributes.pop("_ranges"),
        feature_model=_unpack_features(saved["features"]),
        tilts=None if tilts is None else Tilts(**{name: Tilt(**tilts[name]) for name in tilts}),
        outskirts=None if outskirts is None else Outskirts(**outskirts),
    )
    return attributes | {"_labeled_graph": fitted, "graph_": graph.row_edges}


def default_attributes(cls: type) -> dict[str, Any]:
    """Return the attributes of a new model, as far as its class has defaults for them."""
    signature = inspect.signature(cls)
    try:
        signature.bind()
    except TypeError:
        parameters = signature.parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}
    return vars(cls())


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Keep a model from before the feature models on the graph alone, also when it is refitted."""
    attributes, graph = saved["attributes"] | {"feature_weight": 0}, saved["graph"]
    if graph is not None:
        attributes["feature_weight_"] = 0.0
        graph = graph | {"twin_groups": None}
    return {"format_version": 2, "attributes": attributes, "graph": graph, "features": None}


def _from_version_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Leave the probabilities of an older model untilted, its labels pinned, and its rows equal."""
    attributes = {"other_class": None, "pin_labels": True} | saved["attributes"]
    if (graph := saved["graph"]) is not None:
        attributes |= dict.fromkeys(["_other_code", "_ranges", "_tilts", "_outskirts"])
        graph = graph | dict.fromkeys(["row_weights", "absent_rows", "spacings"])
    return saved | {"format_version": 3, "attributes": attributes, "graph": graph}


def _from_version_3(saved: dict[str, Any]) -> dict[str, Any]:
    """Keep an older model's tilts to their factors, with no power and no floor."""
    attributes = dict(saved["attributes"])
    if (tilts := attributes.get("_tilts")) is not None:
        plain = {"power": 1.0, "floor": 0.0, "lead": 0.0}
        attributes["_tilts"] = {name: plain | {"factors": tilts[name]} for name in tilts}
    return saved | {"format_version": 4, "attributes": attributes}


def _from_version_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Leave the rows of an older model without names."""
    graph = saved["graph"] and saved["graph"] | {"row_names": None, "are_nodes": False}
    return saved | {"format_version": 5, "graph": graph}


def _from_version_5(saved: dict[str, Any]) -> dict[str, Any]:
    """Leave an older model to the exact search for new rows."""
    graph = saved["graph"] and saved["graph"] | {"lists": None, "cells": None}
    return saved | {"format_version": 6, "graph": graph}


def _from_version_6(saved: dict[str, Any]) -> dict[str, Any]:
    """Leave an older model on the CPU."""
    return saved | {"format_version": 7, "attributes": {"device": None} | saved["attributes"]}


def _without_torch(parameter: Any) -> Any:
    """Return a device by its name, and a tensor as an array, so that loading needs no PyTorch."""
    return str(parameter) if is_torch_device(parameter) else all_to_host(parameter)


def _pack_features(model: FeatureModel | None) -> dict[str, Any] | None:
    if model is None:
        return None
    return {name: _pack_matrix(value) for name, value in model.to_arrays().items()}


def _unpack_features(saved: dict[str, Any] | None) -> FeatureModel | None:
    if saved is None:
        return None
    return FeatureModel.from_arrays({name: _unpack_matrix(value) for name, value in saved.items()})


def _pack_graph(graph: SampleGraph) -> dict[str, Any]:
    arrays = graph.index.to_arrays()
    return arrays | {
        "points": _pack_matrix(arrays["points"]),
        "weights": _pack_matrix(graph.edges),
        "row_weights": graph.row_weights,
        "absent_rows": _pack_matrix(graph.absent_rows),
        "row_names": graph.row_names,
        "are_nodes": graph.are_nodes,
    }


def _unpack_graph(saved: dict[str, Any]) -> SampleGraph:
    index = load_index(saved | {"points": _unpack_matrix(saved["points"])})
    edges, absent_rows = _unpack_matrix(saved["weights"]), _unpack_matrix(saved["absent_rows"])
    return SampleGraph(
        edges, index, saved["row_weights"], absent_rows, saved["row_names"], saved["are_nodes"]
    )


def _pack_matrix(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix
    return {"csr": (matrix.data, matrix.indices, matrix.indptr), "shape": matrix.shape}


def _unpack_matrix(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    # Copies, because SciPy sorts in place and memory-mapped arrays are read-only.
    return sp.csr_array(tuple(np.array(part) for part in saved["csr"]), shape=saved["shape"])
