"""Decide the share of the mass that each class holds."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._transduction.blend import Blend
from skmbo._transduction.drawing import draw_toward
from skmbo._transduction.shares import drawn_shares, feasible_bounds, scale_into
from skmbo._transduction.shift import Shift
from skmbo._transduction.trials import Trials
from skmbo._transduction.witnesses import Witnesses

_ROUNDING = 1e-9
# These decide only what the user is told.
_NOTABLE_MOVE, _SHARP_MOVE = 0.02, 0.2  # shares of the mass
_SHARP_GAIN = 10.0  # a log-likelihood ratio, beyond what chance gives


@dataclass(frozen=True)
class Masses:
    """The class masses to hold, and how they came about.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,) or None
        Of all mass. None leaves the masses free.
    follow_counts : bool
        Whether the numbers of labels set or moved the shares.
    raised : tuple of int
        The classes whose given share was less than their pins hold.
    defy_counts : bool
        Whether the estimate is far from the labelled fractions, on strong evidence.
    doubt : float
        From 0 to 1: how far the labels are a sample that knows the true shares better. Where the
        classes overlap, the shares that label most rows right are not the true ones.
    """

    shares: NDArray | None
    follow_counts: bool
    raised: tuple[int, ...] = ()
    defy_counts: bool = False
    doubt: float = 0.0


def leave_free(prior: Prior) -> Masses:
    """Hold no masses."""
    return Masses(None, follow_counts=prior.shares is not None and prior.trusts_counts)


def decide_masses(
    blend: Blend, trials: Trials, witnesses: Witnesses, prior: Prior, constants: Constants
) -> Masses:
    """Take the given shares or estimate them. Either way, each class holds at least its pins."""
    seeded = trials.seeded
    bounds = feasible_bounds(prior, seeded.pinned_shares)
    if prior.shares is None:
        masses = _estimate(blend, trials, witnesses, bounds, constants)
    else:
        masses = Masses(bounds[0], follow_counts=prior.trusts_counts)
    low, high = prior.bounds(seeded.seeds.n_classes)
    # Where one class had to give way, the pins of others took more than their least share.
    limits = low if (bounds[0] < low - _ROUNDING).any() else high
    raised = np.flatnonzero(seeded.pinned_shares > limits + _ROUNDING)
    return replace(masses, raised=tuple(raised.tolist()))


def _estimate(
    blend: Blend, trials: Trials, witnesses: Witnesses, bounds: NDArray, constants: Constants
) -> Masses:
    """Let the potential draw the shares, under the votes of the graph's cuts and of the labels."""
    seeded = trials.seeded
    floors, graph_weight = seeded.shares_at(seeded.labeled), 1 - blend.feature_weight
    by_cut = constants.cut_trust * graph_weight**2 * trials.support * _fractions(trials.counts)
    if not trials.prior.trusts_counts:  # chosen rows are the hard ones, and would mislead a fit
        shares = draw_toward(seeded, blend.potential, by_cut, bounds, constants)
        return Masses(shares, follow_counts=False)

    shift, counts, drawn = witnesses.shift, trials.counts, drawn_shares(seeded, blend.potential)
    is_sample, is_shifted = _chances(counts, shift, constants)
    as_sample = constants.count_trust * np.sqrt(counts.mean()) * _fractions(counts)
    worth = constants.shift_trust * shift.n_witnesses / len(counts)
    by_labels = is_sample * as_sample + is_shifted * worth * shift.beside(drawn - floors, constants)
    # A gap tells the shares more exactly than any sample of labels can.
    no_gap = 1 - graph_weight * sum(trial.weight * trial.cleanness for trial in trials.outcomes)
    by_labels *= no_gap
    shares = draw_toward(seeded, blend.potential, by_cut + by_labels, bounds, constants)

    has_moved = _distance(shares, scale_into(drawn, *bounds)) > _NOTABLE_MOVE
    follow_counts = bool(has_moved and by_labels.sum() > by_cut.sum())
    is_far = _distance(shares - floors, counts) > _SHARP_MOVE
    is_sure = shift.gain - constants.chance_gain * (len(floors) - 1) > _SHARP_GAIN
    may_doubt = trials.prior.ranges is None and seeded.pins_labels
    doubt = is_sample * no_gap if may_doubt else 0.0
    return Masses(shares, follow_counts, defy_counts=is_far and is_sure, doubt=doubt)


def _chances(counts: NDArray, shift: Shift, constants: Constants) -> tuple[float, float]:
    """Return the chance that the labels are a sample, and that the rows have a mix of their own.

    Counts that are more even than chance would make them were probably chosen: then the rows need
    show no gain to be believed.
    """
    chi_squared = counts.var(ddof=1) / counts.mean()  # for each degree of freedom
    unevenness = -np.expm1(-constants.evenness_sharpness * chi_squared)
    by_chance = constants.chance_gain * (len(counts) - 1) * unevenness
    is_shifted = expit(shift.gain - by_chance - constants.shift_doubt)
    return float((1 - is_shifted) * unevenness), float(is_shifted)


def _fractions(counts: NDArray) -> NDArray:
    return (counts + 1) / (counts + 1).sum()


def _distance(amounts: NDArray, others: NDArray) -> float:
    """Return the share that must change class to turn one mix into the other."""
    return float(np.abs(amounts / (amounts.sum() or 1) - others / others.sum()).sum() / 2)
