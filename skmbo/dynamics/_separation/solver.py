"""The separation step: minimise Σ m_i [λ·well(U_i) + ½‖U_i − V_i‖²] under the masses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo.dynamics._separation.descent import Descent
from skmbo.dynamics._separation.free_rows import FreeRows
from skmbo.dynamics._separation.projection import project_rows
from skmbo.dynamics._separation.threshold import threshold_rows
from skmbo.dynamics._wells import QUADRATIC, Well

_NEARLY_MBO = 0.97


@dataclass(frozen=True)
class Separation:
    """The separation step on the free rows.

    Scores within `resolution` are tied. The product well's step is solved to `tolerance`.
    """

    well: Well
    step_ratio: float
    free: FreeRows
    resolution: float
    tolerance: float

    def solve(self, state: NDArray, scores: NDArray, prices: NDArray) -> tuple[NDArray, bool]:
        """Step `state` in place. Return the prices, and whether the tolerance was reached."""
        if len(self.free.rows) == 0:
            return prices, True
        if self.well is QUADRATIC or scores.shape[1] == 2:
            return self._solve_quadratic(state, scores, prices), True
        descent = Descent(self.well, self.step_ratio, self.free, self.tolerance)
        return descent.solve(state, scores, prices)

    def _solve_quadratic(self, state: NDArray, scores: NDArray, prices: NDArray) -> NDArray:
        free, softness = self.free, 1 - self.step_ratio
        if self.step_ratio <= _NEARLY_MBO:
            return softness * project_rows(state, scores, free, prices / softness, 1 / softness)
        # Near λ = 1 the dual is nearly kinked, and Newton's method needs the threshold's prices.
        prices = threshold_rows(state, scores, free, prices, self.resolution)
        if softness <= self.resolution:
            return prices
        points = scores - prices
        points -= points.max(axis=1, keepdims=True)  # keeps the digits that matter
        change = project_rows(state, points, free, np.zeros_like(prices), 1 / softness)
        return prices + softness * change
