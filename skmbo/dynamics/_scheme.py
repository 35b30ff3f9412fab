"""The semi-discrete scheme of Budd and van Gennip: diffuse, separate, repeat.

This is the only time loop. It works on `Rows`. In memory those are one block, and the steps are the
paper's. On a cluster each block holds masses of its own, so that only the diffusion joins them. A
step then minimises over fewer states, among them the last one, and the energy still falls.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.base import Rows
from skmbo._backends.threads import Pool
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
    masses : ndarray of shape (n_classes,) or (n_blocks, n_classes), or None
        What each class holds, the pinned vertices included. None leaves the masses free.
    pinned : ndarray of shape (n_vertices,)
        Marks the vertices that keep their first value.
    pull : ndarray or Rows of shape (n_vertices, n_classes), or None
        The linear term of the energy, which draws each vertex toward some classes.
    step_tolerance : float
        To which the product well's step is solved.
    """

    diffusion: Diffusion
    well: Well
    step_ratio: float
    masses: NDArray | None
    pinned: NDArray
    pull: NDArray | Rows | None = None
    step_tolerance: float = 1e-10


@dataclass(frozen=True)
class Iterate:
    """One step's outcome in a block. `energy` is that of the state before it; `moved` is a mass."""

    state: NDArray
    scores: NDArray
    duals: NDArray
    energy: float = np.nan
    moved: float = np.nan
    solved: bool = False


@dataclass(frozen=True)
class Stage:
    """A run of at most `max_steps` steps of length `tau`."""

    tau: float
    max_steps: int


class Result(NamedTuple):
    """The last state and scores, each step's length and the energy before it, and why it ended."""

    state: Rows
    scores: Rows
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


@dataclass(frozen=True)
class _Part:
    """A problem's terms in one block."""

    well: Well
    step_ratio: float
    step_tolerance: float
    rounding: float
    weights: NDArray
    pull: NDArray | None
    free: FreeRows


def begin(problem: Problem, state: NDArray | Rows) -> Rows:
    """Return a copy of the state as blocks of `Iterate`."""
    return problem.diffusion.hold(state).map(_first_iterate).keep()


def iterate(problem: Problem, last: Rows, tau: float) -> Iterator[Rows]:
    """Yield the scheme's steps as blocks of `Iterate`, without end. Each overwrites the `last`."""
    diffusion, parts = problem.diffusion, _parts(problem, last.map(attrgetter("state"))).keep()
    while True:
        state, room = last.map(attrgetter("state")), last.map(attrgetter("scores"))
        last = last.map(_with_scores, diffusion.heat(state, tau, out=room))
        yield (last := last.update(_take_step, diffusion.pool, parts).keep())


def run(
    problem: Problem,
    state: NDArray | Rows,
    stages: Sequence[Stage],
    tol: float,
    max_iter: int,
    on_step: Callable[[], object] = lambda: None,
) -> Result:
    """Run each stage until a step moves at most `tol` of the mass, or its steps are used up."""
    tol *= problem.diffusion.vertex_weights.sum() / shortness(problem.step_ratio)
    last, converged = begin(problem, state), False
    taus: list[float] = []
    energies = []
    for stage in stages:
        steps = iterate(problem, last, stage.tau)
        for last in islice(steps, min(stage.max_steps, max_iter - len(taus))):
            energy, moved, n_unsolved = last.sum(_summary)
            taus.append(stage.tau)
            energies.append(energy)
            on_step()
            if converged := moved <= tol and not n_unsolved:
                break
    outcome = last.map(attrgetter("state")), last.map(attrgetter("scores"))
    return Result(*outcome, np.array(taus), np.array(energies), "tol" if converged else "max_iter")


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


def feasible_state(problem: Problem, points: NDArray | Rows, *, is_sharp: bool = False) -> Rows:
    """Return the nearest state that holds the masses; or, if sharp, the one of highest score.

    Pinned rows are taken as they are.
    """
    points, settle = problem.diffusion.hold(points), partial(_settle, is_sharp)
    return points.apply(settle, problem.diffusion.pool, _parts(problem, points)).keep()


