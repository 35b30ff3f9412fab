"""Run the mass-conserving scheme, with the decision scores as its linear term."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import ROUNDS, SHORT_TIME
from skmbo._input.parameters import check_count, check_flag, check_number, read_feature_weight
from skmbo._learners.task import Task
from skmbo._model.shares import Pins, scale_into
from skmbo.dynamics._scheme import Problem, Result, Stage, feasible_state, run, shortness
from skmbo.dynamics._wells import Well

_STEP_TOLERANCE = 1e-4
_MAX_STRENGTH = 100.0  # the pull then decides alone, and more would only lose digits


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

    @classmethod
    def of(
        cls, model: Any, well: Well, step_ratio: float, epsilons: Any, conserve_mass: bool
    ) -> Self:
        """Add the parameters that all classifiers share."""
        shared = "degree_exponent", "fidelity", "pin_labels", "max_iter", "tol"
        settings = {name: getattr(model, name) for name in shared}
        settings["feature_weight"] = read_feature_weight(model.feature_weight)
        return cls(well, step_ratio, epsilons, conserve_mass, **settings)

    def __post_init__(self) -> None:
        check_number("step_ratio", self.step_ratio, 1, allow_zero=False)
        check_flag("conserve_mass", self.conserve_mass)
        check_number("degree_exponent", self.degree_exponent, 1)
        check_number("fidelity", self.fidelity)
        check_flag("pin_labels", self.pin_labels)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def strength(self, feature_weight: float) -> float:
        """Return the factor of the pull: the less the graph counts, the less it can overrule."""
        return min(self.fidelity / max((1 - feature_weight) ** 2, 1 / _MAX_STRENGTH), _MAX_STRENGTH)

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
        self,
        task: Task,
        decisions: NDArray,
        pull: NDArray,
        pins: Pins,
        bounds: NDArray,
        on_step: Callable[[], object],
    ) -> Result:
        """Hold the shares of the decision, within the bounds, and step until the state settles."""
        weights, state = task.diffusion.vertex_weights, leaders(decisions)
        state[pins.mask] = pins.state
        # Vertices that no label reaches hold no share. They keep their decision, as pins do.
        masses = scale_into(task.mass_shares @ state, *bounds) * (weights @ task.reached)
        masses += (weights * ~task.reached) @ state
        is_fixed, pull = pins.mask | ~task.reached, np.ascontiguousarray(pull)
        held = masses if self.conserve_mass else None
        problem = Problem(
            task.diffusion, self.well, self.step_ratio, held, is_fixed, pull, _STEP_TOLERANCE
        )
        state[~is_fixed] = decisions[~is_fixed]
        state = feasible_state(problem, state)
        stages = self.stages(task.seeds.long_time(task.n_vertices))
        return run(problem, state, stages, self.tol, self.max_iter, on_step)


def leaders(scores: NDArray) -> NDArray:
    """Give each row to its best class. Tied classes share it."""
    leads = scores == scores.max(axis=1, keepdims=True)
    return leads / leads.sum(axis=1, keepdims=True)
