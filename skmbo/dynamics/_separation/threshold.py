"""The mass-conserving threshold: the separation step at λ = 1."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import SERIAL, Pool
from skmbo.dynamics._separation.free_rows import FreeRows
from skmbo.dynamics._separation.prices import approach_prices, rank_classes
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.transport import transport

_MASS_TOLERANCE = 1e-14  # of the total


def threshold(
    scores: NDArray,
    vertex_weights: NDArray,
    masses: NDArray | None,
    prices: NDArray,
    resolution: float,
    pool: Pool = SERIAL,
) -> tuple[NDArray, NDArray]:
    """Maximise the weighted Σ ⟨state[i], scores[i]⟩ under the masses; return the state and prices.

    Of several solutions this is the one of least norm, which is the limit λ↑1. Scores within
    `resolution` of each other count as tied. `prices` is a first guess.
    """
    state, free = np.empty(scores.shape), FreeRows.all(vertex_weights, masses, pool)
    return state, threshold_rows(state, scores, free, prices, resolution)


def threshold_rows(
    state: NDArray, scores: NDArray, free: FreeRows, prices: NDArray, resolution: float
) -> NDArray:
    """Threshold the free rows of `scores` into a C-contiguous `state`; return the prices."""
    scores = np.ascontiguousarray(scores)
    if free.masses is None:
        ranking = rank_classes(scores, free, prices)
        _set_classes(state, free.rows, ranking.best, free.pool)
        is_tied = ranking.margin <= resolution
    else:
        prices, is_tied = _meet_masses(state, scores, free, free.masses, prices, resolution)

    tied, weights = free.rows[is_tied], free.weights[is_tied]
    offers = scores[tied] - prices
    allowed = offers >= offers.max(axis=1, keepdims=True) - resolution
    if free.masses is None:
        state[tied] = allowed / allowed.sum(axis=1, keepdims=True)
    elif _has_cycle(allowed):
        # Prices that share out ties differ by less than the number of classes.
        barred = np.where(allowed, 0.0, -2.0 * len(prices))
        state[tied], _ = project(barred, weights, weights @ state[tied], np.zeros_like(prices))
    return prices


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
    prices: NDArray,
    resolution: float,
) -> tuple[NDArray, NDArray]:
    """Put a solution in `state`; return its prices, and a mask of the free rows that are tied.

    The problem is solved on the rows of least margin. That solves all of it if no other row
    changes class at the new prices; otherwise more rows are taken in.
    """
    n_rows, n_classes, total = len(free.rows), len(prices), free.weights.sum()
    prices, (best, _, margin, held) = approach_prices(scores, free, masses, prices)
    _set_classes(state, free.rows, best, free.pool)
    excess = held - masses
    n_contested = int(2 * n_rows * np.abs(excess).sum() / total) + 12 * n_classes
    contested, vertex_weights = np.zeros(n_rows, bool), free.weights_among(len(state))
    while True:
        if n_contested < n_rows:
            contested[np.argpartition(margin, n_contested)[:n_contested]] = True
            at_stake = np.bincount(best[contested], free.weights[contested], n_classes)
            overfull = np.flatnonzero(at_stake < excess)
            contested |= _least_loyal(overfull, best, margin, free.weights, excess)
        else:
            contested[:] = True
        n_contested *= 3
        rows, homes = free.rows[contested], best[contested]
        new_prices = transport(
            state, scores, vertex_weights, rows, homes, excess, prices, _MASS_TOLERANCE * total
        )
        # A row whose margin is well above the change of the prices stays as it is.
        near = np.flatnonzero(margin <= 2 * np.ptp(new_prices - prices) + resolution)
        ranking = rank_classes(scores, free.select(near), new_prices)
        defected = near[(ranking.best != best[near]) & ~contested[near]]
        if len(defected) == 0:
            margin[near] = ranking.margin
            return new_prices - new_prices.mean(), margin <= resolution
        _set_classes(state, rows, homes, free.pool)
        contested[defected] = True


def _least_loyal(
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
