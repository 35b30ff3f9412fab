"""Solve the transport problem between many rows and few classes, by successive shortest paths.

Mass moves from classes that hold too much to classes that hold too little, along shortest paths in
the graph of classes. The edge from a to b is its carrier: the row in a that loses least by going
to b. If a carrier has left, its loss still bounds the edge from below. So it is replaced only when
a path takes that edge, and only such edges get a pairing heap of their rows. The method
is in Ahuja, Magnanti and Orlin (1993), Network Flows, section 9.7.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.threads import kernel, subroutine

_int64: Any = np.int64  # one integer type, so that each subroutine compiles once
_NONE, _NO_HEAP = -1, -2
_NODE = np.dtype([("loss", "f8"), ("row", "i8"), ("child", "i4"), ("sibling", "i4")])
_WORK_PER_CALL = 10**8  # Python sees Ctrl-C only between calls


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
