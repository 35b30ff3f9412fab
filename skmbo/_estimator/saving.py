"""The saved form of a model: plain arrays, numbers and strings, under a format version.

A change to what is stored, or to the row fingerprints in it, needs a new version and a migration.
The fields of the rule for new rows, and of the records in it, are keys of the format.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._estimator.old_formats import MixingRule, from_format_1, from_format_7
from skmbo._input.devices import is_torch_device
from skmbo._input.labels import Labels
from skmbo._learners.features import Frame, RowModel
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.predictor import LabeledGraph, Predictor, RowLogits
from skmbo._model.shares import Calibration
from skmbo._runtime.tensors import all_to_host
from skmbo.graph._index.choice import load_index
from skmbo.graph._sample_graph import SampleGraph

FORMAT_VERSION = 8


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of a model's attributes."""
    attributes = {name: _without_torch(value) for name, value in attributes.items()}
    attributes.pop("graph_", None)
    graph = labeling = None
    if (fitted := attributes.pop("_labeled_graph", None)) is not None:
        graph = _pack_graph(fitted.graph)
        labeling = {
            "codes": fitted.labels.codes,
            "other": fitted.labels.other,
            "tables": fitted.tables,
            "rule": _pack_rule(fitted.rule),
            "follows_counts": fitted.shares_follow_counts,
            "ranges": fitted.ranges,
        }
    return {
        "format_version": FORMAT_VERSION,
        "attributes": attributes,
        "graph": graph,
        "labeling": labeling,
    }


def unpack(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `pack` was given."""
    if saved["format_version"] == 1:
        saved = from_format_1(saved)
    if saved["format_version"] == 7:
        saved = from_format_7(saved)
    if (version := saved["format_version"]) != FORMAT_VERSION:
        remedy = "Upgrade skmbo to load it." if version > FORMAT_VERSION else "Fit it again."
        raise ValueError(
            f"This model was saved in format version {version}, and this release of skmbo reads "
            f"the versions 1, 7 and {FORMAT_VERSION}. {remedy}"
        )
    attributes, labeling = saved["attributes"], saved["labeling"]
    if labeling is None:
        return attributes
    graph = _unpack_graph(saved["graph"])
    fitted = LabeledGraph(
        graph,
        Labels(attributes["classes_"], labeling["codes"], labeling["other"]),
        labeling["tables"],
        _unpack_rule(labeling["rule"]),
        labeling["follows_counts"],
        labeling["ranges"],
    )
    return attributes | {"_labeled_graph": fitted, "graph_": graph.row_edges}


def _without_torch(parameter: Any) -> Any:
    """Return a device by its name, and a tensor as an array, so that loading needs no PyTorch."""
    return str(parameter) if is_torch_device(parameter) else all_to_host(parameter)


def _pack_rule(rule: Predictor | MixingRule) -> dict[str, Any]:
    saved = _pack_fields(rule) | {"novelty": rule.novelty and asdict(rule.novelty)}
    if (own := rule.row_logits) is not None:
        models = [_pack_fields(model) | {"kind": model.kind} for model in own.models]
        saved["row_logits"] = _pack_fields(own) | {"frame": asdict(own.frame), "models": models}
    if isinstance(rule, Predictor):
        saved["calibration"] = rule.calibration._asdict()
    return saved


def _unpack_rule(saved: dict[str, Any]) -> Predictor | MixingRule:
    saved = saved | {"novelty": saved["novelty"] and NoveltyThreshold(**saved["novelty"])}
    if (own := saved["row_logits"]) is not None:
        models = tuple(map(_unpack_model, own["models"]))
        saved["row_logits"] = RowLogits(**own | {"frame": Frame(**own["frame"]), "models": models})
    if "calibration" not in saved:
        return MixingRule(**saved)
    saved["calibration"] = Calibration(**saved["calibration"])
    return Predictor(**saved)


def _pack_fields(record: Any) -> dict[str, Any]:
    return {field.name: _pack_matrix(getattr(record, field.name)) for field in fields(record)}


def _unpack_model(saved: dict[str, Any]) -> RowModel:
    arrays = {name: _unpack_matrix(value) for name, value in saved.items()}
    return RowModel.by_kind[arrays.pop("kind")](**arrays)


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
