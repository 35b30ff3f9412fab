"""Models of the released formats 1 and 7, which must predict as they did.

Their feature models become `RowLogits`, and their far rows a `NoveltyThreshold`. But they mix
probabilities where today's rule adds logits, so they keep a rule of their own until the next fit.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.base import Rows
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.predictor import RowLogits, Tables
from skmbo._model.stacking import softmax
from skmbo.graph._edges import plain_weights
from skmbo.graph._neighbors import Neighbors, last_distances, renumber, take, to_matrix
from skmbo.graph._points import find_blanks

_SAME_ROW = 1e-6  # of the distance to the last neighbour


@dataclass(frozen=True)
class MixingRule:
    """Average the neighbours' probabilities, mix in the feature models', and recalibrate.

    The second table holds the vertices' probabilities before the recalibration. Each of the
    `calibrations` is a dictionary of the arguments of `_calibrate`.
    """

    row_logits: RowLogits | None
    offsets: NDArray | None
    weight: float
    shares: NDArray
    affinity: str
    calibrations: dict[str, dict] | None
    novelty: NoveltyThreshold | None

    outside: ClassVar[dict] = {}

    def combine(self, tables: Tables, found: Any, logits: Any = None, own: Any = None) -> NDArray:
        """Return the probabilities twice, since the most probable class was the decision."""
        edges = found
        if isinstance(found, Neighbors):
            is_known = found.distances[:, 0] <= _SAME_ROW * last_distances(found)
            weights = plain_weights(found, self.affinity)
            weights[is_known, 1:] = 0
            edges = to_matrix(found, weights, len(tables[1]))
        mixed = edges @ tables[1]
        mixed[~mixed.any(axis=1)] = self.shares
        mixed /= mixed.sum(axis=1, keepdims=True)
        if logits is not None and self.calibrations is not None:
            pulled = mixed + self.weight * (softmax(logits - self.offsets) - mixed)
            joined = _calibrate(pulled, **self.calibrations["new_rows"])
            mixed = np.where((is_known | (found.indices[:, 0] < 0))[:, None], mixed, joined)
        if self.novelty is not None:
            mixed = self.novelty.apply(mixed, found)
        return _answers(mixed, self.shares, self.calibrations)


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 7. The model had no feature models, and stays without them when refitted."""
    parameters = {"feature_weight": 0, "other_class": None, "pin_labels": True, "device": None}
    attributes, graph = parameters | saved["attributes"], saved["graph"]
    if graph is not None:
        attributes["feature_weight_"] = 0.0
        attributes |= dict.fromkeys(["_other_code", "_ranges", "_tilts", "_outskirts"])
        lacking = "twin_groups row_weights absent_rows spacings row_names lists cells"
        graph = graph | dict.fromkeys(lacking.split()) | {"are_nodes": False}
    return {"format_version": 7, "attributes": attributes, "graph": graph, "features": None}


def from_format_7(saved: dict[str, Any]) -> dict[str, Any]:
    """Return format 8. The graph has no encoding, so X is read as plain numbers until a fit."""
    attributes, graph = {"scale": "auto", "estimator": None} | saved["attributes"], saved["graph"]
    features, labeling = saved["features"], None
    if graph is not None:
        probabilities = attributes.pop("_vertex_probabilities")
        calibrations = attributes.pop("_tilts")
        shares, attributes["learner_weights_"] = attributes["class_masses_"], {}
        labeling = {
            "codes": attributes.pop("_label_codes"),
            "other": attributes.pop("_other_code"),
            "tables": (_answers(probabilities, shares, calibrations), probabilities),
            "follows_counts": attributes.pop("_counts_moved_masses"),
            "ranges": attributes.pop("_ranges"),
            "rule": {
                "row_logits": features and _row_logits(features),
                "offsets": features and features["prices"],
                "weight": features["weight"] if features else 0.0,
                "shares": shares,
                "affinity": graph["settings"]["affinity"],
                "calibrations": calibrations,
                "novelty": attributes.pop("_outskirts"),
            },
        }
        graph = _graph(graph)
    return {"format_version": 8, "attributes": attributes, "graph": graph, "labeling": labeling}


