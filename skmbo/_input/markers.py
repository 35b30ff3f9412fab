"""Tell which values of y mark an unlabelled row."""

from collections.abc import Collection, Mapping
from typing import Any
from unicodedata import category

import numpy as np
from numpy.typing import NDArray

from skmbo._input.tables import is_missing
from skmbo._input.wording import plain

CAST_GAPS = {"nan", "NaN", "<NA>"}  # what missing values become when cast to strings
_SIGNS = {-1, 1}, {"-1", "1"}, {"-1", "+1"}


def find_markers(
    names: list, unlabeled: Any, known_classes: list | None, is_complete: bool
) -> tuple[NDArray, NDArray]:
    """Mark the blank values, and the markers, among the distinct values of y."""
    blanks = {""} if unlabeled is None else {"", *CAST_GAPS}
    is_blank = np.array([as_word(name) in blanks for name in names], bool)
    if not is_auto(unlabeled):
        markers = read_markers(unlabeled)
        is_marker = [any(_matches(name, marker) for marker in markers) for name in names]
    elif known_classes is not None:
        is_marker = [is_minus_one(name) and name not in known_classes for name in names]
    else:
        are_signs = is_complete and set(names) in _SIGNS
        is_marker = [is_minus_one(name) and not are_signs for name in names]
    return is_blank, np.array(is_marker, bool) & ~is_blank


def read_markers(unlabeled: Any) -> list:
    """Return the values that `unlabeled` stands for, other than the missing ones."""
    if is_auto(unlabeled):
        return [-1]
    if isinstance(unlabeled, np.ndarray):
        unlabeled = unlabeled.tolist()
    markers = list(unlabeled) if _is_several(unlabeled) else [unlabeled]
    if isinstance(unlabeled, Mapping) or any(map(_is_several, markers)):
        raise ValueError(
            "unlabeled must be 'auto', None, a value of y, or a list of such values, but is "
            f"{plain(unlabeled)!r}."
        )
    return [plain(marker) for marker in markers if not is_missing(marker)]


def is_auto(unlabeled: Any) -> bool:
    """Say whether the user has named no marker."""
    return isinstance(unlabeled, str) and unlabeled == "auto"


def is_minus_one(name: Any) -> bool:
    """Recognise the default marker, also as text."""
    return name == -1 or as_word(name) in ("-1", "-1.0")


def as_word(name: Any) -> str | None:
    """Return text without invisible characters, or spaces at its ends. None for a number."""
    name = name.decode(errors="replace") if isinstance(name, bytes) else name
    if not isinstance(name, str):
        return None
    return "".join(letter for letter in name if category(letter) != "Cf").strip()


def _is_several(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes)


def _matches(name: Any, marker: Any) -> bool:
    """Compare a value with a marker, also where a CSV file changed the type of either."""
    if as_word(name) is not None and as_word(name) == as_word(marker):
        return True
    if isinstance(name, str) != isinstance(marker, str):
        try:
            return float(name) == float(marker)
        except (TypeError, ValueError):
            return False
    return bool(name == marker)
