"""The mass-conserving threshold, which is the separation step at λ = 1.

It is a transport problem. Newton's method brings its dual variables close, and the few rows that
are still contested then go to the exact solver.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.threads import Pool, kernel
from skmbo.dynamics._projection import FreeRows, newton_step, project
from skmbo.dynamics._transport import transport

_MASS_TOLERANCE = 1e-14  # of the total
_MAX_ROUNDS = 20
_FEW_ROWS = 100  # so many misplaced rows are quicker to move exactly


def threshold(
    state: NDArray, scores: NDArray, free: FreeRows, duals: NDArray, resolution: float
) -> NDArray:
    """Maximise the weighted Σ ⟨state[i], scores[i]⟩ under the masses, in a C-contiguous `state`.

    Of several solutions this is the one of least norm, which is the limit λ↑1. Scores within
    `resolution` of each other count as tied. `duals` is a first guess, and the last is returned.
    """
    scores = np.ascontiguousarray(scores)
    if free.masses is None:
        ranking = _rank_classes(scores, free, duals)
        _set_classes(state, free.rows, ranking.best, free.pool)
        is_tied = ranking.margin <= resolution
    else:
        duals, is_tied = _meet_masses(state, scores, free, free.masses, duals, resolution)

    tied, weights = free.rows[is_tied], free.weights[is_tied]
    offers = scores[tied] - duals
    allowed = offers >= offers.max(axis=1, keepdims=True) - resolution
    if free.masses is None:
        state[tied] = allowed / allowed.sum(axis=1, keepdims=True)
    elif _has_cycle(allowed):
        # Duals that share out ties differ by less than the number of classes.
        barred = np.where(allowed, 0.0, -2.0 * len(duals))
        state[tied], _ = project(barred, weights, weights @ state[tied], np.zeros_like(duals))
    return duals


def _set_classes(state: NDArray, rows: NDArray, classes: NDArray, pool: Pool) -> None:
    pool.map_rows(partial(_set_part, state, rows, classes), (len(rows), state.shape[1]))


@kernel
def _set_part(state: NDArray, rows: NDArray, classes: NDArray, part: slice) -> None:
    for i in range(part.start, part.stop):
        for k in range(state.shape[1]):
            state[rows[i], k] = k == classes[i]


def _meet_masses(
    state: NDArray,
    scores: NDArray,
    free: FreeRows,
    masses: NDArray,
    duals: NDArray,
    resolution: float,
) -> tuple[NDArray, NDArray]:
    """Put a solution in `state`; return its duals, and a mask of the free rows that are tied.

    The problem is solved on the rows of least margin. That solves all of it if no other row
    changes class at the new duals; otherwise more rows are taken in.
    """
    n_rows, n_classes, total = len(free.rows), len(duals), free.weights.sum()
    duals, (best, _, margin, held) = _approach_duals(scores, free, masses, duals)
    _set_classes(state, free.rows, best, free.pool)
    excess = held - masses
    n_contested = int(2 * n_rows * np.abs(excess).sum() / total) + 12 * n_classes
    contested, vertex_weights = np.zeros(n_rows, bool), free.weights_among(len(state))
    while True:
        if n_contested < n_rows:
            contested[np.argpartition(margin, n_contested)[:n_contested]] = True
            at_stake = np.bincount(best[contested], free.weights[contested], n_classes)
            overfull = np.flatnonzero(at_stake < excess)
            contested |= _least_margins(overfull, best, margin, free.weights, excess)
        else:
            contested[:] = True
        n_contested *= 3
        rows, homes = free.rows[contested], best[contested]
        new_duals = transport(
            state, scores, vertex_weights, rows, homes, excess, duals, _MASS_TOLERANCE * total
        )
        # A row whose margin is well above the change of the duals stays as it is.
        near = np.flatnonzero(margin <= 2 * np.ptp(new_duals - duals) + resolution)
        ranking = _rank_classes(scores, free.select(near), new_duals)
        defected = near[(ranking.best != best[near]) & ~contested[near]]
        if len(defected) == 0:
            margin[near] = ranking.margin
            return new_duals - new_duals.mean(), margin <= resolution
        _set_classes(state, rows, homes, free.pool)
        contested[defected] = True


def _least_margins(
    classes: NDArray, best: NDArray, margin: NDArray, vertex_weights: NDArray, excess: NDArray
) -> NDArray:
    """Mark, in each of `classes`, rows of least margin that weigh twice its excess."""
    marked = np.zeros(len(best), bool)
    for k in classes:
        members = np.flatnonzero(best == k)
        members = members[np.argsort(margin[members])]
        count = np.searchsorted(np.cumsum(vertex_weights[members]), 2 * excess[k]) + 1
        marked[members[:count]] = True
    return marked


def _has_cycle(allowed: NDArray) -> bool:
    """Say whether mass can go round the tied rows. If not, the solution is unique."""
    if len(allowed) >= allowed.shape[1]:
        return True
    group = np.arange(allowed.shape[1])
    for row in allowed:
        joined = group[row].tolist()
        if len(set(joined)) < len(joined):
            return True
        for other in joined[1:]:
            group[group == other] = joined[0]
    return False


class _Ranking(NamedTuple):
    """Each free row's two best classes at some duals, and the margin between them.

    `held` is the mass that each class wins.
    """

    best: NDArray
    second: NDArray
    margin: NDArray
    held: NDArray


def _approach_duals(
    scores: NDArray, free: FreeRows, masses: NDArray, duals: NDArray
) -> tuple[NDArray, _Ranking]:
    """Return better duals, and the ranking at them.

    This is Newton's method. The rows near the boundary between two classes tell how fast mass
    crosses it as their duals part.
    """
    n_rows, n_classes, mean_weight = len(free.rows), len(duals), free.weights.mean()
    ranking = _rank_classes(scores, free, duals)
    trust = 1.0
    for _ in range(_MAX_ROUNDS):
        excess = ranking.held - masses
        n_misplaced = np.abs(excess).sum() / (2 * mean_weight)
        if n_misplaced < _FEW_ROWS + n_classes or trust < 0.02:
            break
        n_near = min(int(2 * n_misplaced) + 8 * n_classes, n_rows - 1)
        width = np.partition(ranking.margin, n_near)[n_near]
        near = np.flatnonzero(ranking.margin <= width)
        pairs = ranking.best[near] * n_classes + ranking.second[near]
        rates = np.bincount(pairs, free.weights[near] / 2, n_classes**2).reshape(n_classes, -1)
        # The damping keeps each dual's step to about the width that was surveyed.
        step = newton_step(rates, np.abs(excess) / 3 + mean_weight, excess)
        trial = duals + trust * width * step
        trial_ranking = _rank_classes(scores, free, trial)
        if np.abs(trial_ranking.held - masses).sum() < np.abs(excess).sum():
            duals, ranking = trial, trial_ranking
            trust = min(2 * trust, 1)
        else:
            trust /= 3
    return duals, ranking


def _rank_classes(scores: NDArray, free: FreeRows, duals: NDArray) -> _Ranking:
    """Rank the classes of each free row at these duals."""
    best, second = np.empty((2, len(free.rows)), np.int64)
    margin = np.empty(len(free.rows))

    def rank(part: slice) -> NDArray:
        held, found = np.zeros(len(duals)), (best[part], second[part], margin[part])
        _rank(scores, free.rows[part], free.weights[part], duals, *found, held)
        return held

    parts = free.pool.map_rows(rank, (len(best), len(duals)))
    return _Ranking(best, second, margin, sum(parts, np.zeros(len(duals))))


@kernel
def _rank(
    scores: NDArray,
    rows: NDArray,
    weights: NDArray,
    duals: NDArray,
    best: NDArray,
    second: NDArray,
    margin: NDArray,
    held: NDArray,
) -> None:
    last = len(duals) - 1
    for i in range(len(rows)):
        # The values come first, and then their classes: one loop for both would need branches.
        row, top, next_best = np.uint64(rows[i]), -np.inf, -np.inf
        for k in range(len(duals)):
            offer = scores[row, k] - duals[k]
            lower = offer if offer < top else top
            next_best = lower if lower > next_best else next_best
            top = offer if offer > top else top
        leader, rival = last, 0
        for k in range(len(duals)):
            offer = scores[row, k] - duals[k]
            leader = min(leader, k + last * (offer != top))
            rival = max(rival, k * (offer == next_best))
        best[i], second[i], margin[i] = leader, rival, top - next_best
        held[leader] += weights[i]
