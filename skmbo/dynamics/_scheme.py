"""The semi-discrete scheme: diffuse, separate, repeat. This is the only time loop."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._diffusion.operators import Diffusion
from skmbo.dynamics._energies import scheme_energy
from skmbo.dynamics._separation.solver import Separation
from skmbo.dynamics._wells import Well

_SCORE_ROUNDING = 1e-13  # of the largest score, in prices that are sums of many differences


@dataclass(frozen=True)
class Problem:
    """What stays fixed while the scheme runs.

    Attributes
    ----------
    diffusion : Diffusion
        The graph's heat operator, and its vertex weights.
    well : Well
        What pushes a vertex toward a pure class.
    step_ratio : float
        λ = τ/ε.
    masses : ndarray of shape (n_classes,) or None
        What each class holds, the pinned vertices included. None leaves the masses free.
    pinned : ndarray of shape (n_vertices,)
        Marks the vertices that keep their first value.
    pull : ndarray of shape (n_vertices, n_classes) or None
        The fidelity times the label potential.
    step_tolerance : float
        To which the product well's step is solved.
    """

    diffusion: Diffusion
    well: Well
    step_ratio: float
    masses: NDArray | None
    pinned: NDArray
    pull: NDArray | None = None
    step_tolerance: float = 1e-10


@dataclass(frozen=True)
class Iterate:
    """One step's outcome. `energy` is that of the state before it; `change` a share of all mass."""

    state: NDArray
    scores: NDArray
    prices: NDArray
    energy: float
    change: float
    solved: bool


@dataclass(frozen=True)
class Stage:
    """A run of at most `max_steps` steps of length `tau`."""

    tau: float
    max_steps: int


@dataclass(frozen=True)
class Result:
    """The last step, each step's length and the energy before it, and why the run ended."""

    last: Iterate
    taus: NDArray
    energies: NDArray
    stop_reason: Literal["tol", "max_iter"]


def iterate(problem: Problem, state: NDArray, tau: float, prices: NDArray) -> Iterator[Iterate]:
    """Yield the scheme's steps from `state`, without end. `prices` is a first guess."""
    vertex_weights, ratio = problem.diffusion.vertex_weights, problem.step_ratio
    free = np.flatnonzero(~problem.pinned)
    separation = _separation(problem, state)
    while True:
        scores = problem.diffusion.heat(state, tau)
        energy = scheme_energy(state, scores, vertex_weights, problem.well, ratio, problem.pull)
        if problem.pull is not None:
            scores += ratio * problem.pull
        old = state.take(free, axis=0)
        new, prices, solved = separation.solve(scores.take(free, axis=0), old, prices)
        state = state.copy()
        state[free] = new
        change = (separation.vertex_weights @ np.abs(new - old)).sum() / (2 * vertex_weights.sum())
        yield Iterate(state, scores, prices, energy, float(change), solved)


def run(
    problem: Problem,
    state: NDArray,
    stages: Sequence[Stage],
    tol: float,
    max_iter: int,
    on_step: Callable[[], object] = lambda: None,
) -> Result:
    """Run each stage until a step moves at most `tol` of the mass, or its steps are used up."""
    tol /= shortness(problem.step_ratio)
    prices = np.zeros(state.shape[1])
    taus: list[float] = []
    energies = []
    for stage in stages:
        n_steps = min(stage.max_steps, max_iter - len(taus))
        for last in islice(iterate(problem, state, stage.tau, prices), n_steps):
            taus.append(stage.tau)
            energies.append(last.energy)
            state, prices = last.state, last.prices
            on_step()
            if converged := last.change <= tol and last.solved:
                break
    return Result(last, np.array(taus), np.array(energies), "tol" if converged else "max_iter")


def shortness(step_ratio: float) -> float:
    """Return how many steps follow the flow as far as one with λ = ½ does, or 1 for longer ones."""
    return max(0.5 / step_ratio, 1)


def free_masses(problem: Problem, state: NDArray) -> NDArray | None:
    """Return the masses that the rows which are not pinned must hold."""
    if problem.masses is None:
        return None
    vertex_weights = problem.diffusion.vertex_weights
    left = np.maximum(problem.masses - vertex_weights[problem.pinned] @ state[problem.pinned], 0)
    return left * (vertex_weights[~problem.pinned].sum() / (left.sum() or 1))


def _separation(problem: Problem, state: NDArray) -> Separation:
    strongest_pull = 0 if problem.pull is None else float(problem.pull.max())
    return Separation(
        well=problem.well,
        step_ratio=problem.step_ratio,
        vertex_weights=problem.diffusion.vertex_weights[~problem.pinned],
        masses=free_masses(problem, state),
        resolution=max(problem.diffusion.rounding, 1e-12, _SCORE_ROUNDING * strongest_pull),
        tolerance=problem.step_tolerance,
    )
