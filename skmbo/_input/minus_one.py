"""Warn where −1, the default marker, may be a class."""

from typing import Any

from skmbo._input.class_names import whole_numbers
from skmbo._input.labels import Labels
from skmbo._input.markers import is_auto, is_minus_one
from skmbo._runtime.warn import warn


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
            warn_of_lost_class("y has missing values too")
        elif -2 in numbers:
            warn_of_lost_class("y has the class -2")


def warn_of_lost_class(reason: str) -> None:
    """Say why −1 may be a class, and how to settle it."""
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
