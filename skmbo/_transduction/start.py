"""The state from which the scheme starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._transduction.schedule import long_epsilon
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo.dynamics._scheme import Problem, free_masses
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.threshold import threshold

_threshold = partial(threshold, resolution=1e-12)


def smooth_start(
    seeded: SeededGraph, potential: NDArray, problem: Problem, constants: Constants
) -> NDArray:
    """Smooth the potential while it is still soft: a threshold would freeze its noise."""
    if problem.masses is None:  # nothing would keep a small class from being smoothed away
        return rough_start(seeded, potential, problem, constants)
    scores = seeded.diffusion.heat(
        _place(seeded, constants.start_scale * potential, problem, project),
        long_epsilon(seeded.decay_rate(constants), constants),
    )
    scores += constants.start_fidelity * potential
    return _place(seeded, scores, problem, _threshold)


def rough_start(
    seeded: SeededGraph, potential: NDArray, problem: Problem, constants: Constants
) -> NDArray:
    """Return the state that follows the potential best, under the problem's masses."""
    return _place(seeded, potential.astype(float), problem, _threshold)


def _place(
    seeded: SeededGraph, scores: NDArray, problem: Problem, solve: Callable[..., Any]
) -> NDArray:
    """Turn the scores into a state, in place: set the pins, and let `solve` place the others."""
    scores[seeded.pins.vertices] = seeded.pins.state
    free = np.flatnonzero(~problem.pinned)
    if len(free):
        masses, prices = free_masses(problem, scores), np.zeros(scores.shape[1])
        weights = seeded.vertex_weights[free]
        scores[free], _ = solve(
            scores.take(free, axis=0), weights, masses, prices, pool=seeded.pool
        )
    return scores
