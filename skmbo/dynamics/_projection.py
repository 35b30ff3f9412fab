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
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from skmbo._backends.base import SERIAL
from skmbo._backends.threads import Pool, blocks
from skmbo.dynamics._wells import ActiveSet

_MASS_TOLERANCE = 1e-12  # of the total
_ROUNDING = 1e-15  # of the largest point
_ENTRIES_AT_ONCE = 2**16
_DENSE_FROM = 8  # with one entry in so many, a dense product is the quicker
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
    cuts = blocks(len(free.rows), 1 + _ENTRIES_AT_ONCE // len(duals))

    def fill(duals: NDArray, cut: slice) -> tuple[NDArray, sp.csr_array] | None:
        values = points.take(rows := free.rows[cut], axis=0)
        values *= scale
        values -= duals
        tops = values[np.arange(len(values)), values.argmax(axis=1), None]
        near = ActiveSet.of(values >= tops - 1)  # no other entry can be above 0
        shares = _shares(near, near.read(values))
        values[:] = 0
        near.write(values, shares)
        state[rows] = values
        return None if free.masses is None else _masses(near, shares, free.weights[cut])

    def evaluate(duals: NDArray) -> tuple[NDArray, NDArray]:
        held, splits = zip(*free.pool.map(partial(fill, duals), cuts), strict=True)
        return reduce(add, held), _rates(sp.vstack(splits) if len(splits) > 1 else splits[0])

    if free.masses is None:
        free.pool.map(partial(fill, duals), cuts)
        return duals
    return _find_duals(evaluate, free.masses, duals, _tolerance(free, scale * points.max()))


def project_listed(
    active: ActiveSet, points: NDArray, free: FreeRows, duals: NDArray
) -> tuple[NDArray, NDArray]:
    """Project with the entries off the list held at 0; return the listed shares and the duals.

    `free` describes the listed rows. They must be able to hold its masses.
    """
    shares = np.empty(len(points))

    def evaluate(duals: NDArray) -> tuple[NDArray, NDArray]:
        shares[:] = _shares(active, points - duals[active.classes])
        held, splits = _masses(active, shares, free.weights)
        return held, _rates(splits)

    if free.masses is None:
        return _shares(active, points - duals[active.classes]), duals
    return shares, _find_duals(evaluate, free.masses, duals, _tolerance(free, points.max()))


def _shares(active: ActiveSet, values: NDArray) -> NDArray:
    """Return the values above their row's level, at which those sum to 1 (Michelot, 1986)."""
    heights = values - active.reduce(np.maximum, values).repeat(active.lengths)
    is_above = heights > -1
    while True:
        sizes = active.reduce(np.add, is_above.astype(float))
        levels = ((active.reduce(np.add, heights * is_above) - 1) / sizes).repeat(active.lengths)
        is_above &= heights > levels
        if np.count_nonzero(is_above) == sizes.sum():
            return np.maximum(heights - levels, 0)


def _masses(active: ActiveSet, shares: NDArray, weights: NDArray) -> tuple[NDArray, sp.csr_array]:
    """Return what each class holds, and a matrix of the rows that are split, for `_rates`."""
    held = np.bincount(active.classes, shares * weights.repeat(active.lengths), active.n_classes)
    is_held = shares > 0
    sizes = active.reduce(np.add, is_held.astype(np.int32))
    is_split = sizes > 1
    classes = active.classes[is_held & is_split.repeat(active.lengths)]
    sizes = sizes[is_split]
    entries, starts = np.sqrt(weights[is_split] / sizes).repeat(sizes), np.append(0, sizes.cumsum())
    return held, sp.csr_array((entries, classes, starts), (len(sizes), active.n_classes))


def _rates(splits: sp.csr_array) -> NDArray:
    """Return the rates of `newton_step`. A row of s classes adds weight/s to each pair of them."""
    if splits.shape[0] * splits.shape[1] <= _DENSE_FROM * splits.nnz:
        return (dense := splits.toarray()).T @ dense / 2
    return (splits.T @ splits).toarray() / 2


def _tolerance(free: FreeRows, largest: float) -> float:
    return free.weights.sum() * max(_MASS_TOLERANCE, _ROUNDING * largest)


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
    np.fill_diagonal(curvature, 0)
    np.fill_diagonal(curvature, diagonal := damping - curvature.sum(axis=1))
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
