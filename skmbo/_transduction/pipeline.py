"""The labelling, from top to bottom. docs/method.md tells the same in words."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import NDArray

from skmbo._constants import FITTED, Constants
from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._runtime.progress import Runtime
from skmbo._transduction.masses import Masses, decide_masses, leave_free
from skmbo._transduction.potential import label_potential
from skmbo._transduction.probabilities import class_probabilities
from skmbo._transduction.schedule import SchemeSettings
from skmbo._transduction.seeded_graph import SeededGraph, plant_seeds
from skmbo._transduction.start import smooth_start
from skmbo._transduction.unreached import extend_to_unreached
from skmbo.dynamics._scheme import Problem, run
from skmbo.graph._sample_graph import SampleGraph


@dataclass(frozen=True)
class Method:
    """The steps of the labelling and their constants. An ablation passes others."""

    potential: Callable[[SeededGraph, Constants], NDArray] = label_potential
    masses: Callable[[SeededGraph, NDArray, Prior, Constants], Masses] = decide_masses
    start: Callable[[SeededGraph, NDArray, Problem, Constants], NDArray] = smooth_start
    probabilities: Callable[[SeededGraph, NDArray, NDArray, Constants], NDArray] = (
        class_probabilities
    )
    constants: Constants = FITTED


DEFAULT_METHOD = Method()


@dataclass(frozen=True)
class Transduction:
    """The outcome of the labelling.

    Attributes
    ----------
    state, probabilities : ndarray of shape (n_vertices, n_classes)
        The scheme's last state, and the class probabilities.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a label.
    shares : ndarray of shape (n_classes,)
        What each class holds of those vertices' mass.
    masses : Masses
        What the scheme was told to hold, and why.
    taus, energies : ndarray of shape (n_steps,)
        The length of each step, and the energy before it.
    stop_reason : {"tol", "max_iter"}
        Why the last stage ended.
    """

    state: NDArray
    probabilities: NDArray
    reached: NDArray
    shares: NDArray
    masses: Masses
    taus: NDArray
    energies: NDArray
    stop_reason: str


def transduce(
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    runtime: Runtime,
    method: Method = DEFAULT_METHOD,
) -> Transduction:
    """Label every vertex of the graph."""
    constants = method.constants
    with runtime.stage("potential"):
        seeded = plant_seeds(graph, labels, scheme.degree_exponent, runtime.pool)
        potential = method.potential(seeded, constants)

    with runtime.stage("masses"):
        if scheme.conserve_mass:
            masses = method.masses(seeded, potential, prior, constants)
        else:
            masses = leave_free(prior)

    with runtime.stage("scheme", unit="step") as advance:
        problem = scheme.problem(seeded, potential, masses.shares)
        start = method.start(seeded, potential, problem, constants)
        stages = scheme.stages(seeded.decay_rate(constants), constants)
        result = run(problem, start, stages, scheme.tol, scheme.max_iter, advance)
        state = result.last.state

    with runtime.stage("probabilities"):
        probabilities = method.probabilities(seeded, potential, state, constants)

    shares = seeded.shares_of(state) if masses.shares is None else masses.shares
    state, probabilities = extend_to_unreached(
        graph, seeded.reached, state, probabilities, shares, runtime.pool
    )
    return Transduction(
        state,
        probabilities,
        seeded.reached,
        shares,
        masses,
        result.taus,
        result.energies,
        result.stop_reason,
    )
