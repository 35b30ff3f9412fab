"""The labelling from top to bottom: learners, stacking, class shares, and the scheme.

docs/method.md tells the same in formulas.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import side_by_side
from skmbo._backends.base import Backend
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners import on_graph, run_learners, uses_features
from skmbo._learners.features import effective_number
from skmbo._learners.task import Seeds, Task, long_time
from skmbo._model.beliefs import Decider
from skmbo._model.evidence import TINY, Evidence
from skmbo._model.levels import Levels, with_rows
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.posing import pose_task
from skmbo._model.predictor import Predictor, Tables, state_of, winners_of
from skmbo._model.refinement import SplitLogits, make_fields
from skmbo._model.scheme import SchemeSettings, Start
from skmbo._model.shares import (
    Calibration,
    Pins,
    Shift,
    apply_prior,
    estimate_shares,
    shares_by_batch,
)
from skmbo._model.stacking import (
    Coefficients,
    Stack,
    fitted_coefficients,
    stack,
    weigh_labels,
)


@dataclass(frozen=True)
class Transduction:
    """The outcome of the labelling.

    Attributes
    ----------
    tables, predictor : tuple of ndarray, Predictor
        The answer of each vertex, and all that new rows need.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a label or to scores, or that `other_class` took.
    masses, pinned_shares : ndarray of shape (n_classes,)
        What each class holds of the reached mass: in all, and at its pinned labels.
    shift : Shift
        How far the unlabelled rows seem to have a class mix of their own.
    feature_weight : float
        The part of the stacking weights that the feature learners have, beside the graph.
    learner_weights : dict
        Each learner's part of them all.
    seeds : Seeds
        The labels, and the guesses for classes that have none.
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
    learner_weights: dict[str, float]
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
    graph, centres, aggregates = levels.fine, levels.coarse.centres, levels.coarse.aggregates
    fitted, given = fitted or fitted_coefficients(), Seeds.gather(labels, levels.coarse.graph)
    with backend.stage("learners"):
        task, fine_features, prior = pose_task(levels, given, labels, prior, scheme, backend)
        learned, seeds = run_learners(task, fitted["learners"]), task.seeds

    with backend.stage("stacking"):
        names, evidence = list(learned), Evidence.gather(task, learned)
        stacked = stack(names, evidence, fitted, scheme.feature_weight, scheme.pin_labels)
        logits = stacked.logits(each.scores for each in learned.values())
        split = SplitLogits.of(levels, task, fine_features, learned, stacked)
        parts = stacked.weights / stacked.weights.sum()
        by_features, by_graph = float(parts @ uses_features(names)), float(parts @ on_graph(names))
        left_out_scores = [each.scores[seeds.vertices] for each in learned.values()]
        del learned, evidence, fine_features  # to make room for the next steps

    with backend.stage("shares"):
        unlabeled, reached = task.graph.sizes_of(~labels.labeled), task.informed[aggregates]
        estimate, shift, by_batch = find_shares(task, labels, logits, stacked, prior, fitted)
        left_out = logits[seeds.vertices]
        doubted = None if scheme.pin_labels else _doubted(given, logits, stacked)
        if by_batch is not None and graph.batches is not None:
            logits = logits + task.graph.members(graph.batches) @ by_batch
            split = split.plus(levels, graph.members(graph.batches), by_batch)
        at_seeds = centres[seeds.vertices], logits[seeds.vertices]
        fine_logits = with_rows(split.total(), *at_seeds).keep()
        shares = levels.fine_diffusion.vertex_weights * reached
        shares /= shares.sum()
        pinned = slice(None if scheme.pin_labels else 0)
        pins = Pins.of(centres[given.vertices[pinned]], given.state[pinned], shares)
        calibration, for_new_rows, bounds = apply_prior(prior, estimate, fine_logits, shares, pins)

        decider = Decider(calibration, for_new_rows.shares, scheme.strength(by_graph))
        coarse = decider.at_centres(task, logits, given, doubted, unlabeled, fitted)
        fine = decider.refined(levels, task, fine_logits, given, coarse)
        del fine_logits, shares

    with backend.stage("scheme", unit="step") as stage:
        coarse_pins = pins._replace(mask=pins.mask[centres])
        result = scheme.run(
            levels,
            Start(task.diffusion, task.informed, coarse_pins, bounds, coarse),
            Start(levels.fine_diffusion, reached, pins, bounds, fine),
            long_time(len(seeds.vertices), task.n_vertices),
            stage.on_done,
        )
        weights = levels.fine_diffusion.vertex_weights
        steps = result.taus, result.energies, result.stop_reason
        masses = result.state.sum(_weighted_sum, weights * reached) / (weights @ reached)
        diffused = result.scores.map(partial(_without_pull, scheme.step_ratio), fine.pull)
        dtype = np.float32 if graph.is_on_cluster else np.float64  # that halves the client's memory
        answers = fine.probabilities.map(partial(side_by_side, dtype=dtype), result.state).gather()
        del fine, result

    with backend.stage("new rows"):
        novelty = None
        if (other := labels.other) is not None:
            winners = winners_of(answers)
            novelty = NoveltyThreshold.fit(graph, winners, other, backend)
            reached = task.linked_to(given)[aggregates] | (reached & (winners == other))
        strength = scheme.step_ratio * decider.strength
        predictor = Predictor(split.model, for_new_rows, strength, novelty, split.outside)
        held = (weights, state_of(answers)) if scheme.conserve_mass else None
        fields = make_fields(graph, predictor, split, diffused, held, backend)
    return Transduction(
        (answers, fields) if task.outside is None else (answers, fields, task.outside.own),
        predictor,
        reached,
        masses,
        pins.shares,
        shift,
        round(by_features / (by_features + by_graph), 12),
        dict(zip(names, parts.tolist(), strict=True)),
        Seeds(centres[seeds.vertices], seeds.counts),
        left_out,
        left_out_scores,
        *steps,
    )


