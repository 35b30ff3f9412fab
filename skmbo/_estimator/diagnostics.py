"""Warn of what the user should know about a fit."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmbo._input.labels import Labels
from skmbo._runtime.warn import warn
from skmbo._transduction.pipeline import Transduction
from skmbo._transduction.schedule import SchemeSettings
from skmbo.graph._sample_graph import SampleGraph


def warn_of_outcome(
    outcome: Transduction, graph: SampleGraph, labels: Labels, scheme: SchemeSettings
) -> None:
    """Warn of unused features, a raised prior, unreached rows, and an unsettled scheme."""
    if scheme.feature_weight and outcome.feature_model is None:
        warn(
            f"feature_weight={scheme.feature_weight:g} has no effect, as no features are at hand "
            "that tell the labelled rows apart. A precomputed graph has none: to give edges and "
            "features together, pass the edges to fit as adjacency."
        )
    if outcome.masses.raised:
        names = labels.classes[list(outcome.masses.raised)].tolist()
        warn(
            f"class_prior gives the classes {names} less mass than their labelled rows hold, so it "
            "was raised to fit. Check the prior and its order; class_masses_ holds what was used."
        )
    if n_unreached := np.count_nonzero(~outcome.reached[graph.vertex_of_row]):
        warn(
            f"{n_unreached:,} rows have no path to a label. They are marked in unreached_, and "
            f"{graph.index.fate_of_unreached}"
        )
    if outcome.stop_reason == "max_iter":
        warn(
            f"The scheme had not settled after max_iter={len(outcome.taus)} steps. Raise max_iter "
            "or tol.",
            ConvergenceWarning,
        )
