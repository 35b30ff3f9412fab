"""Project rows onto the simplex, with or without class masses.

With masses, row i is the plain projection of ``points[i] - duals``. The dual variables minimise a
convex, piecewise quadratic function whose slope is the gap in the masses, by Newton's method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from skmbo._backends.base import SERIAL
from skmbo._backends.threads import Pool, blocks, kernel, summing_subroutine
from skmbo.dynamics._wells import ActiveSet

_MASS_TOLERANCE = 1e-12  # of the total
_ROUNDING = 1e-15  # of the largest point
_LEAST_ROWS_PER_PART = 2**14
_MAX_EVALUATIONS = 10_000
_ITERATE_FROM = 200  # classes; a direct solve costs their cube
_MAX_ITERATIONS = 40
_STEP_TOLERANCE = 1e-4


@dataclass(frozen=True)
class FreeRows:
    """Some rows of an n×K state. The solvers change them in place, and so copy no scores.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their numbers, in rising order.
    weights : ndarray of shape (n_rows,)
        Their vertex weights.
    masses : ndarray of shape (n_classes,) or None
        What each class must hold of them. None leaves the masses free.
    pool : Pool
        The threads that share each pass over them.
    """

    rows: NDArray
    weights: NDArray
    masses: NDArray | None
    pool: Pool = SERIAL

    def select(self, kept: NDArray) -> Self:
        """Keep some of the rows, by a mask or by their places. The masses stay as they are."""
        return replace(self, rows=self.rows[kept], weights=self.weights[kept])

    def weights_among(self, n_vertices: int) -> NDArray:
        """Return a weight for every row of the state: 0 at those that are not free."""
        return np.bincount(self.rows, self.weights, n_vertices)


def project(
    points: NDArray, weights: NDArray, masses: NDArray | None, duals: NDArray, pool: Pool = SERIAL
) -> tuple[NDArray, NDArray]:
    """Return the state nearest to `points` in the weighted norm, and its duals.

    `duals` is a first guess. Without `masses` they are kept as they are.
    """
    state, free = np.empty(points.shape), FreeRows(np.arange(len(points)), weights, masses, pool)
    return state, project_rows(state, points, free, duals)


def project_rows(
    state: NDArray, points: NDArray, free: FreeRows, duals: NDArray, scale: float = 1.0
) -> NDArray:
    """Project the free rows of scale·points into a C-contiguous `state`; return the duals."""
    starts, every_class = free.rows * len(duals), np.arange(len(duals), dtype=np.uint32)
    layout = starts, starts + len(duals), every_class
    return _project(state.reshape(-1), points.ravel(), scale, layout, free, duals)


def project_listed(
    active: ActiveSet, points: NDArray, free: FreeRows, duals: NDArray
) -> tuple[NDArray, NDArray]:
    """Project with the entries off the list held at 0; return the listed shares and the duals.

    `free` describes the listed rows. They must be able to hold its masses.
    """
    shares = np.empty(len(points))
    layout = active.starts[:-1], active.starts[1:], active.classes
    return shares, _project(shares, points, 1.0, layout, free, duals)


def _project(
    shares: NDArray,
    points: NDArray,
    scale: float,
    layout: tuple[NDArray, NDArray, NDArray],
    free: FreeRows,
    duals: NDArray,
) -> NDArray:
    levels = np.full(len(free.rows), -1.0)  # each evaluation starts from those of the last
    n_counted = 0 if free.masses is None else len(duals)
    parts = blocks(len(levels), _LEAST_ROWS_PER_PART + n_counted**2)  # each has its own rates

    def fill(duals: NDArray, part: slice) -> tuple[NDArray, NDArray]:
        held, rates = np.zeros((2, n_counted)), np.zeros((n_counted, n_counted))
        _project_rows(
            points, scale, *layout, part, free.weights, duals, levels, shares, held, rates
        )
        return held[0], rates

    def evaluate(duals: NDArray) -> tuple[NDArray, NDArray]:
        held, rates = zip(*free.pool.map(partial(fill, duals), parts), strict=True)
        return reduce(add, held), reduce(add, rates)

    if free.masses is None:
        free.pool.map(partial(fill, duals), parts)
        return duals
    tolerance = free.weights.sum() * max(_MASS_TOLERANCE, _ROUNDING * scale * points.max())
    return _find_duals(evaluate, free.masses, duals, tolerance)


@kernel
def _project_rows(
    points: NDArray,
    scale: float,
    starts: NDArray,
    stops: NDArray,
    classes: NDArray,
    part: slice,
    weights: NDArray,
    duals: NDArray,
    levels: NDArray,
    shares: NDArray,
    held: NDArray,
    rates: NDArray,
) -> None:
    """Fill in `shares` for a `part` of the rows. Add to `held` and `rates`, unless empty.

    Row i is points[starts[i]:stops[i]]. `classes` names each entry, or else those of one full row.
    The masses go in held[0], and their rounding errors in held[1].
    """
    values, support = np.empty(len(duals)), np.empty(len(duals), np.uint32)
    for row in range(part.start, part.stop):
        start, length = np.uint64(starts[row]), np.uint64(stops[row] - starts[row])
        first_class = start if len(classes) == len(points) else np.uint64(0)
        top = second = -np.inf
        for i in range(length):
            value = values[i] = scale * points[start + i] - duals[classes[first_class + i]]
            lower = value if value < top else top
            second = lower if lower > second else second
            top = value if value > top else top
        is_pure = top - second >= 1.0
        level = levels[row] = -1.0 if is_pure else _level(values, length, top, levels[row])

        size = np.uint64(0)
        for i in range(length):
            share = values[i] - top - level
            shares[start + i] = share if share > 0.0 else 0.0
            support[size], values[size] = classes[first_class + i], share
            size += np.uint64(share > 0.0)
        if held.size == 0:
            continue

        weight = weights[row]
        for i in range(size):
            # Kahan's sum: over millions of rows a plain one errs by more than the tolerance.
            k = support[i]
            term = weight * values[i] - held[1, k]
            summed = held[0, k] + term
            held[1, k] = (summed - held[0, k]) - term
            held[0, k] = summed
            for j in range(i):
                rates[k, support[j]] += weight / size


@summing_subroutine
def _level(values: NDArray, length: np.uint64, top: float, level: float) -> float:
    """Return the level above which values − top sum to 1, from a negative guess.

    This is Newton's method. After its first step the level only rises, and values only drop out.
    """
    size, is_guess = 0, True
    while True:
        kept, total = 0, 0.0
        for i in range(length):
            value = values[i] - top
            kept += value > level
            total += value if value > level else 0.0
        if kept == size or (kept > size and not is_guess):
            return level
        level, size, is_guess = (total - 1.0) / kept, kept, size == 0


def _find_duals(
    evaluate: Callable[[NDArray], tuple[NDArray, NDArray]],
    masses: NDArray,
    duals: NDArray,
    tolerance: float,
) -> NDArray:
    """Return duals that meet `masses` within `tolerance`. They are the last to be evaluated.

    `evaluate` gives the masses that are held at some duals, and the rates there.
    """
    held, rates = evaluate(duals)
    excess = _centred(held - masses)
    least_damping = 1e-13 * masses.sum()
    # Where no row is split between classes the dual is linear, and only the damping sets the step.
    reach = 1.0
    n_evaluations = 0
    while np.abs(excess).max() > tolerance:
        damping = max(np.abs(excess).max() / reach, least_damping)
        direction = _centred(newton_step(rates, damping, excess))
        search = _LineSearch(excess @ direction)
        while True:
            trial = duals + search.length * direction
            held, rates = evaluate(trial)
            excess = _centred(held - masses)
            n_evaluations += 1
            if n_evaluations > _MAX_EVALUATIONS:
                raise RuntimeError(
                    "The class masses could not be met in floating point. The vertex weights may "
                    "span too many orders of magnitude: lower degree_exponent."
                )
            if np.abs(excess).max() <= tolerance or search.accepts(excess @ direction):
                break
        duals = trial
        reach = min(4 * reach, 1e6) if search.length >= 1 else max(reach / 4, 1e-3)
    return duals


def newton_step(rates: NDArray, damping: NDArray | float, excess: NDArray) -> NDArray:
    """Return the change of the duals that would remove `excess`.

    Mass crosses between classes a and b at the rate rates[a, b] + rates[b, a], as their
    duals part. The dual's Hessian is the Laplacian of those rates.
    """
    curvature = -rates
    curvature -= rates.T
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
