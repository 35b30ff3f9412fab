"""Warn of what the user should know about a fit."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from skmbo._constants import FITTED_ALARMS
from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._model.pipeline import Transduction
from skmbo._model.scheme import SchemeSettings
from skmbo._runtime.warn import warn
from skmbo.graph._sample_graph import SampleGraph

_ROUNDING = 1e-9


def warn_of_outcome(
    outcome: Transduction, graph: SampleGraph, labels: Labels, prior: Prior, scheme: SchemeSettings
) -> None:
    """Warn of unused features, doubtful masses, unreached rows, and an unsettled scheme."""
    if scheme.feature_weight and not outcome.feature_weight:
        warn(
            f"feature_weight={scheme.feature_weight:g} has no effect, as no features are at hand "
            "that tell the labelled rows apart. A precomputed graph has none: to give edges and "
            "features together, pass the edges to fit as adjacency."
        )
    if scheme.conserve_mass:
        _warn_of_raised_shares(outcome, labels, prior)
    _warn_of_estimate(outcome, labels, labels.totals(graph.row_weights), prior)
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


def follows_counts(outcome: Transduction, prior: Prior) -> bool:
    """Say whether the labels set the masses, or led to a prior that is far from even."""
    estimate = softmax(outcome.predictor.calibration.offsets)
    is_uneven = np.abs(estimate - estimate.mean()).sum() / 2 > FITTED_ALARMS.shift_size
    return prior.trusts_counts and bool(prior.shares is not None or is_uneven)


def _warn_of_raised_shares(outcome: Transduction, labels: Labels, prior: Prior) -> None:
    low, high = prior.bounds(len(labels.classes))
    # Where one class had to give way, the pins of others took more than their least share.
    limits = low if (outcome.masses < low - _ROUNDING).any() else high
    if names := labels.classes[outcome.pinned_shares > limits + _ROUNDING].tolist():
        warn(
            f"class_prior gives the classes {names} less mass than their labelled rows hold, so it "
            "was raised to fit. Check the prior and its order; class_masses_ holds what was used."
        )


def _warn_of_estimate(outcome: Transduction, labels: Labels, totals: NDArray, prior: Prior) -> None:
    if labels.other is not None:
        low, high = prior.room_of(labels.other, len(totals))
        if low == 0 < high and labels.counts.max() == 1:
            warn(
                "The share of other_class cannot be estimated from one label for each class, so it "
                "has only the rows that no label reaches. Give its share in class_prior, or label "
                "more rows."
            )
    # Equal counts were chosen, and whoever gives a range has thought about the shares.
    elif prior.trusts_counts and prior.shares is None and prior.ranges is None and np.ptp(totals):
        fractions, shares = totals / totals.sum(), outcome.predictor.calibration.shares
        is_sure = outcome.shift.gain > FITTED_ALARMS.shift_gain + len(totals) - 1
        if is_sure and np.abs(shares - fractions).sum() / 2 > FITTED_ALARMS.shift_size:
            worst = np.abs(shares - fractions).argmax()
            warn(
                "The unlabelled rows have another class mix than the labelled ones: the class "
                f"{labels.classes.tolist()[worst]!r} has {fractions[worst]:.1%} of the labels, and "
                f"an estimated {shares[worst]:.1%} of the other rows. class_masses_ follows the "
                "rows. If that is wrong, or to end this warning, give a share or a range for any "
                "class in class_prior. If the labels are a random sample, pass "
                "class_prior='labeled'."
            )
