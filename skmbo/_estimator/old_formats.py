"""Models of the released formats 1 and 7, which must predict as they did.

Their feature models become `RowLogits`, and their far rows a `NoveltyThreshold`. But they mix
probabilities where today's rule adds logits, so they keep a rule of their own until the next fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_EDGES
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.predictor import RowLogits
from skmbo._model.stacking import softmax
from skmbo.graph._edges import plain_weights
from skmbo.graph._index.interface import Tables
from skmbo.graph._neighbors import Neighbors, last_distances, to_matrix

_SAME_ROW = 1e-6  # of the distance to the last neighbour


@dataclass(frozen=True)
class MixingRule:
    """Average the neighbours' probabilities, mix in the feature models', and recalibrate.

    The second table holds the vertices' probabilities before the recalibration. Each of the `tilts`
    is a dictionary of the arguments of `_tilt`.
    """

    row_logits: RowLogits | None
    prices: NDArray | None
    weight: float
    shares: NDArray
    affinity: str
    tilts: dict[str, dict] | None
    novelty: NoveltyThreshold | None

    @property
    def reads_points(self) -> bool:
        """Say whether `score` is to be asked."""
        return self.row_logits is not None

    def score(self, points: Any) -> NDArray:
        """Return the feature models' probabilities."""
        assert self.row_logits is not None
        return softmax(self.row_logits(points) - self.prices)

    def combine(self, found: Any, tables: Tables, scores: NDArray | None) -> NDArray:
        """Return the probabilities twice, since the most probable class was the decision."""
        edges = found
        if isinstance(found, Neighbors):
            is_known = found.distances[:, 0] <= _SAME_ROW * last_distances(found)
            weights = plain_weights(found, self.affinity, FITTED_EDGES)
            weights[is_known, 1:] = 0
            edges = to_matrix(found, weights, len(tables[1]))
        mixed = edges @ tables[1]
        mixed[~mixed.any(axis=1)] = self.shares
        mixed /= mixed.sum(axis=1, keepdims=True)
        if scores is not None and self.tilts is not None:
            joined = _tilt(mixed + self.weight * (scores - mixed), **self.tilts["new_rows"])
            mixed = np.where((is_known | (found.indices[:, 0] < 0))[:, None], mixed, joined)
        if self.novelty is not None:
            mixed = self.novelty.apply(mixed, found)
        return _answers(mixed, self.shares, self.tilts)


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
    """Return format 8."""
    attributes, graph, features = dict(saved["attributes"]), saved["graph"], saved["features"]
    labeling = None
    if graph is not None:
        probabilities, tilts = attributes.pop("_vertex_probabilities"), attributes.pop("_tilts")
        shares = attributes["class_masses_"]
        labeling = {
            "codes": attributes.pop("_label_codes"),
            "other": attributes.pop("_other_code"),
            "tables": (_answers(probabilities, shares, tilts), probabilities),
            "follows_counts": attributes.pop("_counts_moved_masses"),
            "ranges": attributes.pop("_ranges"),
            "rule": {
                "row_logits": features and _row_logits(features),
                "prices": features and features["prices"],
                "weight": features["weight"] if features else 0.0,
                "shares": shares,
                "affinity": graph["settings"]["affinity"],
                "tilts": tilts,
                "novelty": attributes.pop("_outskirts"),
            },
        }
    return {"format_version": 8, "attributes": attributes, "graph": graph, "labeling": labeling}


def _row_logits(features: dict[str, Any]) -> dict[str, Any]:
    kernel = {name: features[name] for name in ("landmarks", "coefficients", "column_scales")}
    is_sparse = isinstance(features["means"], dict)
    return {
        "frame": {"centre": features["centre"], "unit": features["unit"], "is_sparse": is_sparse},
        "models": [{"kind": "matern", **kernel}, {"kind": "centroids", "means": features["means"]}],
        "scales": np.ones(2),
        "saturations": np.zeros(2),
        "weights": features["factors"],
    }


def _answers(probabilities: NDArray, shares: NDArray, tilts: dict[str, dict] | None) -> NDArray:
    if tilts is not None:
        is_unknown = np.abs(probabilities - shares).max(axis=1, keepdims=True) < 1e-6
        probabilities = np.where(is_unknown, shares, _tilt(probabilities, **tilts["all_rows"]))
    return np.hstack([probabilities, probabilities])


def _tilt(rows: NDArray, factors: NDArray, power: float, floor: Any, lead: float) -> NDArray:
    """Raise to a power, weigh the classes and add a floor. Each row's best class stays first."""
    raised = (rows / rows.max(axis=1, keepdims=True)) ** power
    floor = np.zeros(len(factors)) + floor
    tilted = (1 - floor.sum()) * raised * factors / (raised @ factors)[:, None] + floor
    is_certain = np.count_nonzero(raised, axis=1) <= 1
    tilted[is_certain] = raised[is_certain] != 0

    # A class that has lost its lead shares evenly with the rivals above the level of that share.
    lost = np.flatnonzero(tilted.argmax(axis=1) != rows.argmax(axis=1))
    winners = rows[lost].argmax(axis=1)
    own, rivals = tilted[lost, winners], -np.sort(-tilted[lost], axis=1)
    pooled = (own[:, None] + rivals.cumsum(axis=1)) / np.arange(2, len(factors) + 2)
    levels = pooled.max(axis=1)
    tilted[lost] = np.minimum(tilted[lost], levels[:, None])
    tilted[lost, winners] = levels * (1 + 1e-6) + lead * own
    tilted[lost] /= tilted[lost].sum(axis=1, keepdims=True)
    return tilted
