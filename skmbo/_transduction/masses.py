"""Decide the share of the mass that each class holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, chdtr

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._transduction.blend import Blend
from skmbo._transduction.schedule import long_epsilon
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.start import rough_start
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._wells import QUADRATIC

_TRIAL_TOLERANCE = 1e-2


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


def decide_masses(seeded: SeededGraph, blend: Blend, prior: Prior, constants: Constants) -> Masses:
    """Take the given shares or estimate them. Either way, each class holds at least its seeds."""
    floors = seeded.pinned_shares
    if prior.shares is not None:
        raised = tuple(np.flatnonzero(prior.shares < floors - 1e-9).tolist())
        return Masses(raise_to(prior.shares, floors), prior.trusts_counts, raised)

    seeds = seeded.seeds
    counts = seeds.counts.sum(axis=0) if prior.trusts_counts else np.ones(seeds.n_classes)
    shares = estimate_shares(seeded, blend, counts, constants)
    follow_counts = counts_contradict(shares, counts, constants)
    if follow_counts:
        # No further than into the intervals: shrinking toward the fractions gains nothing.
        shares = scale_into(shares, *fraction_intervals(counts, constants.confidence))
    return Masses(raise_to(shares, floors), follow_counts)


def estimate_shares(
    seeded: SeededGraph, blend: Blend, counts: NDArray, constants: Constants
) -> NDArray:
    """Take the shares of argmax S, or the fractions of `counts` if those cut the graph better.

    The cut counts only as much as the graph does.
    Shares from sweep cuts or from steps with free masses cost more, and are no more accurate.
    """
    potential = blend.potential
    drawn = _drawn_shares(seeded, potential)
    fractions = raise_to(counts / counts.sum(), seeded.pinned_shares)
    if np.abs(drawn - fractions).sum() < 1e-3:
        return drawn
    cut_by_fractions = _trial_cut(seeded, potential, fractions, constants)
    cut_by_drawn = _trial_cut(seeded, potential, drawn, constants)
    if cut_by_fractions < constants.cleaner_cut * cut_by_drawn - 1e-9:
        return fractions + blend.feature_weight**2 * (drawn - fractions)
    return drawn


def counts_contradict(shares: NDArray, counts: NDArray, constants: Constants) -> bool:
    """Say whether the counts can be a random sample, and a share lies outside their intervals."""
    low, high = fraction_intervals(counts, constants.confidence)
    is_outside = ((shares < low) | (shares > high)).any()
    return bool(is_outside) and not _look_chosen(counts, constants)


def fraction_intervals(counts: NDArray, confidence: float) -> tuple[NDArray, NDArray]:
    """Return the Jeffreys interval of each class's fraction among the labels."""
    tail, others = (1 - confidence) / 2, counts.sum() - counts
    return tuple(betaincinv(counts + 0.5, others + 0.5, level) for level in (tail, 1 - tail))


def raise_to(shares: NDArray, floors: NDArray) -> NDArray:
    """Raise shares to their floors, at the expense of the others in proportion."""
    if (shares >= floors).all():
        return shares
    return scale_into(shares, floors, np.ones_like(floors))


def scale_into(shares: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Scale by the one factor at which the clipped shares sum to 1."""
    shares = np.maximum(shares, 1e-300)
    factors = np.sort(np.r_[low / shares, high / shares])
    totals = [np.clip(factor * shares, low, high).sum() for factor in factors]
    scaled = np.clip(np.interp(1, totals, factors) * shares, low, high)
    return scaled / scaled.sum()


def _drawn_shares(seeded: SeededGraph, potential: NDArray) -> NDArray:
    """Return the class shares of argmax S. Tied classes split a vertex."""
    leads = potential >= potential.max(axis=1, keepdims=True) - 1e-12
    leads[seeded.seeds.vertices] = False
    masses = (seeded.vertex_weights / np.maximum(leads.sum(axis=1), 1)) @ leads
    return masses / seeded.vertex_weights.sum() + seeded.pinned_shares


def _trial_cut(
    seeded: SeededGraph, potential: NDArray, shares: NDArray, constants: Constants
) -> float:
    """Return the normalised cut after a few long MBO steps under these shares."""
    problem = Problem(
        seeded.diffusion.loosened(_TRIAL_TOLERANCE),
        QUADRATIC,
        step_ratio=1.0,
        masses=shares * seeded.vertex_weights.sum(),
        pinned=seeded.pinned,
        pull=constants.start_fidelity * potential,
    )
    stage = Stage(long_epsilon(seeded.decay_rate(constants), constants), constants.trial_steps)
    start = rough_start(seeded, potential, problem, constants)
    state = run(problem, start, [stage], tol=0, max_iter=stage.max_steps).last.state

    edges, winners = seeded.edges, state.argmax(axis=1).astype(np.int16)
    homes = np.repeat(winners, np.diff(edges.indptr))
    crossing = np.flatnonzero(homes != winners[edges.indices])
    cuts = np.bincount(homes[crossing], edges.data[crossing], len(shares))
    volumes = np.bincount(winners, edges.sum(axis=1), len(shares))
    return float((cuts / np.where(volumes > 0, volumes, 1)).sum())


def _look_chosen(counts: NDArray, constants: Constants) -> bool:
    """Say whether the counts are more even than a random sample's would be, of any data."""
    unevenness = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    chance_of_so_even = chdtr(len(counts) - 1, unevenness)
    return bool(np.ptp(counts) <= 1 or chance_of_so_even < constants.chosen_below)
