"""Pose the learners' task on the coarse level: its seeds, its features, and who is reached."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.base import Backend, Rows
from skmbo._constants import N_CENTRES, N_SAMPLED
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners.features import Features
from skmbo._learners.task import Origins, Seeds, Task, UserModel, bounded
from skmbo._messages import warn
from skmbo._model.alignment import Alignment
from skmbo._model.levels import FineFeatures, Levels
from skmbo._model.origins import apartness, find_origins
from skmbo._model.other_class import guess_seeds
from skmbo._model.outside import gather_scores, guess_from_scores
from skmbo._model.scheme import SchemeSettings
from skmbo._model.shares import scale_into
from skmbo.graph._edges import components, interpolation_weights
from skmbo.graph._neighbors import scatter
from skmbo.graph._sample_graph import SampleGraph

_MAX_PAIRS = 2e9  # of unreached and reached vertices to compare


def pose_task(
    levels: Levels,
    given: Seeds,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
) -> tuple[Task, FineFeatures | None, Prior]:
    """Gather what the learners need. Unlabelled classes get seeds, and `other_class` a limit."""
    graph, seeds = levels.coarse.graph, given
    guessed = (given.totals == 0) & (np.arange(given.n_classes) != labels.other)
    if (outside := gather_scores(levels, labels, component := components(graph.edges))) is not None:
        seeds = guess_from_scores(outside.smoothed, seeds, guessed)

    points = centres = _points_for_learners(levels.fine, scheme, backend)
    if points is not None and not levels.are_one:
        centres = _few_rows(points, levels.coarse.centres, backend)
    origins, alignment = find_origins(graph, labels), None
    if origins is not None and points is not None and centres is not None:
        terms = origins, seeds, scheme.degree_exponent, backend
        alignment = Alignment.of(levels, centres, points, *terms)
    if origins is not None and alignment is None and not origins.are_told:
        origins = None
    if labels.other is not None:
        near, are_strangers = _levels_for_guesses(levels, origins, alignment, seeds, backend)
        shares = levels.centre_shares(seeds.vertices)
        seeds, prior = guess_seeds(near, shares, seeds, labels.other, prior, are_strangers)

    counts = seeds.totals if prior.trusts_counts else np.ones(seeds.n_classes)
    expected = scale_into(counts / counts.sum(), *prior.bounds(seeds.n_classes))
    user = _user_model(levels.fine, labels, scheme.estimator)

    def task_on(own: Levels, centres: Any, points: Any, component: NDArray) -> tuple[Task, Any]:
        graph, features, smoothed, fine = own.coarse.graph, None, None, None
        if centres is not None:
            features = Features.of(centres, bounded(graph.sizes), seeds.vertices, seeds.classes)
        if features is not None:
            smoothed, fine = own.smooth(features, points)
        reached = seeds.reach(component)
        nearest = _nearest_reached(graph, reached, backend)
        terms = features, smoothed, expected, reached, nearest, own.blur, levels.coarse.centres
        diffusion = own.coarse_diffusion
        return Task(graph, diffusion, seeds, *terms, guessed, outside, user, origins), fine

    task, fine = task_on(levels, centres, points, component)
    if origins is not None and alignment is not None and fine is not None:
        moved, near = alignment.centres, alignment.levels
        aligned, _ = task_on(near, moved, moved, components(near.fine.edges))
        if aligned.features is not None:
            origins = origins._replace(
                still_apart=apartness(near.fine, labels.labeled),
                effect_size=alignment.size,
                mislead=labels.other is not None,
            )
            task = replace(task, origins=origins, aligned=aligned)
            fine = fine._replace(aligned=alignment.fine_points)
    return task, fine, prior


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
    task, *_ = pose_task(levels, given, labels, prior, scheme, backend)
    return levels.coarse_alone(task.smoothed)


def _levels_for_guesses(
    levels: Levels,
    origins: Origins | None,
    alignment: Alignment | None,
    seeds: Seeds,
    backend: Backend,
) -> tuple[Levels, bool]:
    """Return where `other_class` is looked for, and whether the seeds were linked to strangers."""
    if origins is None or alignment is None:
        return levels, False
    if origins.strangers == 0 or levels.fine.is_network:
        return alignment.levels, False
    return alignment.linked_across(seeds, backend), True


def _user_model(graph: SampleGraph, labels: Labels, estimator: Any) -> UserModel | None:
    """Leave the estimator out until two classes have labels."""
    if estimator is None:
        return None
    if graph.points is None or graph.points.stride > 1:
        raise ValueError(
            "estimator needs the features of all rows, and this model has only a graph. To give "
            "edges and features together, pass the edges to fit as adjacency."
        )
    return UserModel(estimator, graph, labels) if np.count_nonzero(labels.counts) > 1 else None


def _points_for_learners(
    graph: SampleGraph, scheme: SchemeSettings, backend: Backend
) -> Rows | None:
    is_suited = graph.is_network or graph.settings.suits_features
    if not (is_suited if scheme.feature_weight is None else scheme.feature_weight > 0):
        return None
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
