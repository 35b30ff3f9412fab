"""The label potential S: how strongly the labels draw each vertex to each class."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from skmbo._constants import Constants
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds

_TOLERANCE = 5e-3


def label_potential(seeded: SeededGraph, constants: Constants) -> NDArray:
    """Return the root of (Δ + ρ)^-1 B, centred in each row and scaled to a mean row maximum of 1.

    In B the labels of each class share one unit of source, so their number does not matter. The
    root flattens the peaks at the labels, which would otherwise outweigh all other rows. One solve
    is enough: spreading the sources first, or solving again from the result, is no more accurate.
    """
    seeds = seeded.seeds
    sources = np.zeros((seeded.n_vertices, seeds.n_classes))
    sources[seeds.vertices] = seeds.counts / seeds.counts.sum(axis=0)
    sources[seeds.vertices] /= seeded.vertex_weights[seeds.vertices, None]
    diffusion = seeded.diffusion.loosened(_TOLERANCE)
    potential = diffusion.resolvent(sources, seeded.decay_rate(constants))
    _extend_by_distance(potential, seeded.edges, seeds)
    np.sqrt(np.maximum(potential, 0, out=potential), out=potential)
    potential -= potential.mean(axis=1, keepdims=True)
    potential /= potential.max(axis=1).mean() or 1
    return potential


def _extend_by_distance(potential: NDArray, edges: sp.csr_array, seeds: Seeds) -> None:
    """Where the series leaves only its own error, continue from the nearest vertex above it."""
    heights = potential.max(axis=1)
    # The true potential is positive, so its negative entries measure the error.
    error = max(-3 * potential.min(), 1e-6 * heights.mean())
    faint = heights <= error
    faint[seeds.vertices] = False
    if not faint.any():
        return
    lengths = edges.copy()
    lengths.data = 1 / np.sqrt(lengths.data)
    distances, _, nearest = dijkstra(
        lengths, indices=np.flatnonzero(~faint), min_only=True, return_predecessors=True
    )
    faint &= nearest >= 0
    if not faint.any():
        return
    distances, nearest = distances[faint], nearest[faint]
    fading = error / heights[nearest] / (1 + distances / distances.mean())
    potential[faint] = potential[nearest] * fading[:, None]
