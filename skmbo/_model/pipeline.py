"""The labelling from top to bottom: learners, stacking, class shares, and the scheme.

docs/method.md tells the same in formulas.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import by_blocks, side_by_side
from skmbo._backends.base import Backend, Rows
from skmbo._constants import N_CENTRES, N_SAMPLED, SHORT_TIME
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners import run_learners
from skmbo._learners.features import Features, effective_number
from skmbo._learners.task import Seeds, Task, bounded
from skmbo._messages import warn
from skmbo._model.levels import FineFeatures, Levels, with_rows
from skmbo._model.other_class import NoveltyThreshold, guess_seeds
from skmbo._model.predictor import Predictor, SplitLogits, Tables, make_fields, state_of
from skmbo._model.scheme import SchemeSettings, Start, leaders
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
from skmbo.graph._edges import components, interpolation_weights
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
    levels: Levels,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
    fitted: Coefficients | None = None,
) -> Transduction:
    """Label every vertex of the graph. An ablation passes other `fitted` coefficients."""
    graph, centres = levels.fine, levels.coarse.centres
    fitted, given = fitted or fitted_coefficients(), Seeds.gather(labels, levels.coarse.graph)
    with backend.stage("learners"):
        task, fine_features, prior = pose_task(levels, given, labels.other, prior, scheme, backend)
        learned = run_learners(task, fitted["learners"])

    with backend.stage("stacking"):
        names, evidence, seeds = list(learned), Evidence.gather(task, learned), task.seeds
        stacked = stack(names, evidence, fitted, scheme.feature_weight, scheme.pin_labels)
        logits = stacked.logits(each.scores for each in learned.values())
        split = SplitLogits.of(levels, task, fine_features, list(learned.values()), stacked)
        fine_logits = split.of_rows.map(partial(np.add, dtype=float), split.of_graph)
        fine_logits = with_rows(fine_logits, centres[seeds.vertices], logits[seeds.vertices]).keep()
        feature_weight = round(
            float(stacked.weights @ uses_features(names) / stacked.weights.sum()), 12
        )
        left_out_scores = [each.scores[seeds.vertices] for each in learned.values()]
        del learned, evidence, fine_features  # to make room for the next steps

    with backend.stage("shares"):
        unlabeled = task.graph.sizes_of(~labels.labeled)
        estimate, shift = _estimate(task, logits, unlabeled, stacked, prior, fitted)
        pinned = slice(None if scheme.pin_labels else 0)
        reached, weights = (
            task.reached[levels.coarse.aggregates],
            levels.fine_diffusion.vertex_weights,
        )
        mass_shares = weights * reached / (weights @ reached)
        pins = Pins.of(centres[given.vertices[pinned]], given.state[pinned], mass_shares)
        calibration, for_new_rows, bounds = apply_prior(
            prior, estimate, fine_logits, mass_shares, pins
        )

        answer = partial(_probabilities, calibration, for_new_rows.shares)
        strength, at_centres = scheme.strength(feature_weight), answer(logits, task.known)
        decisions, believed = calibration.decisions(at_centres), given.state
        pull = strength * decisions
        if not scheme.pin_labels:
            believed = weigh_labels(given.counts, logits[given.vertices], stacked)
            believed[~given.can_hide] = given.state[~given.can_hide]  # nothing can confirm those
            decisions[given.vertices] = calibration.decisions(believed)
            pull = strength * decisions
            # The seeds take one free step first, or the masses would keep room for wrong labels.
            stepped = task.diffusion.heat(leaders(decisions), SHORT_TIME) + pull
            decisions[given.vertices] = stepped[given.vertices]
        _show_labels(at_centres, given, believed, unlabeled, fitted)
        probabilities, fine_decisions, fine_pull = map(Rows.of, (at_centres, decisions, pull))
        if not levels.are_one:
            known = task.known[levels.coarse.aggregates]
            probabilities = fine_logits.apply(partial(by_blocks, answer), backend, known).keep()
            fine_decisions = probabilities.apply(partial(by_blocks, calibration.decisions), backend)
            fine_pull = fine_decisions.map(partial(np.multiply, strength, order="C"))
            probabilities, fine_decisions, fine_pull = (
                with_rows(rows, centres[given.vertices], values[given.vertices]).keep()
                for rows, values in [
                    (probabilities, at_centres),
                    (fine_decisions, decisions),
                    (fine_pull, pull),
                ]
            )
        del fine_logits

    with backend.stage("scheme", unit="step") as stage:
        coarse_pins = pins._replace(mask=pins.mask[centres])
        coarse = Start(
            task.diffusion, task.reached, coarse_pins, bounds, Rows.of(decisions), Rows.of(pull)
        )
        fine = Start(levels.fine_diffusion, reached, pins, bounds, fine_decisions, fine_pull)
        result = scheme.run(levels, coarse, fine, seeds.long_time(task.n_vertices), stage.on_done)
        diffused = result.scores.map(partial(_without_pull, scheme.step_ratio), fine_pull)
        del coarse, fine, fine_decisions, fine_pull

    with backend.stage("new rows"):
        # A cluster's client holds the answers in single precision.
        dtype = np.float32 if graph.is_on_cluster else np.float64
        answers = probabilities.map(partial(side_by_side, dtype=dtype), result.state).gather()
        masses, state = result.state.sum(_weighted_sum, mass_shares), state_of(answers)
        other, novelty = labels.other, None
        if other is not None:
            winners = state.argmax(axis=1)
            novelty = NoveltyThreshold.fit(graph, winners, other, backend)
            by_labels = given.reach(components(task.graph.edges))[levels.coarse.aggregates]
            reached = by_labels | (reached & (winners == other))
        predictor = Predictor(split.model, for_new_rows, scheme.step_ratio * strength, novelty)
        held = (weights, state) if scheme.conserve_mass else None
        fields = make_fields(graph, predictor, split, diffused, held, backend)
    return Transduction(
        (answers, fields),
        predictor,
        reached,
        masses,
        pins.shares,
        shift,
        feature_weight,
        Seeds(centres[seeds.vertices], seeds.counts),
        logits[seeds.vertices],
        left_out_scores,
        result.taus,
        result.energies,
        result.stop_reason,
    )


def levels_for_folds(
    graph: SampleGraph, labels: Labels, prior: Prior, scheme: SchemeSettings, backend: Backend
) -> Levels:
    """Return levels on which some of these labels can be hidden, and the rest fitted many times.

    The seeds are all centres, so the coarse level will do. Only given shares are of all rows.
    """
    levels = Levels.of(graph, labels, scheme.degree_exponent, backend)
    if levels.are_one or prior.shares is not None or prior.ranges is not None:
        return levels
    given = Seeds.gather(labels, levels.coarse.graph)
    return levels.coarse_alone(
        pose_task(levels, given, labels.other, prior, scheme, backend)[0].smoothed
    )


def pose_task(
    levels: Levels,
    given: Seeds,
    other: int | None,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
) -> tuple[Task, FineFeatures | None, Prior]:
    """Gather what the learners need. An `other` class gets seeds, and a limit in the prior."""
    graph, diffusion = levels.coarse.graph, levels.coarse_diffusion
    seeds, component = given, components(graph.edges)
    if other is not None:
        seeds, prior = guess_seeds(graph, diffusion, given, given.reach(component), other, prior)

    features = smoothed = fine = None
    is_suited = graph.is_network or graph.settings.suits_features
    is_wanted = is_suited if scheme.feature_weight is None else scheme.feature_weight > 0
    if is_wanted and (points := _points_for_learners(levels.fine, backend)) is not None:
        centres = points if levels.are_one else _few_rows(points, levels.coarse.centres, backend)
        features = Features.of(centres, bounded(graph.sizes), seeds.vertices, seeds.classes)
        if features is not None:
            smoothed, fine = levels.smooth(features, points)

    counts = seeds.totals if prior.trusts_counts else np.ones(seeds.n_classes)
    expected = scale_into(counts / counts.sum(), *prior.bounds(seeds.n_classes))
    reached = seeds.reach(component)
    nearest = _nearest_reached(graph, reached, backend)
    return (
        Task(graph, diffusion, seeds, features, smoothed, expected, reached, nearest),
        fine,
        prior,
    )


def _points_for_learners(graph: SampleGraph, backend: Backend) -> Rows | None:
    if graph.points is not None and graph.points.stride > 1:
        warn(
            "This model was saved with the features of only some of its rows, so it relabels "
            "by the graph alone. Call fit to use the features too, or set feature_weight=0."
        )
        return None
    return None if graph.points is None else graph.points.rows.for_passes(backend)


def _few_rows(points: Rows, vertices: NDArray, backend: Backend) -> Rows:
    """Bring the rows into memory, unless the labels make them many."""
    is_few = points.in_memory or len(vertices) <= N_CENTRES + N_SAMPLED
    return backend.split(points.take(vertices)) if is_few else points.select(vertices)


def _probabilities(
    calibration: Calibration, for_unknown: NDArray, logits: NDArray, known: NDArray
) -> NDArray:
    probabilities = calibration.probabilities(np.asfortranarray(logits))
    probabilities[~known] = for_unknown
    return probabilities


def _without_pull(step_ratio: float, scores: NDArray, pull: NDArray) -> NDArray:
    return np.subtract(scores, step_ratio * pull, out=np.empty(scores.shape, np.float32))


def _weighted_sum(state: NDArray, weights: NDArray) -> NDArray:
    return weights @ state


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
