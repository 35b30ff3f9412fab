"""A graph with its labels and their potential: what the mass estimate and the scheme start from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo._transduction.potential import Seeds, label_potential
from skmbo._transduction.schedule import long_epsilon
from skmbo.dynamics._diffusion.operators import Diffusion
from skmbo.dynamics._laplacian import Laplacian
from skmbo.dynamics._scheme import Problem, free_masses
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.threshold import threshold

START_FIDELITY = 0.1
_DIFFUSION_TOLERANCE = 1e-4
_SINGLE_PRECISION_FROM = 300_000  # entries of the state; below this, double costs little more


@dataclass(frozen=True)
class Task:
    """A graph that has a label in every component."""

    graph: sp.csr_array
    diffusion: Diffusion
    seeds: Seeds
    potential: NDArray

    @classmethod
    def prepare(
        cls, graph: sp.csr_array, sizes: NDArray, seeds: Seeds, exponent: float, pool: Pool
    ) -> Self:
        """Spread the labels over a graph whose vertices stand for `sizes` rows each."""
        diffusion = make_diffusion(graph, sizes, exponent, seeds.counts.shape[1], pool)
        return cls(graph, diffusion, seeds, label_potential(graph, diffusion, seeds))

    @property
    def weights(self) -> NDArray:
        """Return the mass of each vertex."""
        return self.diffusion.weights

    @property
    def pinned(self) -> NDArray:
        """Mark the labelled vertices."""
        return self.seeds.mask(len(self.weights))

    @property
    def pinned_shares(self) -> NDArray:
        """Return the share of all mass that each class's labelled vertices hold."""
        return self.weights[self.seeds.vertices] @ self.seeds.state / self.weights.sum()

    @property
    def decay_rate(self) -> float:
        """Return the ρ of the potential."""
        return self.seeds.decay_rate(len(self.weights))

    def rough_start(self, problem: Problem) -> NDArray:
        """Return the state that follows the potential best, under the problem's masses."""
        return self._settle(problem, self.potential, partial(threshold, resolution=1e-12))

    def start(self, problem: Problem) -> NDArray:
        """Smooth the potential while it is still soft: a threshold would freeze its noise."""
        if problem.masses is None:  # nothing would keep a small class from being smoothed away
            return self.rough_start(problem)
        soft = self._settle(problem, self.potential / 2, project)
        scores = self.diffusion.heat(soft, long_epsilon(self.decay_rate))
        scores += START_FIDELITY * self.potential
        return self._settle(problem, scores, partial(threshold, resolution=1e-12))

    def _settle(self, problem: Problem, scores: NDArray, solve: Callable[..., Any]) -> NDArray:
        """Pin the labelled vertices, and let `solve` place the others."""
        state = np.zeros(scores.shape)
        state[self.seeds.vertices] = self.seeds.state
        if (free := ~problem.pinned).any():
            masses, prices = free_masses(problem, state), np.zeros(scores.shape[1])
            state[free], _ = solve(scores[free], self.weights[free], masses, prices)
        return state


def make_diffusion(
    graph: sp.csr_array, sizes: NDArray, exponent: float, n_columns: int, pool: Pool
) -> Diffusion:
    """Return the operators of a graph whose vertices stand for `sizes` rows each."""
    laplacian = Laplacian._of_merged_vertices(graph, exponent, sizes / np.median(sizes))
    large = len(sizes) * n_columns >= _SINGLE_PRECISION_FROM
    return Diffusion(laplacian, _DIFFUSION_TOLERANCE, np.float32 if large else np.float64, pool)
