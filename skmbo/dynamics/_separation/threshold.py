"""The mass-conserving threshold: the separation step at λ = 1."""

import numpy as np
from numpy.typing import NDArray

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
) -> tuple[NDArray, NDArray]:
    """Maximise the weighted Σ ⟨state[i], scores[i]⟩ under the masses; return the state and prices.

    Of several solutions this is the one of least norm, which is the limit λ↑1. Scores within
    `resolution` of each other count as tied. `prices` is a first guess.
    """
    if masses is None:
        best, _, margin = rank_classes(scores, prices)
    else:
        prices, best, margin = approach_prices(scores, vertex_weights, masses, prices)
    state = np.zeros(scores.shape)
    state[np.arange(len(scores)), best] = 1.0
    if masses is not None:
        prices, margin = _meet_masses(state, scores, vertex_weights, masses, prices, best, margin)

    tied = np.flatnonzero(margin <= resolution)
    offers = scores[tied] - prices
    allowed = offers >= offers.max(axis=1, keepdims=True) - resolution
    if masses is None:
        state[tied] = allowed / allowed.sum(axis=1, keepdims=True)
    elif _has_cycle(allowed):
        # Prices that share out ties differ by less than the number of classes.
        barred = np.where(allowed, 0.0, -2.0 * len(masses))
        held = vertex_weights[tied] @ state[tied]
        state[tied], _ = project(barred, vertex_weights[tied], held, np.zeros_like(prices))
    return state, prices


def _meet_masses(
    state: NDArray,
    scores: NDArray,
    vertex_weights: NDArray,
    masses: NDArray,
    prices: NDArray,
    best: NDArray,
    margin: NDArray,
) -> tuple[NDArray, NDArray]:
    """Reassign contested rows in `state`; return the prices, and each row's margin at them.

    The problem is solved on the rows of least margin. That solves all of it if no other row
    changes class at the new prices; otherwise more rows are taken in.
    """
    n_rows, n_classes = scores.shape
    total = vertex_weights.sum()
    excess = np.bincount(best, vertex_weights, n_classes) - masses
    n_contested = int(2 * n_rows * np.abs(excess).sum() / total) + 12 * n_classes
    contested = np.zeros(n_rows, bool)
    while True:
        if n_contested < n_rows:
            contested[np.argpartition(margin, n_contested)[:n_contested]] = True
        else:
            contested[:] = True
        rows = np.flatnonzero(contested)
        n_contested *= 3
        wanted = np.bincount(best[rows], vertex_weights[rows], n_classes) - excess
        if len(rows) < n_rows and wanted.min() < 0:
            overfull = np.flatnonzero(wanted < 0)
            contested |= _least_loyal(overfull, best, margin, vertex_weights, excess)
            rows = np.flatnonzero(contested)
            wanted = np.bincount(best[rows], vertex_weights[rows], n_classes) - excess
        shares, new_prices = transport(
            scores[rows], vertex_weights[rows], wanted, prices, _MASS_TOLERANCE * total
        )
        new_best, _, new_margin = rank_classes(scores, new_prices)
        defected = (new_best != best) & ~contested
        if not defected.any():
            state[rows] = shares
            return new_prices - new_prices.mean(), new_margin
        contested |= defected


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
