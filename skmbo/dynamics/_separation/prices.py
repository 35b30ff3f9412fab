"""Bring the threshold's prices close, so that few rows are left for the exact solver."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel
from skmbo.dynamics._separation.free_rows import FreeRows
from skmbo.dynamics._separation.newton import newton_step

_MAX_ROUNDS = 20
_FEW_ROWS = 100  # so many misplaced rows are quicker to move exactly


class Ranking(NamedTuple):
    """Each free row's two best classes at some prices, and the margin between them.

    `held` is the mass that each class wins.
    """

    best: NDArray
    second: NDArray
    margin: NDArray
    held: NDArray


def approach_prices(
    scores: NDArray, free: FreeRows, masses: NDArray, prices: NDArray
) -> tuple[NDArray, Ranking]:
    """Return better prices, and the ranking at them.

    This is Newton's method. The rows near the boundary between two classes tell how fast mass
    crosses it as their prices part.
    """
    n_rows, n_classes, mean_weight = len(free.rows), len(prices), free.weights.mean()
    ranking = rank_classes(scores, free, prices)
    boldness = 1.0
    for _ in range(_MAX_ROUNDS):
        excess = ranking.held - masses
        n_misplaced = np.abs(excess).sum() / (2 * mean_weight)
        if n_misplaced < _FEW_ROWS + n_classes or boldness < 0.02:
            break
        n_near = min(int(2 * n_misplaced) + 8 * n_classes, n_rows - 1)
        width = np.partition(ranking.margin, n_near)[n_near]
        near = np.flatnonzero(ranking.margin <= width)
        pairs = ranking.best[near] * n_classes + ranking.second[near]
        traffic = np.bincount(pairs, free.weights[near] / 2, n_classes**2).reshape(n_classes, -1)
        # The damping keeps each price's step to about the width that was surveyed.
        step = newton_step(traffic, np.abs(excess) / 3 + mean_weight, excess)
        trial = prices + boldness * width * step
        trial_ranking = rank_classes(scores, free, trial)
        if np.abs(trial_ranking.held - masses).sum() < np.abs(excess).sum():
            prices, ranking = trial, trial_ranking
            boldness = min(2 * boldness, 1)
        else:
            boldness /= 3
    return prices, ranking


def rank_classes(scores: NDArray, free: FreeRows, prices: NDArray) -> Ranking:
    """Rank the classes of each free row at these prices."""
    best, second = np.empty((2, len(free.rows)), np.int64)
    margin = np.empty(len(free.rows))

    def rank(part: slice) -> NDArray:
        held, found = np.zeros(len(prices)), (best[part], second[part], margin[part])
        _rank(scores, free.rows[part], free.weights[part], prices, *found, held)
        return held

    parts = free.pool.map_rows(rank, (len(best), len(prices)))
    return Ranking(best, second, margin, sum(parts, np.zeros(len(prices))))


@kernel
def _rank(
    scores: NDArray,
    rows: NDArray,
    weights: NDArray,
    prices: NDArray,
    best: NDArray,
    second: NDArray,
    margin: NDArray,
    held: NDArray,
) -> None:
    last = len(prices) - 1
    for i in range(len(rows)):
        # The values come first, and then their classes: one loop for both would need branches.
        row, top, next_best = np.uint64(rows[i]), -np.inf, -np.inf
        for k in range(len(prices)):
            offer = scores[row, k] - prices[k]
            lower = offer if offer < top else top
            next_best = lower if lower > next_best else next_best
            top = offer if offer > top else top
        leader, rival = last, 0
        for k in range(len(prices)):
            offer = scores[row, k] - prices[k]
            leader = min(leader, k + last * (offer != top))
            rival = max(rival, k * (offer == next_best))
        best[i], second[i], margin[i] = leader, rival, top - next_best
        held[leader] += weights[i]
