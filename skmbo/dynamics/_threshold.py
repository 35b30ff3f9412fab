"""The mass-conserving threshold, which is the separation step at λ = 1.

It is a transport problem. Newton's method brings its dual variables close, and the few rows that
are still contested are then moved exactly, by successive shortest paths.

There, mass moves from classes that hold too much to classes that hold too little, in the graph of
classes. The edge from a to b is its carrier: the row in a that loses least by going to b. If a
carrier has left, its loss still bounds the edge from below. So it is replaced only when a path
takes that edge, and only such edges get a pairing heap of their rows. The method is in Ahuja,
Magnanti and Orlin (1993), Network Flows, section 9.7.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.threads import Pool, kernel, subroutine
from skmbo.dynamics._projection import FreeRows, newton_step, project

_MASS_TOLERANCE = 1e-14  # of the total
_MAX_ROUNDS = 20
_FEW_ROWS = 100  # so many misplaced rows are quicker to move exactly
_int64: Any = np.int64  # one integer type, so that each subroutine compiles once
_NONE, _NO_HEAP = -1, -2
_NODE = np.dtype([("loss", "f8"), ("row", "i8"), ("child", "i4"), ("sibling", "i4")])
_WORK_PER_CALL = 10**8  # Python sees Ctrl-C only between calls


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


class _Edges(NamedTuple):
    """For each pair of classes: the least loss, its row, and the root of the heap in `nodes`.

    The diagonal of `roots` starts a chain of siblings: all rows that have been in the class.
    """

    lengths: NDArray
    carriers: NDArray
    roots: NDArray
    nodes: NDArray
    n_nodes: NDArray


def transport(
    state: NDArray,
    scores: NDArray,
    vertex_weights: NDArray,
    rows: NDArray,
    homes: NDArray,
    excess: NDArray,
    duals: NDArray,
    negligible: float,
) -> NDArray:
    """Move `rows` of `state` at the least loss until no class has an excess; return the duals.

    The rows start in `homes`, their best classes at `duals`. A `negligible` excess may remain.
    """
    excess, duals, pairs = excess.copy(), duals.copy(), (len(duals), len(duals))
    lengths, roots = np.full(pairs, np.inf), np.full(pairs, _NO_HEAP, np.int32)
    np.fill_diagonal(roots, _NONE)
    nodes = np.empty(min(2 * len(duals), 12) * len(rows) + roots.size, _NODE)
    edges = _Edges(lengths, np.empty(pairs, np.int64), roots, nodes, np.zeros(1, np.int64))
    _admit_all(edges, scores, rows, homes)
    has_moved = np.zeros(len(state), bool)
    while not _augment(edges, state, scores, vertex_weights, has_moved, excess, duals, negligible):
        if 2 * edges.n_nodes[0] + roots.size > len(edges.nodes):
            edges = edges._replace(nodes=np.resize(edges.nodes, 2 * len(edges.nodes)))
    state[has_moved] /= state[has_moved].sum(axis=1, keepdims=True)
    return duals


@kernel
def _admit_all(edges: _Edges, scores: NDArray, rows: NDArray, homes: NDArray) -> None:
    for i in range(len(rows)):
        _admit(edges, scores, rows[i], homes[i])


@kernel
def _augment(
    edges: _Edges,
    state: NDArray,
    scores: NDArray,
    vertex_weights: NDArray,
    has_moved: NDArray,
    excess: NDArray,
    duals: NDArray,
    negligible: float,
) -> bool:
    """Move mass until the masses are met (True) or the heaps may need more room (False)."""
    n_classes, carriers = len(duals), edges.carriers
    distance, reached = np.empty(n_classes), np.empty(n_classes)
    previous, legs = np.empty(n_classes, np.int64), np.empty(3 * n_classes, np.int64)
    for _ in range(1 + _WORK_PER_CALL // (n_classes * n_classes)):
        if 2 * edges.n_nodes[0] + n_classes * n_classes > len(edges.nodes):
            break
        source, shortfall = _int64(0), 0.0
        for k in range(n_classes):
            source = k if excess[k] > excess[source] else source
            shortfall = max(shortfall, -excess[k])
        if min(excess[source], shortfall) <= negligible:
            return True

        # Dijkstra's search for the nearest shortfall. A settled class moves to `reached`.
        for k in range(n_classes):
            distance[k] = reached[k] = np.inf
        sink, nearest = source, 0.0
        while excess[sink] >= -negligible and nearest < np.inf:
            here, reached[sink], distance[sink] = sink, nearest, np.inf
            for k in range(n_classes):
                through = nearest + max(edges.lengths[here, k] - duals[here] + duals[k], 0.0)
                if (through < distance[k]) & (reached[k] == np.inf):
                    distance[k], previous[k] = through, here
            nearest = np.inf
            for k in range(n_classes):
                if distance[k] < nearest:
                    sink, nearest = k, distance[k]
        if nearest == np.inf:  # the surplus is rounding: no row is left to move
            excess[source] = 0.0
            continue
        for k in range(n_classes):
            duals[k] += max(nearest - reached[k], 0.0)

        amount, here, end = min(excess[source], -excess[sink]), sink, 0
        while here != source:
            # A row that carries two edges in succession only passes through the class between.
            before, row = previous[here], carriers[previous[here], here]
            while before != source and carriers[previous[before], before] == row:
                before = previous[before]
            amount = min(amount, vertex_weights[row] * state[row, before])
            legs[end], legs[end + 1], legs[end + 2] = row, before, here
            here, end = before, end + 3
        excess[source] -= amount
        excess[sink] += amount
        for leg in range(0, end if amount > 0 else 0, 3):
            row, before, here = legs[leg], legs[leg + 1], legs[leg + 2]
            share = state[row, before]
            if amount < vertex_weights[row] * share:
                share = min(amount / vertex_weights[row], share)
            if state[row, here] == 0:
                _admit(edges, scores, row, here)
            state[row, here] += share
            state[row, before] -= share
            has_moved[row] = True

        while sink != source:
            _renew(edges, state, scores, previous[sink], sink)
            sink = previous[sink]
    return False


@subroutine
def _admit(edges: _Edges, scores: NDArray, row: int, home: int) -> None:
    """Let `row` carry the edges that leave the class `home`."""
    lengths, carriers, roots, nodes, n_nodes = edges
    for k in range(len(roots)):
        loss = scores[row, home] - scores[row, k]
        if loss < lengths[home, k]:
            lengths[home, k], carriers[home, k] = loss, row
        if roots[home, k] != _NO_HEAP:
            node, root = _add_node(nodes, n_nodes, row, loss), _int64(roots[home, k])
            if k == home:
                nodes[node]["sibling"], roots[home, k] = root, node
            else:
                roots[home, k] = _merge(nodes, root, node)


@subroutine
def _renew(edges: _Edges, state: NDArray, scores: NDArray, home: int, target: int) -> None:
    """Replace the carrier of an edge, if it has left the class `home`."""
    lengths, carriers, roots, nodes, n_nodes = edges
    if state[carriers[home, target], home] > 0:
        return
    root = _int64(roots[home, target])
    if root == _NO_HEAP:
        root, member = _int64(_NONE), roots[home, home]
        while member != _NONE:
            row, member = nodes[member]["row"], nodes[member]["sibling"]
            node = _add_node(nodes, n_nodes, row, scores[row, home] - scores[row, target])
            root = _merge(nodes, root, node)
    while root != _NONE and state[nodes[root]["row"], home] == 0:
        root = _pop(nodes, root)
    roots[home, target], lengths[home, target] = root, np.inf
    if root != _NONE:
        lengths[home, target], carriers[home, target] = nodes[root]["loss"], nodes[root]["row"]


@subroutine
def _add_node(nodes: NDArray, n_nodes: NDArray, row: int, loss: float) -> int:
    node = nodes[n_nodes[0]]
    node["loss"], node["row"], node["child"], node["sibling"] = loss, row, _NONE, _NONE
    n_nodes[0] += 1
    return n_nodes[0] - 1


@subroutine
def _merge(nodes: NDArray, first: int, second: int) -> int:
    if first == _NONE or second == _NONE:
        return max(first, second)
    if nodes[second]["loss"] < nodes[first]["loss"]:
        first, second = second, first
    nodes[second]["sibling"], nodes[first]["child"] = nodes[first]["child"], second
    return first


@subroutine
def _pop(nodes: NDArray, root: int) -> int:
    """Remove the root: merge its children in pairs, then the pairs from last to first."""
    pairs, first = _int64(_NONE), _int64(nodes[root]["child"])
    while first != _NONE:
        second = _int64(nodes[first]["sibling"])
        following = _int64(_NONE if second == _NONE else nodes[second]["sibling"])
        pair = _merge(nodes, first, second)
        nodes[pair]["sibling"] = pairs
        pairs, first = pair, following
    merged = _int64(_NONE)
    while pairs != _NONE:
        following = _int64(nodes[pairs]["sibling"])
        merged, pairs = _merge(nodes, merged, pairs), following
    return merged
