"""Poisson learning (Calder, Cook, Thorpe and Slepčev, 2020), screened by a decay rate ρ.

The potential is (Δ + ρ)^-1 B. In B the labels of each class share one unit of source, so their
number does not matter.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from skmbo._constants import ROUNDS
from skmbo._learners.task import Scores, Seeds, Task, decay_rate
from skmbo.dynamics._laplacian import Diffusion

_TOLERANCE = 5e-3
_N_PROBES = 8  # of the resolvent's diagonal; twice as many are no more accurate
_ROUNDING = 1e-12


def learn(task: Task, start: NDArray) -> Scores:
    """Take the root of each class's part of the potential, which does not fade with distance."""
    potential, left_out = solve_potential(task.graph.edges, task.diffusion, task.seeds)
    _extend_by_distance(potential, task.graph.edges, task.seeds)
    if task.nearest_reached.nnz:
        potential += task.nearest_reached @ potential
    return Scores(_root_of_parts(potential), _root_of_parts(left_out))


def solve_potential(
    edges: sp.csr_array, diffusion: Diffusion, seeds: Seeds
) -> tuple[NDArray, NDArray]:
    """Return the potential at every vertex, and at each seed from the other seeds alone.

    Leaving a seed out takes the diagonal of the resolvent, which is estimated by probing. From its
    own probe, a seed gets its diagonal entry, and of what it gets from each class the part that the
    probe holds. That is one equation for the entry, and exact if the seed is alone in its probe.
    """
    counts, weights, n_classes = seeds.counts, seeds.counts.sum(axis=1), seeds.n_classes
    probe = _deal_to_probes(edges, seeds)
    members = np.eye(probe.max() + 1)[probe]
    sources = np.zeros((edges.shape[0], n_classes + members.shape[1]))
    sources[seeds.vertices] = np.c_[counts, members * weights[:, None]]
    sources[seeds.vertices] /= diffusion.vertex_weights[seeds.vertices, None]
    solved = diffusion.loosened(_TOLERANCE).resolvent(
        sources, decay_rate(len(counts), len(sources)), out=sources
    )

    by_class, by_probe = (
        solved[seeds.vertices, :n_classes],
        solved[seeds.vertices, n_classes + probe],
    )
    others = seeds.totals - counts
    per_label = np.divide(1, others, out=np.zeros(others.shape), where=others > _ROUNDING)
    parts = ((members.T @ counts)[probe] - counts) * per_label
    diagonal = by_probe - (parts * by_class).sum(axis=1)
    diagonal /= np.maximum(weights - (parts * counts).sum(axis=1), weights / _N_PROBES)
    left_out = np.maximum(by_class - diagonal[:, None] * counts, 0) * per_label
    return np.divide(solved[:, :n_classes], seeds.totals, order="F"), left_out


def sway(task: Task, vertex: int) -> NDArray:
    """Return how the vertex's scores would change without each seed.

    The resolvent is symmetric, so one solve from the vertex tells what each seed sends it.
    """
    seeds, source = task.seeds, np.zeros((task.n_vertices, 1))
    source[vertex] = 1
    green = task.diffusion.resolvent(source, decay_rate(len(seeds.vertices), task.n_vertices))
    sent = np.maximum(green[seeds.vertices], 0) * seeds.counts
    others = np.maximum(seeds.totals - seeds.counts, _ROUNDING)
    whole = sent.sum(axis=0, keepdims=True)
    return _root_of_parts((whole - sent) / others) - _root_of_parts(whole / seeds.totals)


def _root_of_parts(potential: NDArray) -> NDArray:
    potential = np.maximum(potential, 0)
    sums = potential.sum(axis=1, keepdims=True)
    return np.sqrt(potential / np.where(sums > 0, sums, 1))


def _deal_to_probes(edges: sp.csr_array, seeds: Seeds) -> NDArray:
    """Deal out each class in turn, in an order that is neither the rows' nor the class names'."""
    walks = edges.sum(axis=1)
    for _ in range(ROUNDS - 1):
        walks = edges @ np.sqrt(walks)  # the root parts the ties of an unweighted graph
    keys = walks[seeds.vertices].astype(np.float32)
    class_keys = np.bincount(seeds.classes, keys).astype(np.float32)
    order = np.lexsort((keys, seeds.classes, class_keys[seeds.classes]))
    return np.argsort(order) % _N_PROBES


def _extend_by_distance(potential: NDArray, edges: sp.csr_array, seeds: Seeds) -> None:
    """Where the series leaves only its own error, copy the nearest vertex that lies above it."""
    heights = potential.max(axis=1)
    # The true potential is positive, so its negative entries measure the error.
    error = max(-3 * potential.min(), 1e-6 * heights.mean())
    faint = heights <= error
    faint[seeds.vertices] = False
    if not faint.any():
        return
    is_near = faint.copy()
    is_near[edges[np.flatnonzero(faint)].indices] = True
    near = np.flatnonzero(is_near)  # no shortest path leaves these
    lengths, faint = edges[near][:, near], faint[near]
    lengths.data = 1 / np.sqrt(lengths.data)
    *_, nearest = dijkstra(
        lengths, indices=np.flatnonzero(~faint), min_only=True, return_predecessors=True
    )
    faint &= nearest >= 0
    potential[near[faint]] = potential[near[nearest[faint]]]
