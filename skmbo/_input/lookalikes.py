"""Warn of classes that are one class, typed in several ways."""

import re
from collections import defaultdict
from typing import Any
from unicodedata import normalize

from skmbo._input.labels import Labels
from skmbo._input.markers import as_word
from skmbo._runtime.warn import warn

_ACCENTS = re.compile("(?<=[a-z])[\u0300-\u036f]+")
_JOINTS = re.compile(r"(?<=[^\W\d_])[-_–—](?=[^\W\d_])|\s")
_STRAY_MARKS = ".,;:!?'\"‘’“”。"  # not + - # *, which tell grades and languages apart
_WHOLE_NUMBER = re.compile(r"\+?(-?)0*(\d+?)([.,]0{0,2})?")


def spelling(name: Any) -> str:
    """Return a value without the differences that a reader would overlook."""
    word = as_word(name)
    text = normalize("NFKD", str(name) if word is None else word).casefold()
    text = _JOINTS.sub("", _ACCENTS.sub("", text)).replace("−", "-")
    # In ".5" the dot counts, and "?" is all that there is.
    text = text.rstrip(_STRAY_MARKS).lstrip(_STRAY_MARKS[2:]) or text
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] + number[2] if number else text


def warn_of_lookalikes(labels: Labels) -> None:
    """Name the classes that differ only in spelling, and how to merge them into the commonest."""
    if labels.classes.dtype.kind not in "OSU":
        return
    names, groups = labels.classes.tolist(), defaultdict(list)
    for name in names:
        groups[spelling(name)].append(name)
    if alike := [group for group in groups.values() if len(group) > 1]:
        count = dict(zip(names, labels.counts, strict=True)).__getitem__
        commonest = {name: max(group, key=count) for group in alike for name in group}
        changes = {name: usual for name, usual in commonest.items() if name != usual}
        warn(
            f"The classes {' and '.join(map(str, alike))} look like one. They differ only in how "
            "they are typed, and are kept apart. To merge them, pass "
            f"pandas.Series(y).astype(object).replace({changes})."
        )
