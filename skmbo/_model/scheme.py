"""Run the mass-conserving scheme, with the decision scores as its linear term."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.arrays import by_blocks
from skmbo._backends.base import Rows
from skmbo._backends.threads import Pool
from skmbo._constants import ROUNDS, SHORT_TIME
from skmbo._input.parameters import (
    check_count,
    check_flag,
    check_number,
    read_estimator,
    read_feature_weight,
)
from skmbo._model.beliefs import Beliefs, leaders
from skmbo._model.levels import Levels, with_rows
from skmbo._model.shares import Pins, scale_into
from skmbo.dynamics._laplacian import Diffusion
from skmbo.dynamics._scheme import Problem, Result, Stage, feasible_state, run, shortness
from skmbo.dynamics._wells import Well

_STEP_TOLERANCE = 1e-4
_TIE_BREAK = 1e-2  # the least sure vertices make up for what the moves do to the masses
_MAX_STRENGTH = 100.0  # the pull then decides alone, and more would only lose digits


class Start(NamedTuple):
    """What the scheme starts from on one level. `bounds` are those of the class shares."""

    diffusion: Diffusion
    reached: NDArray
    pins: Pins
    bounds: NDArray
    beliefs: Beliefs


@dataclass(frozen=True)
class SchemeSettings:
    """A classifier's scheme. `epsilons` and `feature_weight` are None where they are automatic."""

    well: Well
    step_ratio: float
    epsilons: tuple[float, ...] | None
    conserve_mass: bool
    degree_exponent: float
    fidelity: float
    feature_weight: float | None
    pin_labels: bool
    max_iter: int
    tol: float
    estimator: Any

    @classmethod
    def of(
        cls, model: Any, well: Well, step_ratio: float, epsilons: Any, conserve_mass: bool
    ) -> Self:
        """Add the parameters that all classifiers share."""
        shared = "degree_exponent", "fidelity", "pin_labels", "max_iter", "tol"
        settings = {name: getattr(model, name) for name in shared}
        settings["feature_weight"] = read_feature_weight(model.feature_weight)
        settings["estimator"] = read_estimator(model.estimator, model.random_state)
        return cls(well, step_ratio, epsilons, conserve_mass, **settings)

    def __post_init__(self) -> None:
        check_number("step_ratio", self.step_ratio, 1, allow_zero=False)
        check_flag("conserve_mass", self.conserve_mass)
        check_number("degree_exponent", self.degree_exponent, 1)
        check_number("fidelity", self.fidelity)
        check_flag("pin_labels", self.pin_labels)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def strength(self, graph_weight: float) -> float:
        """Return the factor of the pull: the less the graph counts, the less it can overrule."""
        return min(self.fidelity / max(graph_weight**2, 1 / _MAX_STRENGTH), _MAX_STRENGTH)

    def stages(self, long_time: float) -> list[Stage]:
        """Return the stages. The earlier ones leave most of `max_iter` to the last."""
        if self.epsilons is not None:
            *early, last = self.epsilons
            early_steps = self.max_iter // (2 * len(early) or 1)
        else:
            # Without fixed masses, a long diffusion would wipe out classes.
            early = [long_time] if self.conserve_mass and long_time > SHORT_TIME else []
            last = SHORT_TIME
            early_steps = int(min(2 * ROUNDS * shortness(self.step_ratio), self.max_iter // 2))
        stages = [Stage(self.step_ratio * epsilon, early_steps) for epsilon in early]
        return [*stages, Stage(self.step_ratio * last, self.max_iter)]

    def run(
        self, levels: Levels, coarse: Start, fine: Start, long_time: float, on_step: Callable
    ) -> Result:
        """Take any long steps on the coarse graph. Then step on the fine one until it settles."""
        stages, limit, moves, early = self.stages(long_time), self.max_iter, None, None
        if self.epsilons is None and len(stages) > 1 and stages[0].max_steps:
            problem, state = self._pose(coarse)
            early = run(problem, state, [stages.pop(0)], self.tol, limit, on_step)
            moves = early.state.gather() - leaders(coarse.beliefs.decisions.gather())
            limit -= len(early.taus)
        problem, state = self._pose(fine, None if moves is None else levels.prolong(moves))
        late = run(problem, state, stages, self.tol, limit, on_step)
        if early is None:
            return late
        taus, energies = np.r_[early.taus, late.taus], np.r_[early.energies, late.energies]
        return late._replace(taus=taus, energies=energies)

    def _pose(self, start: Start, moves: Rows | None = None) -> tuple[Problem, Rows]:
        """Hold the decision's masses. Start from the decision, after any `moves` of its state."""
        diffusion, pins, (_, decisions, pull) = start.diffusion, start.pins, start.beliefs
        state = decisions.apply(partial(by_blocks, leaders), diffusion.pool)
        state = with_rows(state, np.flatnonzero(pins.mask), pins.state).keep()
        # Vertices that no label reaches hold no share. They keep their decision, as pins do.
        is_fixed = pins.mask | ~start.reached
        masses = _masses(start, state) if self.conserve_mass else None
        terms = self.well, self.step_ratio, masses, is_fixed, pull, _STEP_TOLERANCE
        problem, scores = Problem(diffusion, *terms), decisions
        if moves is not None:
            scores = moves.update(_moved, diffusion.pool, state, decisions)
        state = state.update(_with_free_rows, diffusion.pool, scores, is_fixed)
        is_sharp = moves is not None  # the long steps have settled the state
        del moves, scores
        return problem, feasible_state(problem, state, is_sharp=is_sharp)


def _masses(start: Start, decided: Rows) -> NDArray:
    """Return what each block is to hold: the decision's masses, in all within the bounds."""
    by_row = start.diffusion.vertex_weights, start.reached, start.pins.mask
    free, pinned, unreached = np.stack(decided.map(_weigh, *by_row).collect(), axis=1)
    held, total = free.sum(axis=0), (free + pinned).sum()
    wanted = total * scale_into((free + pinned).sum(axis=0) / total, *start.bounds)
    gains = np.maximum(wanted - pinned.sum(axis=0), 0) - held
    # A class that has too much gives up the same fraction in all blocks, for the others to share.
    given_up = free * np.maximum(-gains, 0) / np.where(held > 0, held, 1)
    takers = np.maximum(gains, 0) / (np.maximum(gains, 0).sum() or 1)
    return free - given_up + np.outer(given_up.sum(axis=1), takers) + pinned + unreached


def _weigh(state: NDArray, weights: NDArray, reached: NDArray, pinned: NDArray) -> NDArray:
    return (weights * np.array([reached & ~pinned, pinned, ~reached])) @ state


def _moved(moves: NDArray, state: NDArray, decisions: NDArray, _: Pool) -> NDArray:
    moves += state
    moves += _TIE_BREAK * decisions
    return moves


def _with_free_rows(state: NDArray, scores: NDArray, is_fixed: NDArray, _: Pool) -> NDArray:
    np.copyto(state, scores, where=~is_fixed[:, None])
    return state
