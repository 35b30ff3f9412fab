"""The labelling from top to bottom: learners, stacking, class shares, and the scheme.

docs/method.md tells the same in formulas.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.base import Backend, Rows
from skmbo._constants import SHORT_TIME
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners import run_learners
from skmbo._learners.features import Features, effective_number
from skmbo._learners.task import Seeds, Task, bounded, components, make_diffusion
from skmbo._messages import warn
from skmbo._model.other_class import NoveltyThreshold, guess_seeds
from skmbo._model.predictor import Predictor, SplitLogits, Tables, make_fields
from skmbo._model.scheme import SchemeSettings, leaders
from skmbo._model.shares import (
    Calibration,
    Pins,
    Shift,
    apply_prior,
    estimate_shares,
    scale_into,
    with_labels,
)
from skmbo._model.stacking import (
    TINY,
    Coefficients,
    Evidence,
    Stack,
    fitted_coefficients,
    stack,
    uses_features,
    weigh_labels,
)
from skmbo.graph._edges import interpolation_weights
from skmbo.graph._neighbors import scatter
from skmbo.graph._sample_graph import SampleGraph

_MAX_PAIRS = 2e9  # of unreached and reached vertices to compare


@dataclass(frozen=True)
class Transduction:
    """The outcome of the labelling.

    Attributes
    ----------
    tables, predictor : tuple of ndarray, Predictor
        The answer of each vertex, and all that new rows need.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a label, or that `other_class` took.
    masses, pinned_shares : ndarray of shape (n_classes,)
        What each class holds of the reached mass: in all, and at its pinned labels.
    shift : Shift
        How far the unlabelled rows seem to have a class mix of their own.
    feature_weight : float
        The part of the stacking weights that the feature learners have.
    seeds : Seeds
        The labels, and any guesses for `other_class`.
    left_out, left_out_scores : ndarray of shape (n_seeds, n_classes), list of such
        Their leave-one-out logits, and each learner's leave-one-out scores.
    taus, energies : ndarray of shape (n_steps,)
        The length of each step, and the energy before it.
    stop_reason : {"tol", "max_iter"}
        Why the last stage ended.
    """

    tables: Tables
    predictor: Predictor
    reached: NDArray
    masses: NDArray
    pinned_shares: NDArray
    shift: Shift
    feature_weight: float
    seeds: Seeds
    left_out: NDArray
    left_out_scores: list[NDArray]
    taus: NDArray
    energies: NDArray
    stop_reason: str


def transduce(
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
    fitted: Coefficients | None = None,
) -> Transduction:
    """Label every vertex of the graph. An ablation passes other `fitted` coefficients."""
    fitted, given = fitted or fitted_coefficients(), Seeds.gather(labels, graph)
    with backend.stage("learners"):
        task, prior = pose_task(graph, given, labels.other, prior, scheme, backend)
        learned = run_learners(task, fitted["learners"])

    with backend.stage("stacking"):
        names, evidence = list(learned), Evidence.gather(task, learned)
        stacked = stack(names, evidence, fitted, scheme.feature_weight, scheme.pin_labels)
        logits = stacked.logits(each.scores for each in learned.values())
        split = SplitLogits.of(task, learned, stacked)
        feature_weight = round(
            float(stacked.weights @ uses_features(names) / stacked.weights.sum()), 12
        )
        left_out_scores = [each.scores[task.seeds.vertices] for each in learned.values()]
        del learned, evidence  # to make room for the next steps

    with backend.stage("shares"):
        unlabeled, pins = graph.sizes_of(~labels.labeled), Pins.of(task, given, scheme.pin_labels)
        estimate, shift = _estimate(task, logits, unlabeled, stacked, prior, fitted)
        calibration, for_new_rows, bounds = apply_prior(
            prior, estimate, logits, task.mass_shares, pins
        )
        probabilities = calibration.probabilities(logits)
        probabilities[~task.known] = for_new_rows.shares
        decisions, strength = calibration.decisions(probabilities), scheme.strength(feature_weight)
        pull, believed = strength * decisions, given.state
        if not scheme.pin_labels:
            believed = weigh_labels(given.counts, logits[given.vertices], stacked)
            believed[~given.can_hide] = given.state[~given.can_hide]  # nothing can confirm those
            decisions[given.vertices] = calibration.decisions(believed)
            pull = strength * decisions
            # The seeds take one free step first, or the masses would keep room for wrong labels.
            stepped = task.diffusion.heat(leaders(decisions), SHORT_TIME) + pull
            decisions[given.vertices] = stepped[given.vertices]
        _show_labels(probabilities, given, believed, unlabeled, fitted)
        left_out = logits[task.seeds.vertices]
        del logits

    with backend.stage("scheme", unit="step") as stage:
        result = scheme.run(task, decisions, pull, pins, bounds, stage.on_done)
        diffused = result.last.scores
        diffused -= scheme.step_ratio * pull
        del decisions, pull

    state, other, reached, novelty = result.last.state, labels.other, task.reached, None
    if other is not None:
        winners = state.argmax(axis=1)
        novelty = NoveltyThreshold.fit(graph, winners, other, backend)
        reached = given.reach(components(graph.edges)) | (reached & (winners == other))
    predictor = Predictor(split.model, for_new_rows, scheme.step_ratio * strength, novelty)
    masses = task.diffusion.vertex_weights @ state if scheme.conserve_mass else None
    fields = make_fields(task, predictor, split, diffused, masses)
    return Transduction(
        (np.hstack([np.ascontiguousarray(probabilities), state]), fields),
        predictor,
        reached,
        task.mass_shares @ state,
        pins.shares,
        shift,
        feature_weight,
        task.seeds,
        left_out,
        left_out_scores,
        result.taus,
        result.energies,
        result.stop_reason,
    )


def pose_task(
    graph: SampleGraph,
    given: Seeds,
    other: int | None,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
) -> tuple[Task, Prior]:
    """Gather what the learners need. An `other` class gets seeds, and a limit in the prior."""
    diffusion = make_diffusion(graph, scheme.degree_exponent, given.n_classes, backend)
    seeds, component = given, components(graph.edges)
    if other is not None:
        seeds, prior = guess_seeds(graph, diffusion, given, given.reach(component), other, prior)

    features, is_suited = None, graph.is_network or graph.settings.suits_features
    is_wanted = is_suited if scheme.feature_weight is None else scheme.feature_weight > 0
    if is_wanted and (points := _points_for_learners(graph, backend)) is not None:
        features = Features.of(points, bounded(graph.sizes), seeds.vertices, seeds.classes)

    counts = seeds.totals if prior.trusts_counts else np.ones(seeds.n_classes)
    expected = scale_into(counts / counts.sum(), *prior.bounds(seeds.n_classes))
    reached = seeds.reach(component)
    nearest = _nearest_reached(graph, reached, backend)
    return Task(graph, diffusion, seeds, features, expected, reached, nearest), prior


def _points_for_learners(graph: SampleGraph, backend: Backend) -> Rows | None:
    if graph.points is not None and graph.points.stride > 1:
        warn(
            "This model was saved with the features of only some of its rows, so it relabels "
            "by the graph alone. Call fit to use the features too, or set feature_weight=0."
        )
        return None
    return None if graph.points is None else graph.points.rows.for_passes(backend)


def _nearest_reached(graph: SampleGraph, reached: NDArray, backend: Backend) -> sp.csr_array:
    """Weigh each unreached vertex's nearest reached ones, or the nearest of a sample of those."""
    if graph.points is None or graph.is_network or reached.all():
        return sp.csr_array(graph.edges.shape)
    located = graph.points.located
    lost, sources = located[~reached[located]], located[reached[located]]
    if len(lost) == 0 or len(sources) == 0:
        return sp.csr_array(graph.edges.shape)
    sources = sources[:: 1 + int(len(lost) * len(sources) / _MAX_PAIRS)]
    found = graph.points.nearest(lost, sources, graph.settings.n_neighbors, backend)
    return interpolation_weights(scatter(found, lost, len(reached)), len(reached))


