"""Solve the transport problem between many rows and few classes, exactly.

Every row starts in its best class at the given prices. Mass then moves from classes that hold too
much to classes that hold too little, along shortest paths in the graph of classes. The edge from a
to b is the row in a that loses least by going to b; one pairing heap per edge keeps it at hand.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel, subroutine

_int64: Any = np.int64  # one integer type, so that each kernel compiles once
_NONE = -1
_ROW, _CHILD, _SIBLING = 0, 1, 2  # the fields of a heap node
_WORK_PER_CALL = 10**8  # Python sees Ctrl-C only between calls


def transport(
    scores: NDArray, vertex_weights: NDArray, masses: NDArray, prices: NDArray, negligible: float
) -> tuple[NDArray, NDArray]:
    """Maximise the weighted Σ ⟨state[i], scores[i]⟩ under the masses; return the state and prices.

    `prices` is a first guess. Masses are met to within `negligible`.
    """
    n_rows, n_classes = scores.shape
    prices = prices.copy()
    best = np.argmax(scores - prices, axis=1)
    flow = np.zeros_like(scores)
    flow[np.arange(n_rows), best] = vertex_weights
    excess = np.bincount(best, vertex_weights, n_classes) - masses

    roots = np.full((n_classes, n_classes), _NONE, np.int64)
    nodes = np.empty(((n_rows + 2 * n_classes) * n_classes, 3), np.int32)
    losses = np.empty(len(nodes))
    n_nodes = _offer_all(scores, best, roots, nodes, losses)
    done = False
    while not done:
        if n_nodes + n_classes**2 > len(nodes):
            nodes = np.concatenate([nodes, np.empty_like(nodes)])
            losses = np.concatenate([losses, np.empty_like(losses)])
        n_nodes, done = _augment(
            scores, flow, excess, prices, negligible, roots, nodes, losses, n_nodes
        )
    return flow / flow.sum(axis=1, keepdims=True), prices


@kernel
def _augment(
    scores: NDArray,
    flow: NDArray,
    excess: NDArray,
    prices: NDArray,
    negligible: float,
    roots: NDArray,
    nodes: NDArray,
    losses: NDArray,
    n_nodes: int,
) -> tuple[int, bool]:
    """Move mass until the masses are met (True) or the heaps may need more room (False)."""
    n_classes = len(prices)
    distance = np.empty(n_classes)
    previous = np.empty(n_classes, np.int64)
    carrier = np.empty(n_classes, np.int64)
    settled = np.empty(n_classes, np.bool_)
    for _ in range(1 + _WORK_PER_CALL // n_classes**2):
        if n_nodes + n_classes**2 > len(nodes):
            break
        surplus = shortfall = 0.0
        for k in range(n_classes):
            surplus, shortfall = max(surplus, excess[k]), max(shortfall, -excess[k])
        if min(surplus, shortfall) <= negligible:
            return n_nodes, True

        # Dijkstra's search, from every class with a surplus to the nearest with a shortfall.
        for k in range(n_classes):
            distance[k] = 0.0 if excess[k] > negligible else np.inf
            previous[k] = _NONE
            settled[k] = False
        while True:
            here = _NONE
            for k in range(n_classes):
                if not settled[k] and (here == _NONE or distance[k] < distance[here]):
                    here = k
            if distance[here] == np.inf:  # the surplus is rounding: no row is left to move
                return n_nodes, True
            if excess[here] < -negligible:
                break
            settled[here] = True
            for k in range(n_classes):
                node = roots[here, k]
                if node != _NONE and not settled[k]:
                    through = distance[here] + max(losses[node] - prices[here] + prices[k], 0.0)
                    if through < distance[k]:
                        distance[k], previous[k], carrier[k] = through, here, nodes[node, _ROW]
        sink = here
        for k in range(n_classes):
            if settled[k]:
                prices[k] += distance[sink] - distance[k]

        amount = -excess[sink]
        while previous[here] != _NONE:
            # A row that carries two edges in succession only passes through the class between.
            before = previous[here]
            while previous[before] != _NONE and carrier[before] == carrier[here]:
                before = previous[before]
            previous[here] = before
            amount = min(amount, flow[carrier[here], before])
            here = before
        amount = min(amount, excess[here])
        excess[here] -= amount
        excess[sink] += amount

        here = sink
        while previous[here] != _NONE:
            row, before = carrier[here], previous[here]
            if flow[row, here] == 0.0:
                n_nodes = _offer(scores, row, here, roots, nodes, losses, n_nodes)
            flow[row, here] += amount
            flow[row, before] -= amount
            for k in range(n_classes):
                while (
                    roots[before, k] != _NONE and flow[nodes[roots[before, k], _ROW], before] == 0
                ):
                    roots[before, k] = _pop(roots[before, k], nodes, losses)
            here = before
    return n_nodes, False


@kernel
def _offer_all(
    scores: NDArray, best: NDArray, roots: NDArray, nodes: NDArray, losses: NDArray
) -> int:
    n_nodes = _int64(0)
    for row in range(len(scores)):
        n_nodes = _offer(scores, row, best[row], roots, nodes, losses, n_nodes)
    return n_nodes


@subroutine
def _offer(
    scores: NDArray,
    row: int,
    home: int,
    roots: NDArray,
    nodes: NDArray,
    losses: NDArray,
    n_nodes: int,
) -> int:
    """Enter `row` in the heap of each edge that leaves the class `home`."""
    for k in range(len(roots)):
        if k != home:
            nodes[n_nodes, _ROW] = row
            nodes[n_nodes, _CHILD] = nodes[n_nodes, _SIBLING] = _NONE
            losses[n_nodes] = scores[row, home] - scores[row, k]
            roots[home, k] = _merge(roots[home, k], n_nodes, nodes, losses)
            n_nodes += 1
    return n_nodes


@subroutine
def _merge(first: int, second: int, nodes: NDArray, losses: NDArray) -> int:
    if first == _NONE or second == _NONE:
        return max(first, second)
    if losses[second] < losses[first]:
        first, second = second, first
    nodes[second, _SIBLING] = nodes[first, _CHILD]
    nodes[first, _CHILD] = second
    return first


@subroutine
def _pop(root: int, nodes: NDArray, losses: NDArray) -> int:
    """Remove the root: merge its children in pairs, then the pairs from last to first."""
    pairs = _int64(_NONE)
    first = _int64(nodes[root, _CHILD])
    while first != _NONE:
        second = _int64(nodes[first, _SIBLING])
        following = _int64(_NONE if second == _NONE else nodes[second, _SIBLING])
        pair = _merge(first, second, nodes, losses)
        nodes[pair, _SIBLING] = pairs
        pairs, first = pair, following
    merged = _int64(_NONE)
    while pairs != _NONE:
        following = _int64(nodes[pairs, _SIBLING])
        merged, pairs = _merge(merged, pairs, nodes, losses), following
    return merged
