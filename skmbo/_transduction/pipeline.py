"""Label the vertices of a graph: masses, scheme, probabilities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.progress import Session
from skmbo._transduction.masses import estimate_shares, heed_counts, raise_to
from skmbo._transduction.probabilities import class_probabilities
from skmbo._transduction.schedule import SchemeSettings
from skmbo._transduction.seeded_graph import Task
from skmbo.dynamics._scheme import Problem, run

_STEP_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Transduction:
    """The outcome by vertex. `raised` marks the classes whose prior was below their labels."""

    state: NDArray
    probabilities: NDArray
    shares: NDArray
    raised: NDArray
    counts_moved_shares: bool
    taus: NDArray
    energies: NDArray
    stop_reason: str


def transduce(
    task: Task, prior: NDArray | str, settings: SchemeSettings, session: Session
) -> Transduction:
    """Run the scheme under the shares `prior`, or those that "auto" or "graph" estimates."""
    shares, raised, counts_moved_shares = None, np.zeros(task.potential.shape[1], bool), False
    with session.stage("masses"):
        if settings.conserve_mass and isinstance(prior, str):
            counts = task.seeds.counts.sum(axis=0) if prior == "auto" else np.ones(len(raised))
            estimate = estimate_shares(task, counts)
            heeded = heed_counts(estimate, counts)
            shares, counts_moved_shares = (
                raise_to(heeded, task.pinned_shares),
                heeded is not estimate,
            )
        elif settings.conserve_mass and not isinstance(prior, str):
            shares, raised = raise_to(prior, task.pinned_shares), prior < task.pinned_shares - 1e-9

    with session.stage("scheme", unit="step") as advance:
        problem = Problem(
            task.diffusion,
            settings.well,
            settings.step_ratio,
            masses=None if shares is None else shares * task.weights.sum(),
            pinned=task.pinned,
            pull=settings.fidelity * task.potential,
            step_tolerance=_STEP_TOLERANCE,
        )
        stages = settings.stages(task.decay_rate)
        result = run(problem, task.start(problem), stages, settings.tol, settings.max_iter, advance)
        state = result.last.state

    with session.stage("probabilities"):
        probabilities = class_probabilities(task, state)

    return Transduction(
        state,
        probabilities,
        task.weights @ state / task.weights.sum() if shares is None else shares,
        raised,
        counts_moved_shares,
        result.taus,
        result.energies,
        result.stop_reason,
    )
