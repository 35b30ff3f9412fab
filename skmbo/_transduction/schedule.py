"""The parameters of the scheme, and the problem and the stages that they lead to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._input.parameters import check_count, check_flag, check_number
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo.dynamics._scheme import Problem, Stage, shortness
from skmbo.dynamics._wells import Well

_STEP_TOLERANCE = 1e-4
_MAX_FIDELITY = 1e4  # the pull then decides alone, and more would only lose digits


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

    def __post_init__(self) -> None:
        check_number("step_ratio", self.step_ratio, 1, allow_zero=False)
        check_flag("conserve_mass", self.conserve_mass)
        check_number("degree_exponent", self.degree_exponent, 1)
        check_number("fidelity", self.fidelity)
        check_flag("pin_labels", self.pin_labels)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def problem(self, seeded: SeededGraph, potential: NDArray, shares: NDArray | None) -> Problem:
        """Return what stays fixed while the scheme runs. None for `shares` frees the masses."""
        return Problem(
            seeded.diffusion,
            self.well,
            self.step_ratio,
            masses=None if shares is None else shares * seeded.vertex_weights.sum(),
            pinned=seeded.pinned,
            pull=min(self.fidelity, _MAX_FIDELITY) * potential,
            step_tolerance=_STEP_TOLERANCE,
        )

    def stages(self, decay_rate: float, constants: Constants) -> list[Stage]:
        """Return the stages. The earlier ones leave most of `max_iter` to the last."""
        if self.epsilons is not None:
            *early, last = self.epsilons
            early_steps = self.max_iter // (2 * len(early) or 1)
        else:
            long, last = long_epsilon(decay_rate, constants), constants.last_epsilon
            # Without fixed masses, a long diffusion would wipe out classes.
            early = [long] if self.conserve_mass and long > last else []
            early_steps = int(
                min(constants.long_steps * shortness(self.step_ratio), self.max_iter // 2)
            )
        stages = [Stage(self.step_ratio * epsilon, early_steps) for epsilon in early]
        return [*stages, Stage(self.step_ratio * last, self.max_iter)]


def long_epsilon(decay_rate: float, constants: Constants) -> float:
    """Return a time long enough to move whole clusters, but not from one label to the next."""
    epsilon = constants.long_epsilon_scale / decay_rate
    return float(np.clip(epsilon, constants.last_epsilon, constants.max_epsilon))
