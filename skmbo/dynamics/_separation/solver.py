"""The separation step: minimise Σ m_i [λ·well(U_i) + ½‖U_i − V_i‖²] under the masses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._energies import inner
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.threshold import threshold
from skmbo.dynamics._wells import QUADRATIC, Well

_NEARLY_MBO = 0.97
_PLAIN_SWEEPS = 12
_MAX_SWEEPS = 20_000
_MAX_STRIDE = 1e4


@dataclass(frozen=True)
class Separation:
    """The separation step on some vertices. None for `masses` leaves the class masses free.

    Scores within `resolution` are tied. The product well's step is solved to `tolerance`.
    """

    well: Well
    step_ratio: float
    vertex_weights: NDArray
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
            state, prices = threshold(
                scores, self.vertex_weights, self.masses, prices, self.resolution
            )
            if softness <= self.resolution:
                return state, prices
        points = scores - prices
        if self.step_ratio > _NEARLY_MBO:
            points -= points.max(axis=1, keepdims=True)  # keeps the digits that matter
        points /= softness
        state, change = project(points, self.vertex_weights, self.masses, np.zeros_like(prices))
        return state, prices + softness * change

    def _descend(
        self, scores: NDArray, state: NDArray, prices: NDArray
    ) -> tuple[NDArray, NDArray, bool]:
        """Run projected gradient descent from `state`, on the rows that still move.

        The well is concave, so any stride below 2 descends. Longer ones cross the flat stretches
        that appear near λ = 1. Only a sweep of all rows ends the descent.
        """
        stride = safe_stride = 1 / max(1 - self.step_ratio, 2 / 3)
        everything = np.arange(len(state))
        rows = everything
        for sweep in range(_MAX_SWEEPS):
            old, targets = state.take(rows, axis=0), scores.take(rows, axis=0)
            vertex_weights, masses = self.vertex_weights[rows], self.masses
            if masses is not None and len(rows) < len(state):
                masses = vertex_weights @ old
            descent = self._descent(old, targets)
            new, scaled = project(old + stride * descent, vertex_weights, masses, stride * prices)
            trial_prices, tried = scaled / stride, stride
            moves = np.abs(new - old).max(axis=1)
            if sweep >= _PLAIN_SWEEPS and moves.max() > self.tolerance:
                bend = inner(new - old, descent - self._descent(new, targets), vertex_weights)
                bend /= inner(new - old, new - old, vertex_weights)
                stride = min(max(1 / max(bend, 1 / _MAX_STRIDE), safe_stride), 8 * tried)
                if tried > safe_stride and (
                    tried * bend > 1.9
                    or self._rises(old, new, targets - trial_prices, vertex_weights)
                ):
                    stride = max(min(stride, tried / 2), safe_stride)
                    continue
            state[rows], prices = new, trial_prices
            if moves.max() > self.tolerance:
                rows = rows[moves > self.tolerance / 8]
            elif len(rows) == len(state):
                return state, prices, True
            else:
                rows, stride = everything, safe_stride
        return state, prices, False

    def _descent(self, state: NDArray, targets: NDArray) -> NDArray:
        return self.step_ratio * self.well.force(state) + targets - state

    def _rises(self, old: NDArray, new: NDArray, targets: NDArray, vertex_weights: NDArray) -> bool:
        rise = self.step_ratio * (vertex_weights @ (self.well.height(new) - self.well.height(old)))
        rise += inner(new - old, (new + old) / 2 - targets, vertex_weights)
        return bool(rise > 1e-14 * vertex_weights.sum())
