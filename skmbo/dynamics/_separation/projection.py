"""Project rows onto the simplex, with or without class masses.

With masses, row i is the plain projection of ``points[i] - prices``, for the right prices.
"""

from functools import partial, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel, summing_subroutine
from skmbo._runtime.threads import SERIAL, Pool, blocks
from skmbo.dynamics._separation.free_rows import FreeRows
from skmbo.dynamics._separation.newton import find_prices
from skmbo.dynamics._shortlist import Shortlist

_MASS_TOLERANCE = 1e-12  # of the total
_ROUNDING = 1e-15  # of the largest point
_LEAST_ROWS_PER_PART = 2**14


def project(
    points: NDArray,
    vertex_weights: NDArray,
    masses: NDArray | None,
    prices: NDArray,
    pool: Pool = SERIAL,
) -> tuple[NDArray, NDArray]:
    """Return the state nearest to `points` in the weighted norm, and its prices.

    `prices` is a first guess. Without `masses` they are kept as they are.
    """
    state = np.empty(points.shape)
    return state, project_rows(state, points, FreeRows.all(vertex_weights, masses, pool), prices)


def project_rows(
    state: NDArray, points: NDArray, free: FreeRows, prices: NDArray, scale: float = 1.0
) -> NDArray:
    """Project the free rows of scale·points into a C-contiguous `state`; return the prices."""
    starts, every_class = free.rows * len(prices), np.arange(len(prices), dtype=np.uint32)
    layout = starts, starts + len(prices), every_class
    return _project(state.reshape(-1), points.ravel(), scale, layout, free, prices)


def project_listed(
    shortlist: Shortlist, points: NDArray, free: FreeRows, prices: NDArray
) -> tuple[NDArray, NDArray]:
    """Project with the entries off the list held at 0; return the listed shares and the prices.

    `free` describes the listed rows. They must be able to hold its masses.
    """
    shares = np.empty(len(points))
    layout = shortlist.starts[:-1], shortlist.starts[1:], shortlist.classes
    return shares, _project(shares, points, 1.0, layout, free, prices)


def _project(
    shares: NDArray,
    points: NDArray,
    scale: float,
    layout: tuple[NDArray, NDArray, NDArray],
    free: FreeRows,
    prices: NDArray,
) -> NDArray:
    levels = np.full(len(free.rows), -1.0)  # each evaluation starts from those of the last
    n_counted = 0 if free.masses is None else len(prices)
    parts = blocks(len(levels), _LEAST_ROWS_PER_PART + n_counted**2)  # each has its own traffic

    def fill(prices: NDArray, part: slice) -> tuple[NDArray, NDArray]:
        held, traffic = np.zeros((2, n_counted)), np.zeros((n_counted, n_counted))
        _project_rows(
            points, scale, *layout, part, free.weights, prices, levels, shares, held, traffic
        )
        return held[0], traffic

    def evaluate(prices: NDArray) -> tuple[NDArray, NDArray]:
        held, traffic = zip(*free.pool.map(partial(fill, prices), parts), strict=True)
        return reduce(add, held), reduce(add, traffic)

    if free.masses is None:
        free.pool.map(partial(fill, prices), parts)
        return prices
    tolerance = free.weights.sum() * max(_MASS_TOLERANCE, _ROUNDING * scale * points.max())
    return find_prices(evaluate, free.masses, prices, tolerance)


@kernel
def _project_rows(
    points: NDArray,
    scale: float,
    starts: NDArray,
    stops: NDArray,
    classes: NDArray,
    part: slice,
    weights: NDArray,
    prices: NDArray,
    levels: NDArray,
    shares: NDArray,
    held: NDArray,
    traffic: NDArray,
) -> None:
    """Fill in `shares` for a `part` of the rows. Add to `held` and `traffic`, unless empty.

    Row i is points[starts[i]:stops[i]]. `classes` names each entry, or else those of one full row.
    The masses go in held[0], and their rounding errors in held[1].
    """
    values, support = np.empty(len(prices)), np.empty(len(prices), np.uint32)
    for row in range(part.start, part.stop):
        start, length = np.uint64(starts[row]), np.uint64(stops[row] - starts[row])
        first_class = start if len(classes) == len(points) else np.uint64(0)
        top = second = -np.inf
        for i in range(length):
            value = values[i] = scale * points[start + i] - prices[classes[first_class + i]]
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
                traffic[k, support[j]] += weight / size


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
