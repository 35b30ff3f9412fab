"""The product well's separation step: projected gradient descent on an active set of classes.

The descent runs on the classes that each row is expected to hold. Its outcome is then checked
against all others, and any that would gain are listed too.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.threads import blocks
from skmbo.dynamics._projection import FreeRows, project_listed, project_rows
from skmbo.dynamics._wells import ActiveSet, Well, dense_force

_PLAIN_SWEEPS = 12
_MAX_SWEEPS = 20_000
_MAX_STRIDE = 1e4
_ENTRIES_AT_ONCE = 2**16
_MASS_DRIFT = 1e-11  # of the total


@dataclass(frozen=True)
class Descent:
    """The descent on the free rows. It ends when no share moves by more than `tolerance`."""

    well: Well
    step_ratio: float
    free: FreeRows
    tolerance: float

    def solve(self, state: NDArray, scores: NDArray, duals: NDArray) -> tuple[NDArray, bool]:
        """Descend from `state`, in place. Return the duals, and whether the descent ended."""
        duals = self._meet_masses(state, scores, duals)
        listed = self._mark_candidates(state, scores, duals)
        while True:
            active = ActiveSet.of(listed)
            shares, targets = active.read(state), active.read(scores)
            duals, solved = self._descend(active, shares, targets, duals)
            active.write(state, shares)
            slopes = self._slopes(active, shares, targets - duals[active.classes])
            levels = np.full((len(state), 1), np.inf)
            levels[active.rows, 0] = active.reduce(np.maximum, slopes)
            levels += self.tolerance / self._safe_stride
            for rows in blocks(len(state), 1 + _ENTRIES_AT_ONCE // len(duals)):
                listed[rows] |= scores[rows] - duals > levels[rows]
            if not solved or np.count_nonzero(listed) == len(shares):
                return duals, solved

    @property
    def _safe_stride(self) -> float:
        return 1 / max(1 - self.step_ratio, 2 / 3)

    def _meet_masses(self, state: NDArray, scores: NDArray, duals: NDArray) -> NDArray:
        """If `state` lacks the masses, sweep once over all classes: an active set might not do."""
        free, stride = self.free, self._safe_stride
        if free.masses is None:
            return duals
        weights = free.weights_among(len(state))
        if np.abs(weights @ state - free.masses).max() <= _MASS_DRIFT * weights.sum():
            return duals
        points = dense_force(self.well, state)
        points *= self.step_ratio
        points += scores
        points -= state
        points *= stride
        points += state
        return project_rows(state, points, free, stride * duals) / stride

    def _mark_candidates(self, state: NDArray, scores: NDArray, duals: NDArray) -> NDArray:
        """Mark the classes that each free row holds, and those that it could at these duals.

        A row's forces sum to at least 1/e. So it ends with no class that it would lack under a
        quadratic well of that strength. That step is taken in `state`, and then undone.
        """
        marked = state > 0
        support = ActiveSet.of(marked)
        shares, scale = support.read(state), 1 / (1 - self.step_ratio / np.e)
        project_rows(state, scores, replace(self.free, masses=None), scale * duals, scale)
        is_held = state > 0
        state[is_held] = 0.0
        support.write(state, shares)
        marked |= is_held
        marked[self.free.weights_among(len(state)) == 0] = False
        return marked

    def _descend(
        self, active: ActiveSet, shares: NDArray, scores: NDArray, duals: NDArray
    ) -> tuple[NDArray, bool]:
        """Descend on the listed `shares` in place, on the rows that still move.

        The well is concave, so any stride below 2 descends. Longer ones cross the flat stretches
        that appear near λ = 1. Only a sweep of all rows ends the descent.
        """
        stride = safe_stride = self._safe_stride
        everything = _Rows.of(active, np.arange(len(shares)), self.free, shares)
        part = everything
        for sweep in range(_MAX_SWEEPS):
            old, targets = shares[part.entries], scores[part.entries]
            slopes = self._slopes(part.active, old, targets)
            points = old + stride * slopes
            new, scaled = project_listed(part.active, points, part.free, stride * duals)
            trial_duals, tried = scaled / stride, stride
            moves = np.abs(new - old)
            if sweep >= _PLAIN_SWEEPS and moves.max() > self.tolerance:
                flow = part.weigh(new - old)
                bend = flow @ (slopes - self._slopes(part.active, new, targets))
                bend /= flow @ (new - old)
                stride = min(max(1 / max(bend, 1 / _MAX_STRIDE), safe_stride), 8 * tried)
                if tried > safe_stride and (
                    tried * bend > 1.9 or self._rises(part, old, new, targets, trial_duals)
                ):
                    stride = max(min(stride, tried / 2), safe_stride)
                    continue
            shares[part.entries], duals = new, trial_duals
            if moves.max() > self.tolerance:
                part = part.moving(moves > self.tolerance / 8, shares)
            elif part is everything:
                return duals, True
            else:
                part, stride = everything, safe_stride
        return duals, False

    def _slopes(self, active: ActiveSet, shares: NDArray, targets: NDArray) -> NDArray:
        return self.step_ratio * self.well.force(active, shares) + targets - shares

    def _rises(
        self, part: "_Rows", old: NDArray, new: NDArray, targets: NDArray, duals: NDArray
    ) -> bool:
        active, weights = part.active, part.free.weights
        climbs = self.well.height(active, new) - self.well.height(active, old)
        rise = self.step_ratio * (weights @ climbs)
        rise += part.weigh(new - old) @ ((new + old) / 2 - targets + duals[active.classes])
        return bool(rise > 1e-14 * weights.sum())


@dataclass(frozen=True)
class _Rows:
    """Some listed rows, and where their entries lie among all listed ones."""

    active: ActiveSet
    entries: NDArray
    free: FreeRows

    @classmethod
    def of(cls, active: ActiveSet, entries: NDArray, free: FreeRows, shares: NDArray) -> "_Rows":
        """Unless the masses are free, bind the rows to those that they hold now."""
        part = cls(active, entries, free)
        if free.masses is None:
            return part
        held = np.bincount(active.classes, part.weigh(shares[entries]), active.n_classes)
        return replace(part, free=replace(free, masses=held))

    def weigh(self, values: NDArray) -> NDArray:
        """Multiply the value of each entry by its row's weight."""
        return values * self.free.weights.repeat(self.active.lengths)

    def moving(self, has_moved: NDArray, shares: NDArray) -> "_Rows":
        """Keep the rows in which an entry has moved."""
        kept = self.active.reduce(np.logical_or, has_moved)
        if kept.all():
            return self
        active, entries = self.active.select(kept)
        return self.of(active, self.entries[entries], self.free.select(kept), shares)