def _parts(problem: Problem, state: Rows) -> Rows:
    diffusion, nothing = problem.diffusion, replace(state, blocks=[None] * len(state.blocks))
    pull = nothing if problem.pull is None else diffusion.hold(problem.pull)
    masses = nothing
    if problem.masses is not None:
        masses = replace(state, blocks=list(np.atleast_2d(problem.masses)))
    terms = problem.well, problem.step_ratio, problem.step_tolerance, diffusion.rounding
    return state.map(partial(_part, terms), diffusion.vertex_weights, problem.pinned, pull, masses)


def _part(
    terms: tuple[Well, float, float, float],
    state: NDArray,
    weights: NDArray,
    pinned: NDArray,
    pull: NDArray | None,
    masses: NDArray | None,
) -> _Part:
    rows = np.flatnonzero(~pinned)
    if masses is not None:
        masses = np.maximum(masses - weights[pinned] @ state[pinned], 0)
        masses *= weights[rows].sum() / (masses.sum() or 1)
    return _Part(*terms, weights, pull, FreeRows(rows, weights[rows], masses))


def _settle(is_sharp: bool, points: NDArray, part: _Part, pool: Pool) -> NDArray:
    points, free = np.ascontiguousarray(points, np.float64), replace(part.free, pool=pool)
    state, duals = points.copy(), np.zeros(points.shape[1])
    if len(free.rows) and is_sharp:
        threshold(state, points, free, duals, part.rounding)
    elif len(free.rows):
        project_rows(state, points, free, duals)
    return state


def _first_iterate(state: NDArray) -> Iterate:
    state = np.array(state, np.float64, order="C")
    return Iterate(state, np.empty_like(state), np.zeros(state.shape[1]))


def _with_scores(last: Iterate, scores: NDArray) -> Iterate:
    return replace(last, scores=scores)


def _summary(last: Iterate) -> NDArray:
    return np.array([last.energy, last.moved, not last.solved])


def _take_step(last: Iterate, part: _Part, pool: Pool) -> Iterate:
    """Pull the diffused `last.scores`, and separate them into `last.state`."""
    state, scores, free = last.state, last.scores, replace(part.free, pool=pool)
    strongest_pull = 0 if part.pull is None else float(part.pull.max())
    resolution = max(part.rounding, 1e-12, _SCORE_ROUNDING * strongest_pull)
    before = pool.map_rows(partial(_note_and_pull, part, state, scores), state.shape)
    duals, solved = _separate(part, free, state, scores, last.duals, resolution)
    moved = sum(pool.map(partial(_moved_mass, part.weights, state), before))
    return Iterate(state, scores, duals, sum(block.energy for block in before), moved, solved)


def _note_and_pull(part: _Part, state: NDArray, scores: NDArray, rows: slice) -> _Before:
    """Note some rows' state and energy, and then add the pull to their diffused `scores`."""
    ratio, weights = part.step_ratio, part.weights[rows]
    pull = None if part.pull is None else np.ascontiguousarray(part.pull[rows])
    support = ActiveSet.of(state[rows] > 0)
    shares = support.read(state[rows])
    energy = scheme_energy(support, shares, scores[rows], weights, part.well, ratio, pull)
    if pull is not None:
        scores[rows] += ratio * pull
    return _Before(rows, support, shares, energy)


def _moved_mass(weights: NDArray, state: NDArray, before: _Before) -> float:
    lost = np.maximum(before.shares - before.support.read(state[before.rows]), 0)
    return before.support.spread(weights[before.rows]) @ lost


def _separate(
    part: _Part, free: FreeRows, state: NDArray, scores: NDArray, duals: NDArray, tie: float
) -> tuple[NDArray, bool]:
    """Minimise Σ m_i [λ·well(U_i) + ½‖U_i − V_i‖²] under the masses, in place.

    Scores within `tie` count as equal. Return the duals, and whether the tolerance was reached.
    """
    ratio, softness = part.step_ratio, 1 - part.step_ratio
    if len(free.rows) == 0:
        return duals, True
    if part.well != QUADRATIC and scores.shape[1] > 2:
        descent = Descent(part.well, ratio, free, part.step_tolerance)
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
