"""Decide the share of the mass that each class holds."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, chdtr

from skmbo._transduction.schedule import long_epsilon
from skmbo._transduction.seeded_graph import START_FIDELITY, Task
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._wells import QUADRATIC

_CONFIDENCE = 0.999  # wide: with few labels, the graph's shares are the better estimate
_CLEANER_CUT = 0.95  # a near tie goes to the graph's shares, since cuts favour even classes
_TRIAL_STEPS = 2
_TRIAL_TOLERANCE = 1e-2


def estimate_shares(task: Task, counts: NDArray) -> NDArray:
    """Take the shares of argmax S, or the fractions of `counts` if those cut the graph better."""
    drawn = _drawn_shares(task)
    fractions = raise_to(counts / counts.sum(), task.pinned_shares)
    if np.abs(drawn - fractions).sum() < 1e-3:
        return drawn
    cleaner = _trial_cut(task, fractions) < _CLEANER_CUT * _trial_cut(task, drawn) - 1e-9
    return fractions if cleaner else drawn


def fraction_intervals(counts: NDArray, confidence: float = _CONFIDENCE) -> tuple[NDArray, NDArray]:
    """Return the Jeffreys interval of each class's fraction among the labels."""
    tail, others = (1 - confidence) / 2, counts.sum() - counts
    return tuple(betaincinv(counts + 0.5, others + 0.5, level) for level in (tail, 1 - tail))


def heed_counts(shares: NDArray, counts: NDArray) -> NDArray:
    """Move the shares into the intervals of the labelled fractions, unless those were chosen."""
    low, high = fraction_intervals(counts)
    if _look_chosen(counts) or ((low <= shares) & (shares <= high)).all():
        return shares
    return _scale_into(shares, low, high)


def raise_to(shares: NDArray, floors: NDArray) -> NDArray:
    """Raise shares to their floors, at the expense of the others in proportion."""
    if (shares >= floors).all():
        return shares
    return _scale_into(shares, floors, np.ones_like(floors))


def _drawn_shares(task: Task) -> NDArray:
    """Return the class shares of argmax S. Tied classes split a row."""
    leads = task.potential >= task.potential.max(axis=1, keepdims=True) - 1e-12
    leads[task.seeds.vertices] = False
    masses = (task.weights / np.maximum(leads.sum(axis=1), 1)) @ leads
    return masses / task.weights.sum() + task.pinned_shares


def _trial_cut(task: Task, shares: NDArray) -> float:
    """Return the normalised cut after a few long MBO steps under these shares."""
    problem = Problem(
        task.diffusion.loosened(_TRIAL_TOLERANCE),
        QUADRATIC,
        step_ratio=1.0,
        masses=shares * task.weights.sum(),
        pinned=task.pinned,
        pull=START_FIDELITY * task.potential,
    )
    stage = Stage(long_epsilon(task.decay_rate), _TRIAL_STEPS)
    state = run(problem, task.rough_start(problem), [stage], 0, _TRIAL_STEPS).last.state
    graph, winners = task.graph, state.argmax(axis=1).astype(np.int16)
    homes = np.repeat(winners, np.diff(graph.indptr))
    crossing = np.flatnonzero(homes != winners[graph.indices])
    cuts = np.bincount(homes[crossing], graph.data[crossing], len(shares))
    volumes = np.bincount(winners, graph.sum(axis=1), len(shares))
    return float((cuts / np.where(volumes > 0, volumes, 1)).sum())


def _look_chosen(counts: NDArray) -> bool:
    """Say whether the counts are more even than a random sample's would be, of any data."""
    unevenness = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    return bool(np.ptp(counts) <= 1 or chdtr(len(counts) - 1, unevenness) < 0.01)


def _scale_into(shares: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Scale by the one factor at which the clipped shares sum to 1."""
    shares = np.maximum(shares, 1e-300)
    factors = np.sort(np.r_[low / shares, high / shares])
    totals = [np.clip(factor * shares, low, high).sum() for factor in factors]
    scaled = np.clip(np.interp(1, totals, factors) * shares, low, high)
    return scaled / scaled.sum()
