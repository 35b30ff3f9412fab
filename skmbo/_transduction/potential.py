"""The label potential S: how strongly the labels draw each vertex to each class."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from skmbo._input.labels import Labels
from skmbo.dynamics._diffusion.operators import Diffusion

_DECAY_RANGE = 0.001, 0.1  # a slower decay costs more products; a faster one barely spreads
_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Seeds:
    """The labelled vertices, and how many labels of each class each of them holds."""

    vertices: NDArray
    counts: NDArray

    @classmethod
    def gather(cls, labels: Labels, vertex_of_row: NDArray) -> Self:
        """Collect the labels of rows at their vertices."""
        vertices, position = np.unique(vertex_of_row[labels.labeled], return_inverse=True)
        counts = np.zeros((len(vertices), len(labels.classes)))
        np.add.at(counts, (position, labels.codes[labels.labeled]), 1)
        return cls(vertices, counts)

    @property
    def state(self) -> NDArray:
        """Return the rows of the state that these vertices are pinned to."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    def mask(self, n_vertices: int) -> NDArray:
        """Mark these vertices among all."""
        return np.bincount(self.vertices, minlength=n_vertices) > 0

    def decay_rate(self, n_vertices: int) -> float:
        """Return ρ, at which a label's influence fades: about where the next one's begins."""
        return float(np.clip(len(self.vertices) / n_vertices, *_DECAY_RANGE))


def label_potential(graph: sp.csr_array, diffusion: Diffusion, seeds: Seeds) -> NDArray:
    """Return the root of (Δ + ρ)^-1 B, centred in each row and scaled to a mean row maximum of 1.

    In B the labels of each class share one unit of source, so their number does not matter. The
    root flattens the peaks at the labels, which would otherwise outweigh all other rows.
    """
    n_vertices = graph.shape[0]
    sources = np.zeros((n_vertices, seeds.counts.shape[1]))
    sources[seeds.vertices] = seeds.counts / seeds.counts.sum(axis=0)
    sources[seeds.vertices] /= diffusion.weights[seeds.vertices, None]
    potential = diffusion.loosened(_TOLERANCE).resolvent(sources, seeds.decay_rate(n_vertices))
    _extend_by_distance(potential, graph, seeds)
    np.sqrt(np.maximum(potential, 0, out=potential), out=potential)
    potential -= potential.mean(axis=1, keepdims=True)
    potential /= potential.max(axis=1).mean() or 1
    return potential


def _extend_by_distance(potential: NDArray, graph: sp.csr_array, seeds: Seeds) -> None:
    """Where the series leaves only its own error, continue from the nearest vertex above it."""
    heights = potential.max(axis=1)
    # The true potential is positive, so its negative entries measure the error.
    error = max(-3 * potential.min(), 1e-6 * heights.mean())
    faint = heights <= error
    faint[seeds.vertices] = False
    if not faint.any():
        return
    lengths = graph.copy()
    lengths.data = 1 / np.sqrt(lengths.data)
    distances, _, nearest = dijkstra(
        lengths, indices=np.flatnonzero(~faint), min_only=True, return_predecessors=True
    )
    faint &= nearest >= 0
    distances, nearest = distances[faint], nearest[faint]
    fading = error / heights[nearest] / (1 + distances / distances.mean())
    potential[faint] = potential[nearest] * fading[:, None]
