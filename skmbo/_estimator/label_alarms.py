"""Warn where the graph shows that a marker was taken for a class, or a class for a marker."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS
from skmbo._input.labels import Labels
from skmbo._input.minus_one import may_hide_a_sign, warn_of_lost_class
from skmbo._input.suspects import warn_of_markers
from skmbo.graph._sample_graph import SampleGraph

_FEW_EDGES = 2


def warn_of_labels(scatter: NDArray, graph: SampleGraph, labels: Labels, unlabeled: Any) -> None:
    """Warn of scattered classes. Where y holds −1, 0 and 1, look at the rows of −1 too."""
    is_ambiguous, labeled_share = may_hide_a_sign(labels, unlabeled), labels.labeled.mean()
    if is_ambiguous and labeled_share > 0.5 and _unlabeled_rows_mingle(graph, labels):
        scatter = FITTED_ALARMS.mingling * scatter  # any sign that 0 is a class now decides
    warn_of_markers(labels, unlabeled, scatter)
    may_be_a_class = is_ambiguous and not labels.has_gaps and labeled_share >= 1 / 3
    if may_be_a_class and _unlabeled_rows_cluster(graph, labels):
        warn_of_lost_class("its rows lie together, as those of a class do")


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
