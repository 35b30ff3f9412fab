"""Decide the share of the mass that each class holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, chdtr

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._transduction.blend import Blend
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.shares import drawn_shares, raise_to, scale_into
from skmbo._transduction.trials import Trials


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
        The classes whose given share was less than their seeds hold.
    """

    shares: NDArray | None
    follow_counts: bool
    raised: tuple[int, ...] = ()


def leave_free(prior: Prior) -> Masses:
    """Hold no masses."""
    return Masses(None, follow_counts=prior.shares is not None and prior.trusts_counts)


def decide_masses(
    seeded: SeededGraph, blend: Blend, trials: Trials, prior: Prior, constants: Constants
) -> Masses:
    """Take the given shares or estimate them. Either way, each class holds at least its seeds."""
    floors = seeded.pinned_shares
    if prior.shares is not None:
        raised = tuple(np.flatnonzero(prior.shares < floors - 1e-9).tolist())
        return Masses(raise_to(prior.shares, floors), prior.trusts_counts, raised)

    shares, counts = drawn_shares(seeded, blend.potential), trials.counts
    if trials.favor_fractions:  # a cut is the graph's evidence, and fades as the features take over
        shares = trials.fractions + blend.feature_weight * (shares - trials.fractions)
    follow_counts = counts_contradict(shares, counts, constants)
    if follow_counts:
        # No further than into the intervals: shrinking toward the fractions gains nothing.
        shares = scale_into(shares, *fraction_intervals(counts, constants.confidence))
    return Masses(raise_to(shares, floors), follow_counts)


def counts_contradict(shares: NDArray, counts: NDArray, constants: Constants) -> bool:
    """Say whether the counts can be a random sample, and a share lies outside their intervals."""
    low, high = fraction_intervals(counts, constants.confidence)
    is_outside = ((shares < low) | (shares > high)).any()
    return bool(is_outside) and not _look_chosen(counts, constants)


def fraction_intervals(counts: NDArray, confidence: float) -> tuple[NDArray, NDArray]:
    """Return the Jeffreys interval of each class's fraction among the labels."""
    tail, others = (1 - confidence) / 2, counts.sum() - counts
    return tuple(betaincinv(counts + 0.5, others + 0.5, level) for level in (tail, 1 - tail))


def _look_chosen(counts: NDArray, constants: Constants) -> bool:
    """Say whether the counts are more even than a random sample's would be, of any data."""
    unevenness = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    chance_of_so_even = chdtr(len(counts) - 1, unevenness)
    return bool(np.ptp(counts) <= 1 or chance_of_so_even < constants.chosen_below)
