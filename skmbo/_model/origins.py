"""Signs that the rows come from other places than the labels do."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.base import Rows
from skmbo._constants import APART, LINEAR_RANGE, STRANGE
from skmbo._input.batches import Batches
from skmbo._input.labels import Labels
from skmbo._learners.features import Features
from skmbo._learners.task import Origins
from skmbo.graph._sample_graph import SampleGraph

_ROUNDING = 1e-9


def find_origins(graph: SampleGraph, labels: Labels) -> Origins | None:
    """Take the user's batches. Without any, labels that lie apart are one, and the rest another.

    But rows of `other_class` lie apart from the labels by nature, and must stay there.
    """
    batches, labeled = graph.batches, labels.labeled
    apart = apartness(graph, labeled)
    if batches is not None and len(batches.names) > 1:
        strangers = graph.share_of(find_strangers(graph, labeled), ~labeled)
        return Origins(batches, True, apart, apart, strangers)
    if apart < APART or labels.other is not None:
        return None
    return Origins(Batches([False, True], labeled.astype(np.int32)), False, apart, apart, 1.0)


def find_strangers(graph: SampleGraph, labeled: NDArray) -> NDArray:
    """Mark the rows whose batch has no label, or far too few for its unlabelled rows."""
    if graph.batches is None or not labeled.any():
        return np.zeros(len(labeled), bool)
    codes = graph.batches.codes
    of_labels, of_others = np.bincount(codes, labeled), np.bincount(codes, ~labeled)
    return (of_labels * of_others.sum() < STRANGE * of_others * of_labels.sum())[codes]


def apartness(graph: SampleGraph, labeled: NDArray) -> float:
    """Return how far the labelled rows, or else the strangers, lack edges to the others.

    That is 0 if they have as many as by chance, and 1 if they have none.
    """
    sides = np.c_[graph.sizes_of(labeled), graph.sizes_of(find_strangers(graph, labeled))] > 0
    (volume, _), own, inside = graph.strips.sum(partial(_volumes, sides), sides)
    by_chance = own * (volume - own) / (volume or 1)
    has_both = by_chance > _ROUNDING * volume
    return float((1 - (own - inside)[has_both] / by_chance[has_both]).max(initial=0))


def likeness(points: Rows, classes: NDArray, odd: int) -> float:
    """Return how much the class `odd` varies along the lines between the others, beside those.

    That is about 1 for a batch of the same classes, wherever it lies, and less for new classes.
    """
    is_odd, everyone = classes == odd, np.arange(len(classes))
    linear = Features.of(points, np.ones(len(classes)), everyone, classes, LINEAR_RANGE)
    if linear is None or not is_odd.any() or len(np.unique(classes[~is_odd])) < 2:
        return 0.0
    parts = linear.principal_components[is_odd], linear.principal_components[~is_odd]
    own, known = (part - part.mean(axis=0) for part in parts)
    members = classes[~is_odd, None] == np.unique(classes[~is_odd])
    lines = known.T @ members / np.sqrt(members.sum(axis=0))
    along = [np.sum((each @ lines) ** 2) / (np.sum(each**2) or 1) for each in (own, known)]
    return float(along[0] / (along[1] or 1))


def _volumes(sides: NDArray, edges: sp.csr_array, own_sides: NDArray) -> NDArray:
    """Return the weight of all edges, of those from each side, and of those within it."""
    degrees = edges @ np.ones(edges.shape[1])
    inside = (own_sides * (edges @ sides.astype(float))).sum(axis=0)
    return np.array([np.full(2, degrees.sum()), degrees @ own_sides, inside])
