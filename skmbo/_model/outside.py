"""Bring `prior_proba` to the vertices, and let it guess seeds for the classes that lack labels."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import SHORT_TIME
from skmbo._input.labels import Labels
from skmbo._learners.prior_proba import ScoreScale
from skmbo._learners.task import Outside, Seeds, bounded
from skmbo._model.levels import Levels

_FAINT = 0.01  # where less of the surroundings has scores, their mean fades to 0


def gather_scores(levels: Levels, labels: Labels, component: NDArray) -> Outside | None:
    """Average the scores of each vertex's rows, and then those of its surroundings."""
    graph, aggregates = levels.fine, levels.coarse.aggregates
    if (given := graph.prior_proba) is None:
        return None
    rows = np.flatnonzero((graph.vertex_of_row >= 0) & ~np.isnan(given.gaps[:, 0]))
    vertices, columns = graph.vertex_of_row[rows], labels.classes.searchsorted(given.classes)
    distinct = rows[np.unique(vertices, return_index=True)[1]]
    reader = ScoreScale.fit(given.gaps[distinct], columns, len(labels.classes))
    weights = np.ones(len(rows)) if graph.row_weights is None else graph.row_weights[rows]
    own = _means(reader(given.gaps[rows]), vertices, weights, graph.n_vertices)

    # The last column says how much of an aggregate, and then of its surroundings, has scores.
    has_scores = np.bincount(vertices, minlength=graph.n_vertices) > 0
    sizes, n_centres = bounded(graph.sizes), len(levels.coarse.centres)
    sums = _means(np.c_[own, has_scores], aggregates, sizes, n_centres).astype(np.float64)
    reached = np.isin(component, component[sums[:, -1] > 0])
    sums = levels.coarse_diffusion.resolvent(sums, 1 / SHORT_TIME) / SHORT_TIME
    smoothed = sums[:, :-1] / np.maximum(sums[:, -1:], _FAINT)
    own[~has_scores] = smoothed[aggregates[~has_scores]]
    return Outside(own, smoothed, reached, columns, reader)


def guess_from_scores(scores: NDArray, seeds: Seeds, guessed: NDArray) -> Seeds:
    """Add seeds for the `guessed` classes, at even steps through the surer half of their vertices.

    A class of the mean size gets as many as the labelled classes have on average.
    """
    n_vertices, n_classes = scores.shape
    usual = len(seeds.vertices) / max(int((~guessed).sum()), 1)
    winners, (second, first) = scores.argmax(axis=1), np.sort(scores, axis=1)[:, -2:].T
    sizes, is_open = np.bincount(winners, minlength=n_classes), ~seeds.mask(n_vertices)
    classes = np.full(n_vertices, -1)
    for k in np.flatnonzero(guessed):
        margins = scores[:, k] - np.where(winners == k, second, first)
        candidates = np.flatnonzero(is_open & (classes < 0))
        ranked = candidates[np.argsort(-margins[candidates].round(4), kind="stable")]
        surer = ranked[: 1 + sizes[k] // 2]
        count = min(max(round(usual * n_classes * sizes[k] / n_vertices), 1), len(surer))
        classes[surer[(np.arange(0.5, count) * len(surer) // max(count, 1)).astype(int)]] = k
    vertices = np.flatnonzero(classes >= 0)
    return seeds.with_guesses(vertices, classes[vertices]).with_traces(np.flatnonzero(guessed))


def _means(values: NDArray, groups: NDArray, weights: NDArray, n_groups: int) -> NDArray:
    """Return the weighted mean of each group's rows, or 0 if it has none."""
    shares = weights / np.bincount(groups, weights)[groups]
    members = sp.csr_array((shares, (groups, np.arange(len(groups)))), (n_groups, len(groups)))
    return (members @ values).astype(np.float32)
