"""Warn of classes that are one class, typed in several ways."""

import re
from typing import Any
from unicodedata import normalize

from skmbo._input.labels import Labels
from skmbo._input.markers import as_word
from skmbo._runtime.warn import warn

_MARKUP = re.compile(r"\x1b\[[\d;]*m|\x00|<(\w+)>(.+)</\1>|(\*+|[`'])(\w.*?)\3")
_ACCENTS = re.compile("(?<=[a-z])[\u0300-\u036f]+")
_JOINTS = re.compile(r"(?<=[^\W\d_])[-_–—](?=[^\W\d_])|\s")
_STRAY_MARKS = '.,;:!?"“”。'  # not + - # * ', which tell grades and languages apart
_WHOLE_NUMBER = re.compile(r"\+?(-?)0*(\d+?)([.,]0{0,2})?")
_LONG_WORD, _MANY_LABELS = 6, 3  # from which a single label with a slip is taken for a typo


def spelling(name: Any) -> str:
    """Return a value without the differences that a reader would overlook."""
    if type(name) is int:
        return str(name)
    word = as_word(name)
    text = normalize("NFKD", str(name) if word is None else word).casefold()
    text = _MARKUP.sub(lambda match: match[2] or match[4] or "", text)
    text = _JOINTS.sub("", _ACCENTS.sub("", text)).replace("−", "-")
    # In ".5" the dot counts, and "?" is all that there is.
    text = text.rstrip(_STRAY_MARKS).lstrip(_STRAY_MARKS[2:]) or text
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] + number[2] if number else text


def warn_of_lookalikes(labels: Labels) -> None:
    """Name the classes that differ only in spelling, and how to merge them into the commonest."""
    if labels.classes.dtype.kind not in "OSU":
        return
    counts = dict(zip(labels.classes.tolist(), labels.counts.tolist(), strict=True))
    usual: dict[str, Any] = {}
    changes = {}
    for name in sorted(counts, key=lambda name: -counts[name]):
        text = spelling(name)
        if counts[name] == 1 and text not in usual:
            common = (other for other in usual if counts[usual[other]] >= _MANY_LABELS)
            text = next((other for other in common if _is_typo(text, other)), text)
        if usual.setdefault(text, name) != name:
            changes[name] = usual[text]
    if changes:
        warn(
            f"The classes {sorted({*changes, *changes.values()})} look like one. They differ only "
            "in how they are typed, and are kept apart. If they are one class, pass "
            f"pandas.Series(y).astype(object).replace({changes})."
        )


def _is_typo(first: str, second: str) -> bool:
    """Say whether two letters were swapped, or one was added or dropped, inside a long word."""
    short, long = sorted((first, second), key=len)
    if len(long) < _LONG_WORD or len(long) > len(short) + 1 or not (long + short).isalpha():
        return False
    place = next((k for k, letter in enumerate(short) if letter != long[k]), len(short))
    if not 0 < place < len(long) - 1:  # an end often makes another word, as in "atypical"
        return False
    dropped = long[:place] + long[place + 1 :]
    return short in (dropped, dropped[: place + 1] + long[place] + dropped[place + 1 :])
