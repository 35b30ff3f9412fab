"""Find the prices at which the classes hold their masses, by Newton's method.

The prices minimise a convex, piecewise quadratic dual whose slope is the gap in the masses.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

_MAX_EVALUATIONS = 10_000
_ITERATE_FROM = 200  # classes; a direct solve costs their cube
_MAX_ITERATIONS = 40
_STEP_TOLERANCE = 1e-4


def find_prices(
    evaluate: Callable[[NDArray], tuple[NDArray, NDArray]],
    masses: NDArray,
    prices: NDArray,
    tolerance: float,
) -> NDArray:
    """Return prices that meet `masses` within `tolerance`. They are the last to be evaluated.

    `evaluate` gives the masses that are held at some prices, and the traffic there.
    """
    held, traffic = evaluate(prices)
    excess = _centred(held - masses)
    least_damping = 1e-13 * masses.sum()
    # Where no row is split between classes the dual is linear, and only the damping sets the step.
    reach = 1.0
    n_evaluations = 0
    while np.abs(excess).max() > tolerance:
        damping = max(np.abs(excess).max() / reach, least_damping)
        direction = _centred(newton_step(traffic, damping, excess))
        search = _LineSearch(excess @ direction)
        while True:
            trial = prices + search.length * direction
            held, traffic = evaluate(trial)
            excess = _centred(held - masses)
            n_evaluations += 1
            if n_evaluations > _MAX_EVALUATIONS:
                raise RuntimeError(
                    "The class masses could not be met in floating point. The vertex weights may "
                    "span too many orders of magnitude: lower degree_exponent."
                )
            if np.abs(excess).max() <= tolerance or search.accepts(excess @ direction):
                break
        prices = trial
        reach = min(4 * reach, 1e6) if search.length >= 1 else max(reach / 4, 1e-3)
    return prices


def newton_step(traffic: NDArray, damping: NDArray | float, excess: NDArray) -> NDArray:
    """Return the change of the prices that would remove `excess`.

    Mass crosses between classes a and b at the rate traffic[a, b] + traffic[b, a], as their
    prices part. The dual's Hessian is the Laplacian of those rates.
    """
    curvature = -traffic
    curvature -= traffic.T
    diagonal = damping - curvature.sum(axis=1)
    curvature.flat[:: len(excess) + 1] += diagonal
    if len(excess) >= _ITERATE_FROM:
        scaling = LinearOperator(curvature.shape, lambda vector: vector / diagonal, dtype=float)
        step, failed = cg(
            curvature, excess, rtol=_STEP_TOLERANCE, maxiter=_MAX_ITERATIONS, M=scaling
        )
        if not failed:
            return step
    return np.linalg.solve(curvature, excess)


def _centred(values: NDArray) -> NDArray:
    return values - values.sum() / len(values)


class _LineSearch:
    """Seek the minimum of a convex function along a line, by its rate of descent alone.

    Near the solution the dual's values differ by less than their rounding; its slopes do not.
    """

    def __init__(self, descent: float) -> None:
        self.length = 1.0
        self._first_descent = descent
        self._short = (0.0, descent)
        self._long: tuple[float, float] | None = None

    def accepts(self, descent: float) -> bool:
        """Say whether `length` will do, given the descent there. If not, move it."""
        if -1e-3 * self._first_descent <= descent <= 0.7 * self._first_descent:
            return True
        if descent > 0:
            self._short = (self.length, descent)
        else:
            self._long = (self.length, descent)
        if self._long is None:
            self.length *= 4
            return False
        (short, falling), (long, rising) = self._short, self._long
        # Aim a little short of the minimum, where the descent is certain.
        share = (falling - 0.05 * self._first_descent) / (falling - rising)
        self.length = short + (long - short) * min(max(share, 0.1), 0.9)
        return long - short <= 1e-14 * long
