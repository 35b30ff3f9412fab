"""Trial steps on the graph alone. They tell which masses suit it, and how cleanly it can be cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._transduction.partition import Partition
from skmbo._transduction.potential import Potential
from skmbo._transduction.schedule import long_epsilon
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.shares import drawn_shares, feasible_bounds, scale_into
from skmbo._transduction.start import rough_start
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._wells import QUADRATIC

_TOLERANCE = 1e-2
_CUT_FLOOR = 1e-3  # keeps the ratio of two clean cuts steady


@dataclass(frozen=True)
class Trial:
    """The outcome of a few steps under one guess of the shares.

    Attributes
    ----------
    weight : float
        How far to believe it. The weights of all trials sum to 1.
    winners : ndarray of shape (n_vertices,)
        The class of each vertex.
    cut : float
        The edge weight between those classes, over chance.
    cleanness : float
        1 where a gap parts them, and nearly 0 for any ordinary cut.
    """

    weight: float
    winners: NDArray
    cut: float
    cleanness: float


@dataclass(frozen=True)
class Trials:
    """The trials of a graph's own potential. They run when they are first needed.

    Shares from sweep cuts or from steps with free masses cost more, and are no more accurate.
    """

    seeded: SeededGraph
    potential: Potential
    prior: Prior
    constants: Constants

    @property
    def counts(self) -> NDArray:
        """Return the labels of each class, or ones if their numbers are not to be trusted."""
        seeds = self.seeded.seeds
        return seeds.totals if self.prior.trusts_counts else np.ones(seeds.n_classes)

    @cached_property
    def support(self) -> float:
        """Say, from 0 to 1, how clearly the fractions cut better than the shares of argmax S."""
        if len(self._guesses) == 1:
            return 0.0
        cuts = [partition.normalized_cut for partition in self._partitions]
        gain = self.constants.cleaner_cut * (cuts[0] + _CUT_FLOOR) / (cuts[1] + _CUT_FLOOR)
        return float(expit(self.constants.cut_sharpness * np.log(gain)))

    @cached_property
    def outcomes(self) -> list[Trial]:
        """Return the trials that count."""
        weights = [1 - self.support, self.support] if self.support else [1.0]
        return list(map(self._judge, weights, self._partitions))

    @cached_property
    def _guesses(self) -> list[NDArray]:
        """Return the shares of argmax S, and the fractions if those differ."""
        drawn = self._allowed(drawn_shares(self.seeded, self.potential.scores))
        fractions = self._allowed(self.counts / self.counts.sum())
        return [drawn] if np.abs(drawn - fractions).sum() < 1e-3 else [drawn, fractions]

    @cached_property
    def _partitions(self) -> list[Partition]:
        return self.seeded.idle_pool.map(self._run, self._guesses)

    def _judge(self, weight: float, partition: Partition) -> Trial:
        cut = partition.cut_over_chance
        return Trial(weight, partition.winners, cut, 1 / (1 + (cut / self.constants.firm_cut) ** 4))

    def _allowed(self, shares: NDArray) -> NDArray:
        return scale_into(shares, *feasible_bounds(self.prior, self.seeded.pinned_shares))

    def _run(self, shares: NDArray) -> Partition:
        """Return each vertex's class after a few long MBO steps under these shares."""
        seeded, constants = self.seeded, self.constants
        problem = Problem(
            seeded.diffusion.loosened(_TOLERANCE),
            QUADRATIC,
            step_ratio=1.0,
            masses=shares * seeded.vertex_weights.sum(),
            pinned=seeded.pinned,
            pull=constants.start_fidelity * self.potential.scores,
        )
        stage = Stage(long_epsilon(seeded.decay_rate(constants), constants), constants.trial_steps)
        start = rough_start(seeded, self.potential.scores, problem, constants)
        state = run(problem, start, [stage], tol=0, max_iter=stage.max_steps).last.state
        return Partition.by(state, seeded)
