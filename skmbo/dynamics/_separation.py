"""The separation step: minimise Σ m_i [λ·well(U_i) + ½‖U_i − V_i‖²] under the masses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._projection import project
from skmbo.dynamics._threshold import threshold
from skmbo.dynamics._wells import QUADRATIC, Well

_NEARLY_MBO = 0.97
_MAX_SWEEPS = 20_000


@dataclass(frozen=True)
class Separation:
    """The separation step on rows of the given `weights`. None for `masses` leaves them free.

    Scores within `resolution` are tied. The product well's step is solved to `tolerance`.
    """

    well: Well
    step_ratio: float
    weights: NDArray
    masses: NDArray | None
    resolution: float
    tolerance: float

    def solve(
        self, scores: NDArray, state: NDArray, prices: NDArray
    ) -> tuple[NDArray, NDArray, bool]:
        """Return the new state and prices, and whether the step was solved to its tolerance."""
        if len(scores) == 0:
            return state, prices, True
        if self.well is QUADRATIC or scores.shape[1] == 2:
            return *self._solve_quadratic(scores, prices), True
        return self._descend(scores, state.copy(), prices)

    def _solve_quadratic(self, scores: NDArray, prices: NDArray) -> tuple[NDArray, NDArray]:
        softness = 1 - self.step_ratio
        # Near λ = 1 the dual is nearly kinked, and Newton's method needs the threshold's prices.
        if self.step_ratio > _NEARLY_MBO:
            state, prices = threshold(scores, self.weights, self.masses, prices, self.resolution)
            if softness <= self.resolution:
                return state, prices
        points = scores - prices
        if self.step_ratio > _NEARLY_MBO:
            points -= points.max(axis=1, keepdims=True)  # keeps the digits that matter
        points /= softness
        state, change = project(points, self.weights, self.masses, np.zeros_like(prices))
        return state, prices + softness * change

    def _descend(
        self, scores: NDArray, state: NDArray, prices: NDArray
    ) -> tuple[NDArray, NDArray, bool]:
        """Run projected gradient descent from `state`, on the rows that still move.

        The well is concave, so any stride below 2 descends. Only a sweep of all rows ends it.
        """
        stride = 1 / max(1 - self.step_ratio, 2 / 3)
        everything = np.arange(len(state))
        rows, masses = everything, self.masses
        for _ in range(_MAX_SWEEPS):
            old = state[rows]
            points = self.well.force(old)
            points *= self.step_ratio
            points += scores[rows] - old
            new, prices = project(
                old + stride * points, self.weights[rows], masses, stride * prices
            )
            prices = prices / stride
            state[rows] = new
            moves = np.abs(new - old).max(axis=1)
            if moves.max() > self.tolerance:
                rows = rows[moves > self.tolerance / 8]
            elif len(rows) == len(state):
                return state, prices, True
            else:
                rows = everything
            if self.masses is not None:
                whole = len(rows) == len(state)
                masses = self.masses if whole else self.weights[rows] @ state[rows]
        return state, prices, False
