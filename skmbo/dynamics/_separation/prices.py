"""Bring the threshold's prices close, so that few rows are left for the exact solver."""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel

_MAX_ROUNDS = 20
_FEW_ROWS = 100  # so many misplaced rows are quicker to move exactly


def approach_prices(
    scores: NDArray, vertex_weights: NDArray, masses: NDArray, prices: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return better prices, with each row's best class and margin at them.

    This is Newton's method. The rows near the boundary between two classes tell how fast mass
    crosses it as their prices part.
    """
    n_rows, n_classes = scores.shape
    best, second, margin = rank_classes(scores, prices)
    excess = np.bincount(best, vertex_weights, n_classes) - masses
    boldness = 1.0
    for _ in range(_MAX_ROUNDS):
        n_misplaced = n_rows * np.abs(excess).sum() / (2 * vertex_weights.sum())
        if n_misplaced < _FEW_ROWS + n_classes or boldness < 0.02:
            break
        n_near = min(int(2 * n_misplaced) + 8 * n_classes, n_rows - 1)
        width = np.partition(margin, n_near)[n_near]
        near = np.flatnonzero(margin <= width)
        traffic = np.zeros((n_classes, n_classes))
        np.add.at(traffic, (best[near], second[near]), vertex_weights[near] / 2)
        traffic += traffic.T
        # The last term keeps each price's step to about the width that was surveyed.
        slopes = np.diag(traffic.sum(axis=1) + np.abs(excess) / 3 + vertex_weights.mean()) - traffic
        trial = prices + boldness * width * np.linalg.solve(slopes, excess)
        ranks = rank_classes(scores, trial)
        trial_excess = np.bincount(ranks[0], vertex_weights, n_classes) - masses
        if np.abs(trial_excess).sum() < np.abs(excess).sum():
            prices, excess, (best, second, margin) = trial, trial_excess, ranks
            boldness = min(2 * boldness, 1)
        else:
            boldness /= 3
    return prices, best, margin


def rank_classes(scores: NDArray, prices: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each row's best and second best class at these prices, and the margin between."""
    best, second = np.empty(len(scores), np.int64), np.empty(len(scores), np.int64)
    margin = np.empty(len(scores))
    _rank(scores, prices, best, second, margin)
    return best, second, margin


@kernel
def _rank(
    scores: NDArray, prices: NDArray, best: NDArray, second: NDArray, margin: NDArray
) -> None:
    for row in range(len(scores)):
        leader, rival, top, next_best = 0, 0, -np.inf, -np.inf
        for k in range(len(prices)):
            offer = scores[row, k] - prices[k]
            rival = leader if offer > top else (k if offer > next_best else rival)
            leader = k if offer > top else leader
            next_best = max(next_best, min(top, offer))
            top = max(top, offer)
        best[row], second[row], margin[row] = leader, rival, top - next_best
