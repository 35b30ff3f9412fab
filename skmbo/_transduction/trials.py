"""Trial steps on the graph alone. They tell which masses suit it, and how cleanly it can be cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._transduction.schedule import long_epsilon
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.shares import drawn_shares, raise_to
from skmbo._transduction.start import rough_start
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._wells import QUADRATIC

_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Trials:
    """The trials of a graph's own potential. Each runs when it is first needed.

    Shares from sweep cuts or from steps with free masses cost more, and are no more accurate.
    """

    seeded: SeededGraph
    potential: NDArray
    prior: Prior
    constants: Constants

    @property
    def counts(self) -> NDArray:
        """Return the labels of each class, or ones if their numbers are not to be trusted."""
        seeds = self.seeded.seeds
        return seeds.counts.sum(axis=0) if self.prior.trusts_counts else np.ones(seeds.n_classes)

    @property
    def fractions(self) -> NDArray:
        """Return the counts as shares."""
        return raise_to(self.counts / self.counts.sum(), self.seeded.pinned_shares)

    @cached_property
    def favor_fractions(self) -> bool:
        """Say whether the fractions cut the graph better than the shares of argmax S do."""
        if np.abs(self._drawn - self.fractions).sum() < 1e-3:
            return False
        bar = self.constants.cleaner_cut * self._normalized_cut(self._by_drawn) - 1e-9
        return self._normalized_cut(self._by_fractions) < bar

    @cached_property
    def winners(self) -> NDArray:
        """Return each vertex's class under the given shares, or else under the better ones."""
        if self.prior.shares is not None:
            return self._run(raise_to(self.prior.shares, self.seeded.pinned_shares))
        return self._by_fractions if self.favor_fractions else self._by_drawn

    @cached_property
    def _drawn(self) -> NDArray:
        return drawn_shares(self.seeded, self.potential)

    @cached_property
    def _by_drawn(self) -> NDArray:
        return self._run(self._drawn)

    @cached_property
    def _by_fractions(self) -> NDArray:
        return self._run(self.fractions)

    def _run(self, shares: NDArray) -> NDArray:
        """Return each vertex's class after a few long MBO steps under these shares."""
        seeded, constants = self.seeded, self.constants
        problem = Problem(
            seeded.diffusion.loosened(_TOLERANCE),
            QUADRATIC,
            step_ratio=1.0,
            masses=shares * seeded.vertex_weights.sum(),
            pinned=seeded.pinned,
            pull=constants.start_fidelity * self.potential,
        )
        stage = Stage(long_epsilon(seeded.decay_rate(constants), constants), constants.trial_steps)
        start = rough_start(seeded, self.potential, problem, constants)
        state = run(problem, start, [stage], tol=0, max_iter=stage.max_steps).last.state
        return state.argmax(axis=1).astype(np.int16)

    def _normalized_cut(self, winners: NDArray) -> float:
        cuts, volumes = self.seeded.cuts_and_volumes(winners)
        return float((cuts / np.where(volumes > 0, volumes, 1)).sum())
