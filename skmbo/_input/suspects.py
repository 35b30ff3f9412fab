"""Warn of a class that may be a marker of unlabelled rows.

A class is suspect by its name, by its share of the rows, and by how evenly it is scattered over the
graph. The three add up, so a clear cluster may have any name, and any word can be a marker.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import FITTED_ALARMS
from skmbo._input.class_names import in_series, marker_names, odd_names
from skmbo._input.labels import Labels
from skmbo._input.lookalikes import spelling
from skmbo._input.markers import CAST_GAPS, as_word, is_auto, read_markers
from skmbo._input.minus_one import may_hide_a_sign
from skmbo._input.wording import listing, named
from skmbo._runtime.warn import warn

_ENOUGH_LABELS = 3  # for a true class to show that it is one


def suspicion(labels: Labels, unlabeled: Any) -> NDArray:
    """Return what the name and the share of each class say for its being a marker."""
    names, n_rows = labels.classes.tolist(), len(labels.codes)
    surely = labels.counts - 2 * np.sqrt(labels.counts * (1 - labels.counts / n_rows))
    odds = surely / (n_rows - surely + 0.5)
    by_share = FITTED_ALARMS.majority * np.sqrt(np.log(np.maximum(odds, 1)))
    spellings = [spelling(name) for name in names]
    is_marker, is_odd = marker_names(spellings), odd_names(spellings)
    if may_hide_a_sign(labels, unlabeled):  # then 0 may be the marker between −1 and +1
        is_odd[0] = odds[0] > 1
    by_oddness = FITTED_ALARMS.odd_name * min(labels.counts.max() / _ENOUGH_LABELS, 1)
    by_name = FITTED_ALARMS.series * (in_series(spellings) & (odds < 1))
    by_name[is_odd], by_name[is_marker] = by_oddness, FITTED_ALARMS.marker_name

    is_possible = (len(names) > 2) | ((is_odd | is_marker) & (odds > 1))
    if unlabeled is None:  # the user has confirmed the classes, but may not have seen a cast
        is_possible &= np.array([as_word(name) in CAST_GAPS for name in names])
        by_name[:] = 0
    total = np.where(is_possible, by_share + by_name, -np.inf)
    if not is_auto(unlabeled):
        markers = read_markers(unlabeled)
        is_alike = np.isin(spellings, [spelling(marker) for marker in markers])
        total[is_alike & np.array([name not in markers for name in names])] = np.inf
    if labels.other is not None:
        total[labels.other] = -np.inf
    return total


def warn_of_markers(labels: Labels, unlabeled: Any, scatter: NDArray | None = None) -> None:
    """Name the classes that look like markers. Without a graph, their `scatter` is not known."""
    before = suspicion(labels, unlabeled)
    total = before + (FITTED_ALARMS.unknown_scatter if scatter is None else scatter)
    # Beside a marker, true classes look more scattered than they are.
    is_suspect = (total > FITTED_ALARMS.alarm) & ((before > 0) | (total == total.max()))
    is_suspect[np.argsort(-total, kind="stable")[max(len(total) - 2, 1) :]] = False  # two remain
    if not is_suspect.any():
        return
    suspects, rows = labels.classes[is_suspect].tolist(), np.append(is_suspect, False)[labels.codes]
    keeps_minus_one = may_hide_a_sign(labels, unlabeled)
    markers = suspects if keeps_minus_one else [*labels.markers, *suspects]
    if unlabeled is None or np.isposinf(before).any():
        otherwise = "rename it"
    elif keeps_minus_one:
        otherwise = "pass unlabeled=-1"
    elif labels.markers:
        otherwise = f"replace {listing(labels.markers)} in y by None, and pass unlabeled=None"
    else:
        otherwise = "pass unlabeled=None"
    warn(
        f"y holds {listing(suspects)} in {named('row', np.flatnonzero(rows))}. That was read as a "
        "class, but looks like a marker of unlabelled rows. If it is one, pass "
        f"unlabeled={markers[0] if len(markers) == 1 else markers!r}"
        f"{', which makes -1 a class' * keeps_minus_one}. If it is a class, {otherwise}."
    )
