"""The parameters of the scheme, and the stages that they lead to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmbo._input.parameters import check_count, check_flag, check_number
from skmbo.dynamics._scheme import Stage
from skmbo.dynamics._wells import Well

_LAST_EPSILON = 3.0
_EARLY_STEPS = 6


@dataclass(frozen=True)
class SchemeSettings:
    """A classifier's scheme. `epsilons` is None for the automatic schedule."""

    well: Well
    step_ratio: float
    epsilons: tuple[float, ...] | None
    conserve_mass: bool
    degree_exponent: float
    fidelity: float
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        check_number("step_ratio", self.step_ratio, 1, allow_zero=False)
        check_flag("conserve_mass", self.conserve_mass)
        check_number("degree_exponent", self.degree_exponent, 1)
        check_number("fidelity", self.fidelity)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def stages(self, decay_rate: float) -> list[Stage]:
        """Return the stages. The earlier ones leave most of `max_iter` to the last."""
        if self.epsilons is not None:
            *early, last = self.epsilons
            early_steps = self.max_iter // (2 * len(early) or 1)
        else:
            # Without fixed masses, a long diffusion would wipe out classes.
            long = long_epsilon(decay_rate)
            early = [long] if self.conserve_mass and long > _LAST_EPSILON else []
            last, early_steps = _LAST_EPSILON, min(_EARLY_STEPS, self.max_iter // 2)
        stages = [Stage(self.step_ratio * epsilon, early_steps) for epsilon in early]
        return [*stages, Stage(self.step_ratio * last, self.max_iter)]


def long_epsilon(decay_rate: float) -> float:
    """Return a time long enough to move whole clusters, but not from one label to the next."""
    return float(np.clip(0.15 / decay_rate, _LAST_EPSILON, 60))


def read_times(name: str, value: Any) -> tuple[float, ...] | None:
    """Read `tau` or `epsilon`: "auto", a positive number, or a sequence of them."""
    if isinstance(value, str) and value == "auto":
        return None
    try:
        times = list(value) if np.ndim(value) == 1 and len(value) else [value]
        for time in times:
            check_number(name, time, allow_zero=False)
    except ValueError:
        raise ValueError(
            f"{name} must be 'auto', a positive number, or a sequence of them, but is {value!r}."
        ) from None
    return tuple(map(float, times))
