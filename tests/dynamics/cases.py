"""Random graphs and states, and dense references that share no code with the package."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import expm

from skmbo.dynamics import Laplacian
from skmbo.dynamics._projection import FreeRows
from skmbo.dynamics._threshold import threshold

seeds = st.integers(0, 2**32 - 1)
exponents = st.sampled_from([0.0, 0.5, 1.0])
ratios = st.sampled_from([0.05, 0.3, 0.5, 0.9, 0.999, 1.0])


@dataclass(repr=False)
class Case:
    graph: np.ndarray
    exponent: float
    rng: np.random.Generator

    def __post_init__(self):
        degrees = self.graph.sum(axis=1)
        self.size = len(degrees)
        self.weights = degrees**self.exponent
        self.matrix = (np.diag(degrees) - self.graph) / self.weights[:, None]
        self.laplacian = Laplacian(self.graph, self.exponent)

    def heat(self, values, time):
        return expm(-time * self.matrix) @ values

    def mean(self, values):
        return self.weights @ values / self.weights.sum()

    def squared_norm(self, values):
        return np.sum(self.weights @ values**2)

    def vector(self):
        """Values in [0, 1], some on each obstacle."""
        values = np.clip(self.rng.uniform(-0.3, 1.3, self.size), 0, 1)
        values[0] = 0.5
        return values

    def rows(self, n_classes):
        return self.rng.dirichlet(np.full(n_classes, 0.4), self.size)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(seeds))
    size = rng.integers(4, 25)
    graph = np.triu(rng.random((size, size)) * (rng.random((size, size)) < 0.25), 1)
    graph += np.diag(rng.uniform(0.1, 1, size - 1), 1)
    return Case(graph + graph.T, draw(exponents), rng)


@st.composite
def tied_cases(draw):
    """A case with a function that copies each vertex's value to its twins, which stay tied."""
    case = draw(cases())
    origin = np.repeat(np.arange(case.size), case.rng.integers(2, 4, case.size))
    return Case(case.graph[np.ix_(origin, origin)], case.exponent, case.rng), origin


def threshold_by_levels(diffused, weights, mass):
    """The paper's Theorem 4.16, with the tie rule of Theorem 4.21."""
    state = np.zeros(len(diffused))
    for level in np.sort(diffused)[::-1]:
        tied = np.abs(diffused - level) < 1e-12
        above = weights[diffused >= level + 1e-12].sum()
        state[tied] = np.clip((mass - above) / weights[tied].sum(), 0, 1)
    return state


def product_force(state):
    columns = range(state.shape[1])
    force = np.column_stack([np.prod(1 - np.delete(state, k, axis=1), axis=1) for k in columns])
    return force - force.mean(axis=1, keepdims=True)


def solve_threshold(scores, weights, masses, guess):
    state, free = np.empty(scores.shape), FreeRows(np.arange(len(scores)), weights, masses)
    return state, threshold(state, scores, free, guess, 1e-12)
