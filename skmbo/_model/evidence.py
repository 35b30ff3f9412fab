"""Measure a task and its learners' scores, for the stacking."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import N_SAMPLED, RIDGE
from skmbo._learners import Learned, on_graph
from skmbo._learners.features import effective_number, even_sample
from skmbo._learners.task import Task

Statistics = dict[str, Any]

TINY = 1e-12
OF_BATCHES = "apart", "still apart", "strangers", "untold", "offsets"


class Evidence(NamedTuple):
    """All that the stacking knows of a task.

    Attributes
    ----------
    left_out : ndarray of shape (n_learners, n_seeds, n_classes)
        The leave-one-out scores of the seeds, or of a sample of them.
    labels : ndarray of shape (n_seeds, n_classes)
        Their labels. They are 0 at a seed that cannot be left out, or that was guessed.
    lone_labels : ndarray of shape (n_seeds, n_classes)
        Those of the seeds that cannot be left out. They can still test `prior_proba`.
    totals : ndarray of shape (n_classes,)
        All labels of each class, or its guesses.
    guessed : ndarray of shape (n_classes,)
        1 for a class that has only guesses, and else 0.
    overlaps : ndarray of shape (n_learners, n_learners)
        The mean inner products of the learners' scores.
    remoteness : ndarray of shape (n_classes,)
        How far each class's seeds lie from the mean of all rows: see `_describe_features`.
    statistics : dict
        Numbers from 0 to about 1, with an entry for each learner.
    """

    left_out: NDArray
    labels: NDArray
    lone_labels: NDArray
    totals: NDArray
    guessed: NDArray
    overlaps: NDArray
    remoteness: NDArray
    statistics: Statistics

    @classmethod
    def gather(cls, task: Task, learned: dict[str, Learned]) -> Self:
        """Measure the task and the learners' scores."""
        seeds, scores = task.seeds, [each.scores for each in learned.values()]
        sample = even_sample(scores[0][seeds.vertices].max(axis=1), seeds.classes, N_SAMPLED)
        left_out = np.array([each[seeds.vertices[sample]].T for each in scores], float)
        labels = seeds.counts[sample] * seeds.totals / (seeds.counts[sample].sum(axis=0) + TINY)
        labels, can_hide = labels * ~task.guessed, seeds.can_hide[sample, None]
        pool = task.diffusion.pool
        overlaps = sum(pool.map_rows(partial(_inner_products, scores), scores[0].shape))

        off_graph, everywhere = ~np.array(on_graph(list(learned))), np.ones(len(scores))
        statistics = {
            "classes": everywhere / seeds.n_classes,
            "labels": everywhere * seeds.n_classes / seeds.totals.sum(),
            "clumping": everywhere * _clumping(task),
            "cut": np.array(pool.map(partial(_cut, task), scores)),
        }
        statistics |= {name: everywhere * value for name, value in _describe_batches(task).items()}
        described, remoteness = _describe_features(task)
        statistics |= {name: off_graph * value for name, value in described.items()}
        return cls(
            left_out.transpose(0, 2, 1),
            np.asfortranarray(labels * can_hide),
            np.asfortranarray(labels * ~can_hide),
            seeds.totals,
            task.guessed.astype(float),
            np.divide(overlaps, task.n_vertices),
            remoteness,
            statistics,
        )


def _inner_products(scores: list[NDArray], rows: slice) -> NDArray:
    flat = np.array([each[rows].T for each in scores], float).reshape(len(scores), -1)
    return flat @ flat.T


def _cut(task: Task, scores: NDArray) -> float:
    """Return the normalised cut of the scores' labelling: 0 if it cuts no edge, 1 by chance."""
    edges, n_classes = task.graph.edges, scores.shape[1]
    winners = scores.argmax(axis=1).astype(np.int16)
    own = np.repeat(winners, np.diff(edges.indptr))
    is_cut = own != winners.take(edges.indices)
    cuts = np.bincount(own[is_cut], edges.data[is_cut], n_classes)
    volumes = np.bincount(winners, task.degrees, n_classes)
    shares = np.divide(cuts, volumes, out=np.ones(n_classes), where=volumes > 0)
    return float(shares.sum() / (n_classes - 1)) / task.blur


def _clumping(task: Task) -> float:
    """Return how far the seeds adjoin each other beyond chance, as copies and batches do."""
    vertices = task.seeds.vertices
    by_chance, own = len(vertices) / task.n_vertices, task.degrees[vertices].sum()
    inside = (task.graph.edges[vertices] @ task.seeds.mask(task.n_vertices)).sum()
    return max(inside / (own or 1) - by_chance, 0)


def _describe_batches(task: Task) -> dict[str, float]:
    """Return the statistics of the batches, which are all 0 without any."""
    if (origins := task.origins) is None:
        return dict.fromkeys(OF_BATCHES, 0.0)
    size = (origins.effect_size / (1 + origins.effect_size)) ** 0.25
    values = origins.apart, origins.still_apart, origins.strangers, not origins.are_told, size
    return {name: round(float(value), 4) for name, value in zip(OF_BATCHES, values, strict=True)}


def _describe_features(task: Task) -> tuple[dict[str, float], NDArray]:
    """Return the statistics of the features. Those of columns and rank are 1 over their numbers.

    Also return the squared Mahalanobis distance of each class's mean seed from the mean of all
    rows, over that of a usual row. A class that holds most rows cannot lie far from their mean.
    """
    if (features := task.features) is None:
        return dict.fromkeys(["columns", "rank", "flags", "network"], 0.0), 1 / task.seeds.totals
    points, seeds = features.principal_components, task.seeds
    spectrum, axes = np.linalg.eigh((points.T * features.row_shares.astype(points.dtype)) @ points)
    means = (seeds.counts / seeds.totals).T @ points[seeds.vertices] @ axes
    precisions = 1 / (spectrum + RIDGE * spectrum.mean())
    # The last digits depend on how the rows were cut into blocks.
    return {
        "columns": round(1 / effective_number(features.variances), 6),
        "rank": round(1 / effective_number(spectrum), 6),
        "flags": round(features.flag_share, 4),
        "network": float(task.graph.is_network),
    }, (means**2 @ precisions / (spectrum @ precisions)).round(6)
