"""A pilot run of MBO under the expected shares, as in PoissonMBO (Calder et al., 2020).

It is as sure far from the labels as near them. Its cut tells the stacking whether those shares
suit the graph.
"""

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import PILOT_FIDELITY, ROUNDS, SHORT_TIME
from skmbo._learners.task import Scores, Task, long_time
from skmbo.dynamics._scheme import Problem, Stage, feasible_state, run
from skmbo.dynamics._wells import QUADRATIC

_TOLERANCE = 1e-2


def learn(task: Task, start: NDArray) -> Scores:
    """Take a few long steps from `start`, and blur the outcome.

    The steps would bring a seed's label back to it from its neighbours. So its leave-one-out
    scores are those of the first state, which has not heard that label.
    """
    diffusion, unreached = task.diffusion.loosened(_TOLERANCE), ~task.reached
    weights, n_classes = diffusion.vertex_weights, task.seeds.n_classes
    masses = task.expected_shares * weights[task.reached].sum()
    masses += weights[unreached].sum() / n_classes
    pull = np.multiply(start, PILOT_FIDELITY, order="C")
    problem = Problem(diffusion, QUADRATIC, 1.0, masses, pinned=unreached, pull=pull)
    state = feasible_state(problem, np.where(unreached[:, None], 1 / n_classes, start)).gather()
    left_out = state[task.seeds.vertices]
    stage = Stage(long_time(len(left_out), task.n_vertices), ROUNDS)
    state = run(problem, state, [stage], tol=0, max_iter=ROUNDS).state.gather()
    return Scores(diffusion.heat(state, SHORT_TIME, out=state), left_out)
