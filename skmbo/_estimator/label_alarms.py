"""Warn where the fit shows that y was misread, or belongs to other rows."""

from typing import Any

import numpy as np

from skmbo._constants import FITTED_ALARMS
from skmbo._estimator.scatter import are_like_chance, measure_scatter
from skmbo._input.labels import Labels
from skmbo._input.minus_one import may_hide_a_sign, warn_of_lost_class
from skmbo._input.suspects import warn_of_markers
from skmbo._model.pipeline import Transduction
from skmbo._runtime.warn import warn
from skmbo.graph._sample_graph import SampleGraph

_FEW_EDGES = 2


def warn_of_labels(
    outcome: Transduction, graph: SampleGraph, labels: Labels, unlabeled: Any
) -> None:
    """Warn of scattered classes. Where y holds −1, 0 and 1, look at the rows of −1 too."""
    scatter = measure_scatter(outcome.left_out, outcome.left_out_scores[0], outcome.seeds)
    is_ambiguous, labeled_share = may_hide_a_sign(labels, unlabeled), labels.labeled.mean()
    if is_ambiguous and labeled_share > 0.5 and _unlabeled_rows_mingle(graph, labels):
        scatter = FITTED_ALARMS.mingling * scatter  # any sign that 0 is a class now decides
    warn_of_markers(labels, unlabeled, scatter)
    may_be_a_class = is_ambiguous and not labels.has_gaps and labeled_share >= 1 / 3
    if may_be_a_class and _unlabeled_rows_cluster(graph, labels):
        warn_of_lost_class("its rows lie together, as those of a class do")
    if are_like_chance(outcome.left_out_scores, outcome.seeds):
        warn(
            "The labels predict each other no better than chance, so the result means little. "
            "Check that y is in the order of the rows of X, as after a join or a shuffle it may "
            "not be. If it is, these features do not tell the classes apart."
        )


def _unlabeled_rows_mingle(graph: SampleGraph, labels: Labels) -> bool:
    """Say whether they adjoin the rows of 1 as a random sample would, and no class does."""
    is_unlabeled = np.sign(graph.sizes_of(~labels.labeled))
    is_one, links = np.sign(graph.sizes_of(labels.codes == 1)), graph.edges.sign()
    degrees = links.sum(axis=1)
    by_chance = (is_unlabeled @ degrees) * (is_one @ degrees) / max(links.nnz, 1)
    n_between = is_unlabeled @ (links @ is_one)
    return bool(n_between > max(FITTED_ALARMS.cohesion * by_chance, _FEW_EDGES))


def _unlabeled_rows_cluster(graph: SampleGraph, labels: Labels) -> bool:
    is_unlabeled, edges = np.sign(graph.sizes_of(~labels.labeled)), graph.edges
    volume, inside = is_unlabeled @ edges.sum(axis=1), is_unlabeled @ (edges @ is_unlabeled)
    by_chance = volume**2 / (edges.sum() or 1)
    return bool(inside - by_chance > FITTED_ALARMS.cohesion * (volume - by_chance) > 0)
