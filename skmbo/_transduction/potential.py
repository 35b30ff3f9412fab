"""The label potential S: how strongly the labels draw each vertex to each class."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from skmbo._constants import Constants
from skmbo._feature_models.rowwise import centre_rows, row_maxima
from skmbo._transduction.reach import Reach
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds


@dataclass(frozen=True)
class Potential:
    """S, as `scores` for each vertex and class: the centred root of `reach`, over `scale`."""

    scores: NDArray
    reach: Reach
    scale: float

    def held_out(self) -> NDArray:
        """Return S at each seed, as it would be without that seed's labels."""
        roots = np.sqrt(self.reach.held_out())
        centre_rows(roots)
        return roots / self.scale


def label_potential(seeded: SeededGraph, constants: Constants) -> Potential:
    """Take the root of the reach, centre it in each row, and scale it to a mean row maximum of 1.

    The root flattens the peaks at the labels, which would otherwise outweigh all other rows. One
    solve is enough: spreading the sources first, or solving again from the result, gains nothing.
    """
    scores, reach = Reach.spread(seeded.diffusion, seeded.seeds, seeded.decay_rate(constants))
    _extend_by_distance(scores, seeded.edges, seeded.seeds)
    np.sqrt(np.maximum(scores, 0, out=scores), out=scores)
    scale = centre_rows(scores, seeded.pool) or 1
    scores /= scale
    return Potential(scores, reach, scale)


def _extend_by_distance(potential: NDArray, edges: sp.csr_array, seeds: Seeds) -> None:
    """Where the series leaves only its own error, continue from the nearest vertex above it."""
    heights = row_maxima(potential)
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
    distances, _, nearest = dijkstra(
        lengths, indices=np.flatnonzero(~faint), min_only=True, return_predecessors=True
    )
    faint &= nearest >= 0
    if not faint.any():
        return
    distances, nearest = distances[faint], near[nearest[faint]]
    fading = error / heights[nearest] / (1 + distances / distances.mean())
    potential[near[faint]] = potential[nearest] * fading[:, None]
