"""Project rows onto the simplex, with or without class masses.

With masses, row i is the plain projection of ``points[i] - prices``. The prices minimise a convex,
piecewise quadratic dual whose slope is the gap in the masses, so Newton's method finds them.
"""

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel

_MASS_TOLERANCE = 1e-12  # of the total
_ROUNDING = 1e-15  # of the largest point
_MAX_EVALUATIONS = 10_000


def project(
    points: NDArray, vertex_weights: NDArray, masses: NDArray | None, prices: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the state nearest to `points` in the weighted norm, and its prices.

    `prices` is a first guess. Without `masses` they are kept as they are.
    """
    state = np.empty_like(points)
    held, curvature = np.empty(len(prices)), np.empty((len(prices), len(prices)))
    _project_rows(points, vertex_weights, prices, state, held, curvature)
    if masses is None:
        return state, prices

    total = vertex_weights.sum()
    tolerance = total * max(_MASS_TOLERANCE, _ROUNDING * points.max())
    excess = _centred(held - masses)
    # Where no row is split between classes the dual is linear, and only the damping sets the step.
    reach = 1.0
    n_evaluations = 0
    while np.abs(excess).max() > tolerance:
        damping = max(np.abs(excess).max() / reach, 1e-13 * total)
        direction = _centred(np.linalg.solve(curvature + damping * np.eye(len(masses)), excess))
        search = _LineSearch(excess @ direction)
        while True:
            trial = prices + search.length * direction
            _project_rows(points, vertex_weights, trial, state, held, curvature)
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
    return state, prices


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


@kernel
def _project_rows(
    points: NDArray,
    vertex_weights: NDArray,
    prices: NDArray,
    state: NDArray,
    held: NDArray,
    curvature: NDArray,
) -> None:
    """Fill in `state`, the masses that it holds, and the dual's Hessian."""
    n_rows, n_classes = points.shape
    held[:] = 0.0
    curvature[:] = 0.0
    rounding = np.zeros(n_classes)
    support = np.empty(n_classes, np.uint32)
    values = np.empty(n_classes)
    for row in range(n_rows):
        top = -np.inf
        for k in range(n_classes):
            state[row, k] = 0.0
            top = max(top, points[row, k] - prices[k])
        size, total = 0, 0.0
        for k in range(n_classes):
            value = points[row, k] - prices[k] - top
            support[size], values[size] = k, value
            size += value > -1.0
            total += value if value > -1.0 else 0.0

        # Michelot's algorithm: drop the classes below the level until none is left to drop.
        level = (total - 1.0) / size
        while size > 2:
            kept, total = 0, 0.0
            for i in range(size):
                if values[i] > level:
                    total += values[i]
                    support[kept], values[kept] = support[i], values[i]
                    kept += 1
            if kept == size:
                break
            size, level = kept, (total - 1.0) / kept

        for i in range(size):
            k = support[i]
            state[row, k] = values[i] - level
            # Kahan's sum: over millions of rows a plain one errs by more than the tolerance.
            term = vertex_weights[row] * state[row, k] - rounding[k]
            summed = held[k] + term
            rounding[k] = (summed - held[k]) - term
            held[k] = summed
            if size > 1:
                curvature[k, k] += vertex_weights[row]
                for j in range(size):
                    curvature[k, support[j]] -= vertex_weights[row] / size
