"""The saved form of a model: plain arrays, numbers and strings, under a format version.

A change to what is stored, or to the row fingerprints in it, needs a new version and a migration.
The fields of the records below are keys of the format. Only an `estimator`, its fitted clone and
the table that it reads stay the objects of their own libraries.
"""

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._backends import to_plain
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._estimator.old_formats import MixingRule, from_format_1, from_format_7
from skmbo._input.batches import Batches
from skmbo._input.columns import Column
from skmbo._input.encoding import Encoding
from skmbo._input.labels import Labels
from skmbo._input.prior_proba import PriorProba
from skmbo._input.scales import Scales
from skmbo._input.tables import Columns
from skmbo._learners.estimator import FittedEstimator
from skmbo._learners.features import RowModel, Scaler
from skmbo._learners.prior_proba import ScoreScale
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.predictor import (
    LabeledGraph,
    OutsideTerm,
    Predictor,
    RowLogits,
    in_double,
    probabilities_of,
    state_of,
)
from skmbo._model.shares import Calibration
from skmbo.graph._given import GivenGraph
from skmbo.graph._index import load_index
from skmbo.graph._neighbors import Neighbors
from skmbo.graph._points import Points, without_blanks
from skmbo.graph._sample_graph import Extent, GraphSettings, SampleGraph

FORMAT_VERSION = 8
_READERS = {"prior_proba": ScoreScale, "estimator": FittedEstimator}

# These attributes are large, so a model whose graph is on a cluster makes each when it is read.
ON_DEMAND: dict[str, Callable[[LabeledGraph, Backend], Any]] = {
    "graph_": lambda fitted, _: fitted.graph.row_edges,
    "state_": lambda fitted, on: in_double(fitted.by_row(state_of, on)),
    "label_distributions_": lambda fitted, on: in_double(fitted.by_row(probabilities_of, on)),
}


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of a model's attributes. Loading it needs no PyTorch and no Dask."""
    attributes, graph, labeling = to_plain(attributes), None, None
    attributes.pop("graph_", None)
    if (fitted := attributes.pop("_labeled_graph", None)) is not None:
        for name in ON_DEMAND.keys() - attributes.keys() - {"graph_"} if fitted.rule else ():
            attributes[name] = ON_DEMAND[name](fitted, SERIAL)
        graph = _pack_graph(fitted.graph)
        labeling = {
            "codes": fitted.labels.codes,
            "other": fitted.labels.other,
            "tables": fitted.tables,
            "rule": fitted.rule and _pack_rule(fitted.rule),
            "follows_counts": fitted.shares_follow_counts,
            "ranges": fitted.ranges,
        }
    parts = _pack_matrices({"graph": graph, "labeling": labeling})
    return {"format_version": FORMAT_VERSION, "attributes": attributes, **parts}