def _estimate(
    task: Task,
    logits: NDArray,
    unlabeled: NDArray,
    stacked: Stack,
    prior: Prior,
    fitted: Coefficients,
) -> tuple[Calibration, Shift]:
    """Estimate the shares. Counts of labels that are not to be trusted pass for equal ones."""
    totals = task.seeds.totals
    if not prior.trusts_counts:
        totals = np.full(len(totals), totals.mean())
        stacked = stacked._replace(counts=totals, remoteness=0 * totals)  # hard rows are remote
    return estimate_shares(logits, *unlabeled_weights(task, unlabeled), stacked, totals, fitted)


def unlabeled_weights(task: Task, unlabeled: NDArray) -> tuple[NDArray, float]:
    """Return the share of the unlabelled rows at each vertex, and their effective number."""
    if not (unlabeled := unlabeled * task.known).any():
        return np.full(task.n_vertices, 1 / task.n_vertices), TINY
    weights = unlabeled / unlabeled.sum()
    return weights, effective_number(weights)


def _show_labels(
    probabilities: NDArray,
    given: Seeds,
    believed: NDArray,
    unlabeled: NDArray,
    fitted: Coefficients,
) -> None:
    """Give the seeds the classes that their labels are `believed` to have.

    A copy of a labelled row may be another case, and of another class. So a seed is less sure if
    it has an unlabelled copy, or as far as such copies are common.
    """
    has_copy = unlabeled[given.vertices] > 0
    counts = believed * given.counts.sum(axis=1, keepdims=True)
    for_copy = with_labels(probabilities[given.vertices], counts, fitted)
    is_copy = np.where(has_copy, 1, has_copy.mean())[:, None]
    probabilities[given.vertices] = believed + is_copy * (for_copy - believed)
