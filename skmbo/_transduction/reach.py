"""How far the labels of each class reach along the graph: (Δ + ρ)^-1 B.

In B the labels of each class share one unit of source, so their number does not matter.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._transduction.seeds import Seeds
from skmbo.dynamics._diffusion.operators import Diffusion

_TOLERANCE = 5e-3
_N_PROBES = 8  # twice as many are no more accurate
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reach:
    """What is kept of one solve, to take each seed's own labels out of it again."""

    diffusion: Diffusion
    seeds: Seeds
    decay_rate: float
    at_seeds: NDArray

    @classmethod
    def spread(cls, diffusion: Diffusion, seeds: Seeds, decay_rate: float) -> tuple[NDArray, Self]:
        """Return the reach of each class at every vertex, and this record."""
        diffusion = diffusion.loosened(_TOLERANCE)
        reach = _solve(diffusion, seeds, seeds.counts / seeds.totals, decay_rate)
        return reach, cls(diffusion, seeds, decay_rate, reach[seeds.vertices])

    def held_out(self) -> NDArray:
        """Return the reach at each seed from the other seeds alone."""
        seeds = self.seeds
        others = seeds.totals - seeds.counts
        per_label = np.divide(1, others, out=np.zeros(others.shape), where=others > _ROUNDING)
        heard = self.at_seeds * seeds.totals
        echoes = self._echoes(heard, per_label)
        return np.maximum(heard - echoes[:, None] * seeds.counts, 0) * per_label

    def _echoes(self, heard: NDArray, per_label: NDArray) -> NDArray:
        """Estimate how much of its own source each seed gets back: the operator's diagonal.

        The seeds of each class are dealt out to a few probes. From its own probe, a seed hears its
        echo, and of what it hears from each class the part that the probe holds. That gives one
        equation for the echo, which is exact if the seed has the probe to itself.
        """
        counts, everyone = self.seeds.counts, np.arange(len(heard))
        heights = self.at_seeds.max(axis=1).astype(np.float32)  # an order that is not the rows'
        probe = np.empty(len(heard), int)
        probe[np.lexsort((heights, self.seeds.classes))] = everyone % _N_PROBES
        members, weights = np.eye(probe.max() + 1)[probe], counts.sum(axis=1)
        probes = _solve(self.diffusion, self.seeds, members * weights[:, None], self.decay_rate)
        parts = ((members.T @ counts)[probe] - counts) * per_label
        echoes = probes[self.seeds.vertices, probe] - (parts * heard).sum(axis=1)
        return echoes / np.maximum(weights - (parts * counts).sum(axis=1), weights / _N_PROBES)


def _solve(diffusion: Diffusion, seeds: Seeds, sources: NDArray, decay_rate: float) -> NDArray:
    densities = np.zeros((len(diffusion.vertex_weights), sources.shape[1]))
    densities[seeds.vertices] = sources / diffusion.vertex_weights[seeds.vertices, None]
    return diffusion.resolvent(densities, decay_rate)
