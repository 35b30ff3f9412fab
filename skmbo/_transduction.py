"""Label the vertices of a graph: potential, masses, scheme, probabilities."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._masses import graph_shares, heed_counts, raise_to
from skmbo._potential import Seeds, label_potential
from skmbo._probabilities import class_probabilities, put_first
from skmbo._progress import Session
from skmbo._schedule import SchemeSettings
from skmbo.dynamics._diffusion import Diffusion
from skmbo.dynamics._laplacian import Laplacian
from skmbo.dynamics._scheme import Problem, free_masses, run
from skmbo.dynamics._threshold import threshold

_DIFFUSION_TOLERANCE = 1e-4
_STEP_TOLERANCE = 1e-4
_SINGLE_PRECISION_FROM = 300_000  # entries of the state; below this, double costs little more


@dataclass(frozen=True)
class Transduction:
    """The outcome by vertex. `wanted` are the shares asked for, and `shares` those held."""

    state: NDArray
    probabilities: NDArray
    shares: NDArray
    wanted: NDArray
    counts_moved_shares: bool
    taus: NDArray
    energies: NDArray
    stop_reason: str


def make_diffusion(
    graph: sp.csr_array, sizes: NDArray, exponent: float, n_columns: int, session: Session
) -> Diffusion:
    """Return the operators of a graph whose vertices stand for `sizes` rows each."""
    laplacian = Laplacian._of_merged_vertices(graph, exponent, sizes / np.median(sizes))
    large = len(sizes) * n_columns >= _SINGLE_PRECISION_FROM
    dtype = np.float32 if large else np.float64
    return Diffusion(laplacian, _DIFFUSION_TOLERANCE, dtype, session.pool)


def transduce(
    graph: sp.csr_array,
    sizes: NDArray,
    seeds: Seeds,
    prior: NDArray | None,
    use_counts: bool,
    settings: SchemeSettings,
    session: Session,
) -> Transduction:
    """Run the scheme on a graph that has a label in every component.

    Without a `prior` the shares come from the graph and, if `use_counts`, the label counts.
    """
    with session.stage("potential"):
        n_classes = seeds.counts.shape[1]
        diffusion = make_diffusion(graph, sizes, settings.degree_exponent, n_classes, session)
        weights = diffusion.weights
        potential = label_potential(graph, diffusion, seeds)

    with session.stage("masses"):
        wanted = estimate = prior
        if wanted is None:
            wanted = estimate = graph_shares(potential, weights, seeds.vertices, seeds.state)
            if use_counts:
                wanted = heed_counts(estimate, seeds.counts.sum(axis=0))
        shares = raise_to(wanted, weights[seeds.vertices] @ seeds.state / weights.sum())
        pinned = np.zeros(len(weights), bool)
        pinned[seeds.vertices] = True
        problem = Problem(
            diffusion,
            settings.well,
            settings.step_ratio,
            masses=shares * weights.sum() if settings.conserve_mass else None,
            pinned=pinned,
            pull=settings.fidelity * potential,
            step_tolerance=_STEP_TOLERANCE,
        )
        start = _start(problem, potential, seeds)

    with session.stage("scheme", unit="step") as advance:
        stages = settings.stages(seeds.decay_rate(len(weights)))
        result = run(problem, start, stages, settings.tol, settings.max_iter, advance)
        state = result.last.state

    with session.stage("probabilities"):
        probabilities = class_probabilities(result.last.scores - result.last.prices, potential)
        put_first(probabilities, state.argmax(axis=1))
        probabilities[seeds.vertices] = seeds.state

    outcome = Transduction(
        state,
        probabilities,
        shares,
        wanted,
        counts_moved_shares=wanted is not estimate,
        taus=result.taus,
        energies=result.energies,
        stop_reason=result.stop_reason,
    )
    if settings.conserve_mass:
        return outcome
    held = weights @ state / weights.sum()
    return replace(outcome, shares=held, wanted=held, counts_moved_shares=False)


def _start(problem: Problem, potential: NDArray, seeds: Seeds) -> NDArray:
    """Return the state that follows the potential best, under the masses."""
    state = np.zeros_like(potential)
    state[seeds.vertices] = seeds.state
    free = ~problem.pinned
    if free.any():
        weights, masses = problem.diffusion.weights[free], free_masses(problem, state)
        state[free], _ = threshold(potential[free], weights, masses, state[0] * 0, 1e-12)
    return state
