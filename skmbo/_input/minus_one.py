"""Warn where −1, the default marker, may be a class."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS
from skmbo._input.class_names import whole_numbers
from skmbo._input.labels import Labels
from skmbo._input.markers import is_auto, is_minus_one
from skmbo._runtime.warn import warn

_FEW_EDGES = 2


def warn_of_minus_one(labels: Labels, unlabeled: Any) -> None:
    """Warn where the other values of y leave it open whether −1 is a class."""
    if not is_auto(unlabeled):
        return
    if any(map(is_minus_one, labels.classes.tolist())):
        warn(
            "y holds exactly -1 and +1, so they are read as two classes. Pass unlabeled=None to "
            "confirm that; missing values then mark the unlabelled rows."
        )
    elif labels.markers and (numbers := whole_numbers(labels.classes.tolist())):
        if labels.has_gaps:
            _warn_of_lost_class("y has missing values too")
        elif -2 in numbers:
            _warn_of_lost_class("y has the class -2")


def warn_of_clustered_minus_one(
    labels: Labels, unlabeled: Any, edges: sp.csr_array, vertex_of_row: NDArray
) -> None:
    """Warn where y holds −1, 0 and 1, and the rows of −1 keep together as those of a class do."""
    if not may_hide_a_sign(labels, unlabeled) or labels.has_gaps or labels.labeled.mean() < 1 / 3:
        return
    is_marked = _vertices_of(~labels.labeled, vertex_of_row, edges)
    volume, inside = is_marked @ edges.sum(axis=1), is_marked @ (edges @ is_marked)
    by_chance = volume**2 / (edges.sum() or 1)
    if inside - by_chance > FITTED_ALARMS.cohesion * (volume - by_chance) > 0:
        _warn_of_lost_class("its rows lie together, as those of a class do")


def mingles_with_ones(labels: Labels, edges: sp.csr_array, vertex_of_row: NDArray) -> bool:
    """Say whether the rows of −1 adjoin those of 1 as a random sample would, and no class does."""
    is_marked = _vertices_of(~labels.labeled, vertex_of_row, edges)
    is_one, links = _vertices_of(labels.codes == 1, vertex_of_row, edges), edges.sign()
    degrees = links.sum(axis=1)
    by_chance = (is_marked @ degrees) * (is_one @ degrees) / max(links.nnz, 1)
    return bool(is_marked @ (links @ is_one) > max(FITTED_ALARMS.cohesion * by_chance, _FEW_EDGES))


def _vertices_of(is_chosen: NDArray, vertex_of_row: NDArray, edges: sp.csr_array) -> NDArray:
    chosen = np.zeros(edges.shape[0])
    chosen[vertex_of_row[is_chosen & (vertex_of_row >= 0)]] = 1
    return chosen


def _warn_of_lost_class(reason: str) -> None:
    warn(
        f"-1 was read as the marker of unlabelled rows, but {reason}. If -1 is a class, pass "
        "unlabeled=None; missing values then mark the unlabelled rows. If it is a marker, pass "
        "unlabeled=-1."
    )


def may_hide_a_sign(labels: Labels, unlabeled: Any) -> bool:
    """Say whether y holds −1, 0 and 1, of which −1 was taken for the marker by default."""
    if not (is_auto(unlabeled) and labels.markers and len(labels.classes) == 2):
        return False
    return labels.other is None and set(whole_numbers(labels.classes.tolist())) == {0, 1}