def unpack(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `pack` was given."""
    saved = saved | {key: _unpack_matrices(saved[key]) for key in saved.keys() - {"attributes"}}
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
        labeling["rule"] and _unpack_rule(labeling["rule"]),
        labeling["follows_counts"],
        labeling["ranges"],
    )
    edges = {} if graph.is_on_cluster else {"graph_": graph.row_edges}
    return attributes | {"_labeled_graph": fitted} | edges


def _pack_graph(graph: SampleGraph) -> dict[str, Any]:
    saved = _fields(graph) | {"settings": asdict(graph.settings)}
    saved["extent"] = graph.extent and tuple(graph.extent)
    saved["encoding"] = graph.encoding and asdict(graph.encoding)
    saved["prior_proba"] = graph.prior_proba and _fields(graph.prior_proba)
    saved["batches"] = graph.batches and _fields(graph.batches)
    if (given := graph.given) is not None:
        saved["given"] = _fields(given) | {"lists": given.lists and _fields(given.lists)}
    if (points := graph.points) is not None:
        own = {"rows": points.rows.for_saving(), "index": points.index.to_arrays(), "prints": None}
        saved["points"] = _fields(points) | own
    # Where Dask only moves a model between its workers, the rows and the edges stay recipes.
    is_moved = points is not None and isinstance(saved["points"]["rows"], Rows)
    stored = saved.pop("stored_edges")
    saved["edges"] = stored if is_moved else graph.edges
    return saved


def _unpack_graph(saved: dict[str, Any]) -> SampleGraph:
    settings, given, points = GraphSettings(**saved["settings"]), saved["given"], saved["points"]
    if given is not None:
        given = GivenGraph(**given | {"lists": given["lists"] and Neighbors(**given["lists"])})
    if points is not None:
        rows = points["rows"] if isinstance(points["rows"], Rows) else Rows.of(points["rows"])
        indexed = without_blanks(rows, points["is_blank"])
        index = load_index(rows=indexed, metric=settings.metric, **points["index"])
        points = Points(**points | {"rows": rows, "index": index})
    extent = saved["extent"] and Extent(*saved["extent"])
    encoding = saved["encoding"] and _unpack_encoding(saved["encoding"])
    parts = {"given": given, "points": points, "extent": extent, "encoding": encoding}
    prior_proba = saved["prior_proba"] and PriorProba(**saved["prior_proba"])
    batches = saved["batches"] and Batches(**saved["batches"])
    saved = saved | parts | {"settings": settings, "prior_proba": prior_proba, "batches": batches}
    return SampleGraph(stored_edges=saved.pop("edges"), **saved)


def _unpack_encoding(saved: dict[str, Any]) -> Encoding:
    columns = {position: Column(**each) for position, each in saved["columns"].items()}
    header, scales = Columns(**saved["header"]), Scales(**saved["scales"])
    return replace(Encoding(**saved), header=header, columns=columns, scales=scales)


def _pack_rule(rule: Predictor | MixingRule) -> dict[str, Any]:
    saved = _fields(rule) | {"novelty": rule.novelty and _fields(rule.novelty)}
    if (own := rule.row_logits) is not None:
        models = [_fields(model) | {"kind": model.kind} for model in own.models]
        saved["row_logits"] = _fields(own) | {"scaler": _fields(own.scaler), "models": models}
    if isinstance(rule, Predictor):
        saved["calibration"] = rule.calibration._asdict()
        saved["outside"] = {
            name: term._asdict() | {"reader": _fields(term.reader)}
            for name, term in rule.outside.items()
        }
    return saved


def _unpack_rule(saved: dict[str, Any]) -> Predictor | MixingRule:
    saved = saved | {"novelty": saved["novelty"] and NoveltyThreshold(**saved["novelty"])}
    if (own := saved["row_logits"]) is not None:
        models = tuple(
            RowModel.by_kind[each.pop("kind")](**each) for each in map(dict, own["models"])
        )
        saved["row_logits"] = RowLogits(
            **own | {"scaler": Scaler(**own["scaler"]), "models": models}
        )
    if "calibration" not in saved:
        return MixingRule(**saved)
    outside = {
        name: OutsideTerm(**term | {"reader": _READERS[name](**term["reader"])})
        for name, term in saved["outside"].items()
    }
    calibration = Calibration(**saved["calibration"])
    return replace(Predictor(**saved), calibration=calibration, outside=outside)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _pack_matrices(value: Any) -> Any:
    """Take each CSR array apart, since SciPy's own pickles name its private modules."""
    if sp.issparse(value):
        return {"csr": (value.data, value.indices, value.indptr), "shape": value.shape}
    if type(value) is dict:
        return {key: _pack_matrices(entry) for key, entry in value.items()}
    return list(map(_pack_matrices, value)) if type(value) is list else value


def _unpack_matrices(saved: Any) -> Any:
    if type(saved) is not dict:
        return list(map(_unpack_matrices, saved)) if type(saved) is list else saved
    if "csr" not in saved:
        return {key: _unpack_matrices(entry) for key, entry in saved.items()}
    # Copies, because SciPy sorts in place and memory-mapped arrays are read-only.
    return sp.csr_array(tuple(np.array(part) for part in saved["csr"]), shape=saved["shape"])