def _graph(old: dict[str, Any]) -> dict[str, Any]:
    vertex_of_row, given, points = old["vertex_of_row"], None, None
    if old["row_weights"] is not None:  # format 7 lists only the rows that have a vertex
        vertex_of_row = np.full(len(old["row_weights"]), -1)
        vertex_of_row[old["row_weights"] > 0] = old["vertex_of_row"]
    if old["points"] is None:
        given = {name: old[name] for name in ("prints", "spacings", "lists")}
    else:
        is_blank = _blanks(Rows.of(old["points"]), old["settings"]["metric"])
        points = {"rows": old["points"], "is_blank": is_blank, "stride": old["point_stride"]}
        points["index"] = _index(old["lists"], old["cells"], is_blank)
    kept = "settings", "twin_groups", "row_weights", "absent_rows", "row_names", "are_nodes"
    new = {
        "edges": old["weights"],
        "vertex_of_row": vertex_of_row,
        "given": given,
        "points": points,
        "extent": None,
        "encoding": None,
        "prior_proba": None,
        "batches": None,
    }
    return {name: old[name] for name in kept} | new


def _blanks(rows: Rows, metric: str) -> NDArray | None:
    """Format 7 looked for rows of one Euclidean or Manhattan length, under most metrics."""
    tried = [metric] if metric in ("cosine", "dice", "jaccard") else ["euclidean", "manhattan"]
    return next((found for each in tried if (found := find_blanks(rows, each)) is not None), None)


def _index(lists: Any, cells: Any, is_blank: NDArray | None) -> dict[str, Any]:
    """Take the blank points out, which format 7 numbers among the others."""
    if lists is not None and is_blank is not None and not is_blank.all():
        lists = vars(renumber(take(Neighbors(**lists), ~is_blank), np.cumsum(~is_blank) - 1))
    if cells is None:
        return {"kind": "exact", "lists": lists}
    homes, own = cells["homes"], {"centroids": cells["centres"], "n_probes": cells["n_probes"]}
    return {"kind": "ivf", "lists": lists, "assignments": homes[homes >= 0], **own}


def _row_logits(features: dict[str, Any]) -> dict[str, Any]:
    kernel = {name: features[name] for name in ("landmarks", "coefficients", "column_scales")}
    is_sparse = sp.issparse(features["means"])
    return {
        "scaler": {"centre": features["centre"], "unit": features["unit"], "is_sparse": is_sparse},
        "models": [{"kind": "matern", **kernel}, {"kind": "centroids", "means": features["means"]}],
        "scales": np.ones(2),
        "saturations": np.zeros(2),
        "weights": features["factors"],
    }


def _answers(
    probabilities: NDArray, shares: NDArray, calibrations: dict[str, dict] | None
) -> NDArray:
    if calibrations is not None:
        is_unknown = np.abs(probabilities - shares).max(axis=1, keepdims=True) < 1e-6
        probabilities = np.where(
            is_unknown, shares, _calibrate(probabilities, **calibrations["all_rows"])
        )
    return np.hstack([probabilities, probabilities])


def _calibrate(rows: NDArray, factors: NDArray, power: float, floor: Any, lead: float) -> NDArray:
    """Raise to a power, weigh the classes and add a floor. Each row's best class stays first."""
    raised = (rows / rows.max(axis=1, keepdims=True)) ** power
    floor = np.zeros(len(factors)) + floor
    scaled = (1 - floor.sum()) * raised * factors / (raised @ factors)[:, None] + floor
    is_certain = np.count_nonzero(raised, axis=1) <= 1
    scaled[is_certain] = raised[is_certain] != 0

    # A class that has lost its lead shares evenly with the rivals above the level of that share.
    lost = np.flatnonzero(scaled.argmax(axis=1) != rows.argmax(axis=1))
    winners = rows[lost].argmax(axis=1)
    own, rivals = scaled[lost, winners], -np.sort(-scaled[lost], axis=1)
    pooled = (own[:, None] + rivals.cumsum(axis=1)) / np.arange(2, len(factors) + 2)
    levels = pooled.max(axis=1)
    scaled[lost] = np.minimum(scaled[lost], levels[:, None])
    scaled[lost, winners] = levels * (1 + 1e-6) + lead * own
    scaled[lost] /= scaled[lost].sum(axis=1, keepdims=True)
    return scaled
