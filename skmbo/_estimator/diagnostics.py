"""Warn of what the user should know about a fit."""

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._runtime.warn import warn
from skmbo._transduction.pipeline import Transduction
from skmbo._transduction.schedule import SchemeSettings
from skmbo.graph._sample_graph import SampleGraph


def warn_of_outcome(
    outcome: Transduction, graph: SampleGraph, labels: Labels, prior: Prior, scheme: SchemeSettings
) -> None:
    """Warn of unused features, doubtful masses, unreached rows, and an unsettled scheme."""
    if scheme.feature_weight and outcome.feature_model is None:
        warn(
            f"feature_weight={scheme.feature_weight:g} has no effect, as no features are at hand "
            "that tell the labelled rows apart. A precomputed graph has none: to give edges and "
            "features together, pass the edges to fit as adjacency."
        )
    _warn_of_masses(outcome, labels, labels.totals(graph.row_weights), prior)
    if n_unreached := np.count_nonzero(graph.rows_at(~outcome.reached)):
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


def _warn_of_masses(outcome: Transduction, labels: Labels, totals: NDArray, prior: Prior) -> None:
    if outcome.masses.raised:
        names = labels.classes[list(outcome.masses.raised)].tolist()
        warn(
            f"class_prior gives the classes {names} less mass than their labelled rows hold, so it "
            "was raised to fit. Check the prior and its order; class_masses_ holds what was used."
        )
    if labels.other is not None:
        low, high = prior.room_of(labels.other, len(totals))
        if outcome.masses.shares is not None and low == 0 < high and labels.counts.max() == 1:
            warn(
                "The share of other_class cannot be estimated from one label for each class, so it "
                "has only the rows that no label reaches. Give its share in class_prior, or label "
                "more rows."
            )
    # Equal counts were chosen, and whoever gives a range has thought about the shares.
    elif outcome.masses.defy_counts and np.ptp(totals) > 0 and prior.ranges is None:
        fractions = totals / totals.sum()
        worst = np.abs(outcome.shares - fractions).argmax()
        warn(
            "The unlabelled rows have another class mix than the labelled ones: the class "
            f"{labels.classes.tolist()[worst]!r} has {fractions[worst]:.1%} of the labels, and an "
            f"estimated {outcome.shares[worst]:.1%} of all rows. class_masses_ follows the rows. "
            "If that is wrong, or to end this warning, give a share or a range for any class in "
            "class_prior. If the labels are a random sample, pass class_prior='labeled'."
        )
