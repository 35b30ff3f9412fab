"""The semi-discrete scheme of Budd and van Gennip: diffuse, separate, repeat.

This is the only time loop.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._descent import Descent
from skmbo.dynamics._laplacian import Diffusion
from skmbo.dynamics._projection import FreeRows, project_rows
from skmbo.dynamics._threshold import threshold
from skmbo.dynamics._wells import QUADRATIC, ActiveSet, Well

_NEARLY_MBO = 0.97
_SCORE_ROUNDING = 1e-13  # of the largest score, in duals that are sums of many differences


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
        The linear term of the energy, which draws each vertex toward some classes.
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
    duals: NDArray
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


@dataclass(frozen=True)
class _Before:
    """A block of rows, as they were before a step."""

    rows: slice
    support: ActiveSet
    shares: NDArray
    energy: float


def iterate(
    problem: Problem, state: NDArray, scores: NDArray, tau: float, duals: NDArray
) -> Iterator[Iterate]:
    """Yield the scheme's steps from `state`, without end. `duals` is a first guess.

    Each step overwrites `state` and `scores`, two C-contiguous n×K arrays of float64.
    """
    diffusion, pool = problem.diffusion, problem.diffusion.pool
    free, total_mass = _free_rows(problem, state), diffusion.vertex_weights.sum()
    strongest_pull = 0 if problem.pull is None else float(problem.pull.max())
    resolution = max(diffusion.rounding, 1e-12, _SCORE_ROUNDING * strongest_pull)
    while True:
        diffusion.heat(state, tau, out=scores)
        before = pool.map_rows(partial(_note_and_pull, problem, state, scores), state.shape)
        duals, solved = _separate(problem, free, state, scores, duals, resolution)
        moved = sum(pool.map(partial(_moved_mass, problem, state), before))
        energy = sum(block.energy for block in before)
        yield Iterate(state, scores, duals, energy, float(moved / total_mass), solved)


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
    state = np.array(state, np.float64, order="C")
    scores, duals = np.empty_like(state), np.zeros(state.shape[1])
    taus: list[float] = []
    energies = []
    for stage in stages:
        n_steps = min(stage.max_steps, max_iter - len(taus))
        for last in islice(iterate(problem, state, scores, stage.tau, duals), n_steps):
            taus.append(stage.tau)
            energies.append(last.energy)
            duals = last.duals
            on_step()
            if converged := last.change <= tol and last.solved:
                break
    return Result(last, np.array(taus), np.array(energies), "tol" if converged else "max_iter")


def scheme_energy(
    support: ActiveSet,
    shares: NDArray,
    diffused: NDArray,
    vertex_weights: NDArray,
    well: Well,
    step_ratio: float,
    pull: NDArray | None = None,
) -> float:
    """Return 2λ·Σ m_i well(U_i) + ⟨U, U − diffused⟩ − 2λ·⟨U, pull⟩, which no step raises."""
    masses = support.spread(vertex_weights) * shares
    potential = float(vertex_weights @ well.height(support, shares))
    if pull is not None:
        potential -= float(masses @ support.read(pull))
    return 2 * step_ratio * potential + float(masses @ (shares - support.read(diffused)))


def shortness(step_ratio: float) -> float:
    """Return how many steps follow the flow as far as one with λ = ½ does, or 1 for longer ones."""
    return max(0.5 / step_ratio, 1)


def feasible_state(problem: Problem, points: NDArray) -> NDArray:
    """Return the nearest state that holds the masses. Pinned rows are taken as they are."""
    points = np.ascontiguousarray(points, np.float64)
    state = points.copy()
    if len((free := _free_rows(problem, state)).rows):
        project_rows(state, points, free, np.zeros(state.shape[1]))
    return state


def _note_and_pull(problem: Problem, state: NDArray, scores: NDArray, rows: slice) -> _Before:
    """Note some rows' state and energy, and then add the pull to their diffused `scores`."""
    ratio, weights = problem.step_ratio, problem.diffusion.vertex_weights[rows]
    pull = None if problem.pull is None else np.ascontiguousarray(problem.pull[rows])
    support = ActiveSet.of(state[rows] > 0)
    shares = support.read(state[rows])
    energy = scheme_energy(support, shares, scores[rows], weights, problem.well, ratio, pull)
    if pull is not None:
        scores[rows] += ratio * pull
    return _Before(rows, support, shares, energy)


def _moved_mass(problem: Problem, state: NDArray, before: _Before) -> float:
    lost = np.maximum(before.shares - before.support.read(state[before.rows]), 0)
    return before.support.spread(problem.diffusion.vertex_weights[before.rows]) @ lost


def _free_rows(problem: Problem, state: NDArray) -> FreeRows:
    pinned, masses, pool = problem.pinned, problem.masses, problem.diffusion.pool
    rows = np.flatnonzero(~pinned)
    weights = problem.diffusion.vertex_weights[rows]
    if masses is not None:
        masses = np.maximum(masses - problem.diffusion.vertex_weights[pinned] @ state[pinned], 0)
        masses *= weights.sum() / (masses.sum() or 1)
    return FreeRows(rows, weights, masses, pool)


def _separate(
    problem: Problem, free: FreeRows, state: NDArray, scores: NDArray, duals: NDArray, tie: float
) -> tuple[NDArray, bool]:
    """Minimise Σ m_i [λ·well(U_i) + ½‖U_i − V_i‖²] under the masses, in place.

    Scores within `tie` count as equal. Return the duals, and whether the tolerance was reached.
    """
    ratio, softness = problem.step_ratio, 1 - problem.step_ratio
    if len(free.rows) == 0:
        return duals, True
    if problem.well is not QUADRATIC and scores.shape[1] > 2:
        descent = Descent(problem.well, ratio, free, problem.step_tolerance)
        return descent.solve(state, scores, duals)
    if ratio <= _NEARLY_MBO:
        return softness * project_rows(state, scores, free, duals / softness, 1 / softness), True
    # Near λ = 1 the dual is nearly kinked, and Newton's method must start from the threshold.
    duals = threshold(state, scores, free, duals, tie)
    if softness > tie:
        points = scores - duals
        points -= points.max(axis=1, keepdims=True)  # keeps the digits that matter
        change = project_rows(state, points, free, np.zeros_like(duals), 1 / softness)
        duals = duals + softness * change
    return duals, True