def find_shares(
    task: Task, labels: Labels, logits: NDArray, stacked: Stack, prior: Prior, fitted: Coefficients
) -> tuple[Calibration, Shift, NDArray | None]:
    """Estimate the shares, and what each batch adds to the logits, if the user named any.

    Counts of labels that are not to be trusted pass for equal ones.
    """
    totals, rows = task.seeds.totals, unlabeled_weights(task, task.graph.sizes_of(~labels.labeled))
    if not prior.trusts_counts:
        totals = np.full(len(totals), totals.mean())
        stacked = stacked._replace(counts=totals, remoteness=0 * totals)  # hard rows are remote
    estimate, shift = estimate_shares(logits, *rows, stacked, totals, fitted)
    if task.origins is None or not task.origins.are_told:
        return estimate, shift, None
    members, counts = batch_counts(task, labels)
    counts *= prior.trusts_counts
    by_batch, estimate = shares_by_batch(logits, *rows, members, counts, estimate, stacked, fitted)
    return estimate, shift, by_batch


def batch_counts(task: Task, labels: Labels) -> tuple[sp.csr_array, NDArray]:
    """Return the part of each vertex that each batch has, and each batch's labels by class."""
    assert task.origins is not None
    members, given = task.graph.members(task.origins.batches), Seeds.gather(labels, task.graph)
    return members, members[given.vertices].T @ given.counts


def unlabeled_weights(task: Task, unlabeled: NDArray) -> tuple[NDArray, float]:
    """Return the share of the unlabelled rows at each vertex, and their effective number."""
    if not (unlabeled := unlabeled * task.known).any():
        return np.full(task.n_vertices, 1 / task.n_vertices), TINY
    weights = unlabeled / unlabeled.sum()
    return weights, effective_number(weights)


def _doubted(given: Seeds, logits: NDArray, stacked: Stack) -> NDArray:
    """Return the classes of seeds whose labels may be wrong. Nothing can refute a lone label."""
    believed = weigh_labels(given.counts, logits[given.vertices], stacked)
    return np.where(given.can_hide[:, None], believed, given.state)


def _without_pull(step_ratio: float, scores: NDArray, pull: NDArray) -> NDArray:
    return np.subtract(scores, step_ratio * pull, dtype=np.float32)


def _weighted_sum(state: NDArray, weights: NDArray) -> NDArray:
    return weights @ state
