"""The mass-conserving threshold, which is the separation step at λ = 1.

It is a transport problem. Newton's method brings its dual variables close, and the few rows that
are still contested are then moved exactly, by successive shortest paths in the graph of classes
(Ahuja, Magnanti and Orlin, 1993, Network Flows, section 9.7).
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._projection import FreeRows, newton_step, project

_MASS_TOLERANCE = 1e-14  # of the total
_MAX_ROUNDS, _COOLING = 30, 30
_MANY_ROWS = 300  # each row that is moved exactly costs a pass over the contested ones
_FEW_ROWS = 6  # so many misplaced rows, and one for each class, are quicker to move exactly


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
        _set_classes(state, free.rows, ranking.best)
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


def _set_classes(state: NDArray, rows: NDArray, classes: NDArray) -> None:
    state[rows] = 0
    state[rows, classes] = 1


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
    duals, ranking = _approach_duals(scores, free, masses, duals)
    if np.abs(ranking.held - masses).sum() > 2 * (_MANY_ROWS + n_classes) * total / n_rows:
        duals = _anneal_duals(scores, free, duals, ranking.margin.max(), resolution / n_classes)
        ranking = _rank_classes(scores, free, duals)
    best, _, margin, held = ranking
    _set_classes(state, free.rows, best)
    excess = held - masses
    n_contested = int(2 * n_rows * np.abs(excess).sum() / total) + 12 * n_classes
    contested = np.zeros(n_rows, bool)
    while True:
        if n_contested < n_rows:
            contested[np.argpartition(margin, n_contested)[:n_contested]] = True
            at_stake = np.bincount(best[contested], free.weights[contested], n_classes)
            overfull = np.flatnonzero(at_stake < excess)
            contested |= _least_margins(overfull, best, margin, free.weights, excess)
        else:
            contested[:] = True
        n_contested *= 3
        flow = _Transport(scores, free.select(contested), best[contested], resolution / n_classes)
        new_duals = flow.solve(excess.copy(), duals.copy(), _MASS_TOLERANCE * total)
        # A row whose margin is well above the change of the duals stays as it is.
        near = np.flatnonzero(margin <= 2 * np.ptp(new_duals - duals) + resolution)
        ranking = _rank_classes(scores, free.select(near), new_duals)
        defected = near[(ranking.best != best[near]) & ~contested[near]]
        if len(defected) == 0:
            flow.held /= flow.held.sum(axis=0)
            state[free.rows[contested]], margin[near] = flow.held.T, ranking.margin
            return new_duals - new_duals.mean(), margin <= resolution
        contested[defected] = True
        del flow  # to make room for the next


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


def _anneal_duals(
    scores: NDArray, free: FreeRows, duals: NDArray, width: float, tie: float
) -> NDArray:
    """Do the same by ever steeper projections, which are slower but never stall at a gap."""
    while width > tie and len(free.rows) > _MANY_ROWS:
        width /= _COOLING
        points = scores[free.rows] - duals
        points -= points.max(axis=1, keepdims=True)  # keeps the digits that matter
        points /= width
        state, change = project(points, free.weights, free.masses, 0 * duals, free.pool)
        duals = duals + width * change
        # The next projection needs only the rows that are split, or nearly.
        is_open = _rank_classes(scores, free, duals).margin <= 3 * width
        free = replace(free.select(is_open), masses=(free.weights * is_open) @ state)
    return duals


def _rank_classes(scores: NDArray, free: FreeRows, duals: NDArray) -> _Ranking:
    """Rank the classes of each free row at these duals."""
    best, second = np.empty((2, len(free.rows)), np.intp)
    margin = np.empty(len(free.rows))

    def rank(part: slice) -> NDArray:
        offers = scores.take(free.rows[part], axis=0)
        offers -= duals
        entries, starts = offers.reshape(-1), np.arange(0, offers.size, len(duals))
        leaders = starts + offers.argmax(axis=1, out=best[part])
        tops, entries[leaders] = entries[leaders], -np.inf
        margin[part] = tops - entries[starts + offers.argmax(axis=1, out=second[part])]
        return np.bincount(best[part], free.weights[part], len(duals))

    parts = free.pool.map_rows(rank, (len(best), len(duals)))
    return _Ranking(best, second, margin, sum(parts, np.zeros(len(duals))))


class _Transport:
    """Contested rows, which start in their `homes`. held[k, i] is the mass of row i in class k.

    The edge from class a to class b is as long as the least score that a row of a loses by going
    to b. Rows that lose at most `tie` more go along with it.
    """

    def __init__(self, scores: NDArray, free: FreeRows, homes: NDArray, tie: float) -> None:
        self._scores, self._rows, self._tie = scores, free.rows, tie
        self.held = np.zeros((scores.shape[1], len(homes)))
        self.held[homes, np.arange(len(homes))] = free.weights
        self._lengths = np.array([self._edges_from(k) for k in range(scores.shape[1])])

    def solve(self, excess: NDArray, duals: NDArray, negligible: float) -> NDArray:
        """Move mass at the least loss, until no class has an excess. Return the duals."""
        while min(excess[source := int(excess.argmax())], -excess.min()) > negligible:
            if not (path := self._shortest_path(source, excess < -negligible, duals)):
                excess[source] = 0  # it is rounding: no row is left to move
                continue
            amount = min(excess[source], -excess[path[-1]])
            for home, target in pairwise(path):
                amount = self._move(home, target, amount)
                excess[home] -= amount
                excess[target] += amount
            for k in path:
                self._lengths[k] = self._edges_from(k)
        return duals

    def _edges_from(self, home: int) -> NDArray:
        members = self._scores.take(self._rows[self.held[home] > 0], axis=0)
        return np.minimum.reduce(members[:, home, None] - members, initial=np.inf)

    def _shortest_path(self, source: int, is_short: NDArray, duals: NDArray) -> list[int]:
        """Find the nearest shortfall by Dijkstra's search. Raise the duals so that it is level."""
        distances, previous = np.full(len(duals), np.inf), np.zeros(len(duals), int)
        here, nearest, settled, prices = source, 0.0, {}, duals.copy()
        while not is_short[here]:
            settled[here], distances[here], prices[here] = nearest, np.inf, np.inf
            through = self._lengths[here] + prices
            through += nearest - duals[here]
            previous[through < distances] = here
            np.minimum(distances, through, out=distances)
            here = int(distances.argmin())
            if (nearest := distances[here]) == np.inf:
                return []
        for k, distance in settled.items():
            duals[k] += max(nearest - distance, 0)
        path = [here]
        while path[-1] != source:
            path.append(previous[path[-1]])
        return path[::-1]

    def _move(self, home: int, target: int, amount: float) -> float:
        """Move up to `amount` of the rows that lose least. Return how much that was."""
        held = self.held[home]
        rows = self._rows[members := held.nonzero()[0]]
        losses = self._scores[rows, home] - self._scores[rows, target]
        carriers = members[losses <= self._lengths[home, target] + self._tie]
        masses = held[carriers]
        totals = masses.cumsum()
        if amount < totals[-1]:
            masses = np.minimum(masses, np.maximum(amount - (totals - masses), 0))
        held[carriers] -= masses
        self.held[target, carriers] += masses
        return min(amount, totals[-1])
