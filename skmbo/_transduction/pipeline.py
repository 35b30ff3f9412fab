"""The labelling, from top to bottom. docs/method.md tells the same in words."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from skmbo._constants import FITTED, Constants
from skmbo._feature_models.combined import FeatureModel
from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._runtime.progress import Runtime
from skmbo._runtime.threads import Pool
from skmbo._transduction.blend import Blend
from skmbo._transduction.doubt import label_pull, reconsider
from skmbo._transduction.feature_scores import Features
from skmbo._transduction.forecast import Forecast, make_forecast
from skmbo._transduction.lessons import learn_beside_edges, learn_beside_neighbors
from skmbo._transduction.masses import Masses, decide_masses, leave_free
from skmbo._transduction.other import explained, guess_other
from skmbo._transduction.potential import Potential, label_potential
from skmbo._transduction.prediction import Tilts, find_outskirts
from skmbo._transduction.scatter import measure_scatter
from skmbo._transduction.schedule import SchemeSettings
from skmbo._transduction.seeded_graph import SeededGraph, plant_seeds
from skmbo._transduction.seeds import Seeds, bounded
from skmbo._transduction.start import smooth_start
from skmbo._transduction.trials import Trials
from skmbo._transduction.unreached import place_unreached
from skmbo._transduction.witnesses import Witnesses
from skmbo.dynamics._scheme import Problem, run
from skmbo.graph._index.outskirts import Outskirts
from skmbo.graph._sample_graph import SampleGraph


@dataclass(frozen=True)
class Method:
    """The steps of the labelling and their constants. An ablation passes others."""

    potential: Callable[[SeededGraph, Constants], Potential] = label_potential
    masses: Callable[[Blend, Trials, Witnesses, Prior, Constants], Masses] = decide_masses
    start: Callable[[SeededGraph, NDArray, Problem, Constants], NDArray] = smooth_start
    forecast: Callable[..., Forecast] = make_forecast
    constants: Constants = FITTED


DEFAULT_METHOD = Method()


@dataclass(frozen=True)
class Transduction:
    """The outcome of the labelling.

    Attributes
    ----------
    state, probabilities : ndarray of shape (n_vertices, n_classes)
        The scheme's last state, and the class probabilities before the tilt.
    tilts : Tilts
        What calibrates the probabilities.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a label, or that `other_class` took.
    shares : ndarray of shape (n_classes,)
        What each class holds of those vertices' mass.
    masses : Masses
        What the scheme was told to hold, and why.
    feature_weight : float
        The part that the feature models had in the potential.
    feature_model : FeatureModel or None
        For new rows. None if the graph alone decided.
    outskirts : Outskirts or None
        For new rows. None without an `other_class`, or without distances.
    taus, energies : ndarray of shape (n_steps,)
        The length of each step, and the energy before it.
    stop_reason : {"tol", "max_iter"}
        Why the last stage ended.
    scatter : ndarray of shape (n_classes,)
        The evidence that each class is no class, but a marker of unlabelled rows.
    """

    state: NDArray
    probabilities: NDArray
    tilts: Tilts
    reached: NDArray
    shares: NDArray
    masses: Masses
    feature_weight: float
    feature_model: FeatureModel | None
    outskirts: Outskirts | None
    taus: NDArray
    energies: NDArray
    stop_reason: str
    scatter: NDArray


def transduce(
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    runtime: Runtime,
    method: Method = DEFAULT_METHOD,
) -> Transduction:
    """Label every vertex of the graph."""
    constants, pool = method.constants, runtime.pool
    with runtime.stage("potential"):
        seeds, exponent = Seeds.gather(labels, graph), scheme.degree_exponent
        if labels.other is not None:
            seeds, prior = guess_other(graph, seeds, labels.other, prior, exponent, pool, constants)
        seeded = plant_seeds(graph, seeds, exponent, pool, scheme.pin_labels)
        trials = Trials(seeded, method.potential(seeded, constants), prior, constants)

    with runtime.stage("features"):
        echoes = seeded.idle_pool.start(trials.potential.held_out)
        blend = _join_features(graph, trials, scheme, pool, method)
        held_out_by_graph = echoes()
        held_out = blend.held_out(held_out_by_graph)
        witnesses = Witnesses.hear(seeded, blend.soft_potential, held_out, constants)
        scatter = measure_scatter(held_out, held_out_by_graph, seeded.seeds)
        del echoes, held_out_by_graph  # here and below, to make room for the next step

    if not scheme.pin_labels:
        with runtime.stage("labels"):
            # Each label has now had a say in its neighbours', and can no longer be hidden. So the
            # witnesses of the first blend serve for the second too.
            seeded = reconsider(seeded, witnesses.held_out, witnesses.calibration, constants)
            del blend, trials
            trials = Trials(seeded, method.potential(seeded, constants), prior, constants)
            blend = _pull_labels(_join_features(graph, trials, scheme, pool, method), trials)

    with runtime.stage("masses"):
        if scheme.conserve_mass:
            masses = method.masses(blend, trials, witnesses, prior, constants)
        else:
            masses = leave_free(prior)
        del trials

    with runtime.stage("scheme", unit="step") as advance:
        state, taus, energies, stop_reason = _run(seeded, blend, masses, scheme, method, advance)

    with runtime.stage("probabilities"):
        is_unlabeled = graph.sizes_of(~labels.labeled)[seeded.reached] > 0
        forecast = method.forecast(seeded, blend, witnesses, masses, state, is_unlabeled, constants)

    shares = forecast.shares
    state, probabilities = seeded.pad(state, shares), seeded.pad(forecast.probabilities, shares)
    if not seeded.reached.all():
        placed, leaders, guesses = place_unreached(
            graph.index, seeded.reached, probabilities, forecast, blend.feature_weight, pool
        )
        state[placed], probabilities[placed] = leaders, guesses
    return Transduction(
        state,
        probabilities,
        forecast.tilts,
        explained(graph, seeded, state, labels.other),
        shares,
        masses,
        blend.feature_weight,
        forecast.feature_model,
        find_outskirts(graph.index, state, labels.other, pool),
        taus,
        energies,
        stop_reason,
        scatter,
    )


def _join_features(
    graph: SampleGraph,
    trials: Trials,
    scheme: SchemeSettings,
    pool: Pool,
    method: Method,
) -> Blend:
    """Blend the potential with the feature models, if they are wanted and can be had."""
    seeded, weight, constants = trials.seeded, scheme.feature_weight, method.constants
    is_suited = graph.index.is_network or graph.index.settings.suits_features
    is_wanted = is_suited if weight is None else weight > 0
    points = graph.index.features(pool) if is_wanted else None
    seeds = seeded.seeds.within(seeded.reached)
    labeled, sizes = seeds.select(~seeds.is_guess), bounded(graph.sizes)  # guesses may lie far out
    features = None if points is None else Features.place(points, sizes, labeled, pool, constants)
    if features is None:
        return Blend(trials.potential.scores, trials.potential.scores)
    if graph.index.is_network:
        lessons = learn_beside_edges(features, seeded, graph.edges, method.potential, constants)
    else:
        lessons = learn_beside_neighbors(features, trials)
    return Blend.of(lessons, seeded, weight)


def _run(
    seeded: SeededGraph,
    blend: Blend,
    masses: Masses,
    scheme: SchemeSettings,
    method: Method,
    on_step: Callable[[], object],
) -> tuple[NDArray, NDArray, NDArray, str]:
    """Run the scheme. Return its last state, the steps' lengths and energies, and why it ended."""
    constants = method.constants
    pull = blend.pull(constants)
    problem = scheme.problem(seeded, pull, masses.shares)
    start = method.start(seeded, pull, problem, constants)
    del pull
    stages = scheme.stages(seeded.decay_rate(constants), constants)
    result = run(problem, start, stages, scheme.tol, scheme.max_iter, on_step)
    return result.last.state, result.taus, result.energies, result.stop_reason


def _pull_labels(blend: Blend, trials: Trials) -> Blend:
    """Let the labels that are not pinned draw their own vertices."""
    potential, labeled = blend.potential.copy(), trials.seeded.labeled
    potential[labeled.vertices] = label_pull(labeled, trials.constants)
    return replace(blend, potential=potential)
