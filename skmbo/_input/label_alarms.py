"""Warn of a y that would be misread: a marker as a class, −1 as a marker, or one class as two.

A class is suspected of being a marker by its name, by its share of the rows, and by how evenly it
is scattered over the graph. The three add up, so a clear cluster may have any name.
"""

import re
from difflib import ndiff
from itertools import compress
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import CAST_GAPS, Labels, as_word, is_auto, is_minus_one, read_markers
from skmbo._messages import listing, named, warn

_MARKER_NAMES = re.compile(
    r"#?n/?\.?a|<na>|tb[acd]|todo|un(sure|labell?ed)|not(sure|labell?ed)|nolabel|dunno|idk"
    r"|don'?tknow|#(ref|value|name|num|null|div/0)|[-?._/–—‐]+"
)
_ODD_NAMES = re.compile(
    r"nan|nil|none|null|missing|blank|empty|pending|skip(ped)?|unk"
    r"|un(known|clear|certain|decided|assigned|classified)|-?9{2,}|255|65535|4294967295"
)
_MARKUP = re.compile(r"\x1b\[[\d;]*m|\x00|<(\w+)>(.+)</\1>|(\*+|[`'])(\w.*?)\3")
_ACCENTS = re.compile("(?<=[a-z])[\u0300-\u036f]+")
_JOINTS = re.compile(r"(?<=[^\W\d_])[-_–—](?=[^\W\d_])|\s")
_STRAY_MARKS = '.,;:!?"“”。'  # not + - # * ', which tell grades and languages apart
# Between the labels in one cell. The later marks may also stand inside a name.
_LIST_MARKS = [
    re.compile(rf"\s*(?:{marks})\s*")
    for marks in (r"[,;|\n\t、，；]", r"[,;|/+&]|\b(?:and|or)\b", r"\s")
]
_WHOLE_NUMBER = re.compile(r"\+?(-?)0*(\d+?)([.,]0{0,2})?")
_LONG_WORD, _MANY_LABELS = 6, 3  # from which a single label with a slip is taken for a typo
_ENOUGH_LABELS = 3  # for a true class to show that it is one
# What each sign adds to the suspicion of a class. One whose sum exceeds the alarm is named.
_ALARM = 2.2
_MARKER_NAME = 4.8  # such as "?" or "TBD"
_ODD_NAME = 3.3  # such as "none", or 99 among small codes
_SERIES = -1.0  # such as 3 beside 4
_MAJORITY = 4.0  # times the root of the log-odds of a class that has most of all rows
_UNKNOWN_SCATTER = -2.5  # where there is no graph


def warn_of_markers(labels: Labels, unlabeled: Any, scatter: NDArray | None = None) -> None:
    """Name the classes that look like markers. Without a graph, their `scatter` is not known."""
    before = _suspicion(labels, unlabeled)
    total = before + (_UNKNOWN_SCATTER if scatter is None else scatter)
    # Beside a marker, true classes look more scattered than they are.
    is_suspect = (total > _ALARM) & ((before > 0) | (total == total.max()))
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


def warn_of_minus_one(labels: Labels, unlabeled: Any) -> None:
    """Warn where the other values of y leave it open whether −1 is a class."""
    if not is_auto(unlabeled):
        return
    if any(map(is_minus_one, labels.classes.tolist())):
        warn(
            "y holds exactly -1 and +1, so they are read as two classes. Pass unlabeled=None to "
            "confirm that; missing values then mark the unlabelled rows."
        )
    elif labels.markers and (numbers := _whole_numbers(labels.classes.tolist())):
        if labels.has_gaps:
            warn_of_lost_class("y has missing values too")
        elif -2 in numbers:
            warn_of_lost_class("y has the class -2")


def warn_of_cast_gaps(labels: Labels) -> None:
    """Say how a word such as "nan" was read, where y has no need of it as a marker."""
    if labels.cast_gaps:
        warn(
            f"y holds {listing(labels.cast_gaps)}, which was read as a missing value that had been "
            f"cast to text. To confirm that, pass unlabeled={[*labels.markers, *labels.cast_gaps]}."
            " If it is a class, mark the unlabelled rows by None, and pass unlabeled=None."
        )


def warn_of_joined_classes(labels: Labels, unlabeled: Any) -> None:
    """Name the classes that are lists of other classes, such as "cat,dog"."""
    if unlabeled is None or labels.classes.dtype.kind not in "OSU":
        return
    names = labels.classes.tolist()
    known = set(map(spelling, names))

    def is_list(name: Any, count: int) -> bool:
        text = str(as_word(name)).strip("[](){}")
        lists = [{spelling(part) for part in mark.split(text) if part} for mark in _LIST_MARKS]
        is_lone_list = count == 1 and len(lists[0]) > 1 and not known.isdisjoint(lists[0])
        return is_lone_list or any(len(parts) > 1 and parts <= known for parts in lists)

    if joined := list(compress(names, map(is_list, names, labels.counts))):
        warn(
            f"y holds {listing(joined)}, which names several classes, and was read as one more. A "
            "row can have only one label: give it one, or leave it unlabelled by passing "
            f"unlabeled={[*labels.markers, *joined]}. If it is a class of its own, mark the "
            "unlabelled rows by None, and pass unlabeled=None."
        )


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
    return labels.other is None and set(_whole_numbers(labels.classes.tolist())) == {0, 1}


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


def _is_typo(first: str, second: str) -> bool:
    """Say whether one letter was added, dropped or moved inside a long word."""
    short, long = sorted((first, second), key=len)
    if len(long) < _LONG_WORD or not (long + short).isalpha():
        return False
    if long.startswith(short) or long[0] != short[0] or long[-1] != short[-1]:
        return False  # another end often makes another word, as in "atypical"
    edits = [edit for edit in ndiff(short, long) if edit[0] != " "]
    return len(edits) == len(set(edits)) and len({edit[-1] for edit in edits}) == 1


def _suspicion(labels: Labels, unlabeled: Any) -> NDArray:
    """Return what the name and the share of each class say for its being a marker."""
    names, n_rows = labels.classes.tolist(), len(labels.codes)
    surely = labels.counts - 2 * np.sqrt(labels.counts * (1 - labels.counts / n_rows))
    odds = surely / (n_rows - surely + 0.5)
    by_share = _MAJORITY * np.sqrt(np.log(np.maximum(odds, 1)))
    spellings = [spelling(name) for name in names]
    is_marker, is_odd = _marker_names(spellings), _odd_names(spellings)
    if may_hide_a_sign(labels, unlabeled):  # then 0 may be the marker between −1 and +1
        is_odd[0] = odds[0] > 1
    by_oddness = _ODD_NAME * min(labels.counts.max() / _ENOUGH_LABELS, 1)
    by_name = _SERIES * (_in_series(spellings) & (odds < 1))
    by_name[is_odd], by_name[is_marker] = by_oddness, _MARKER_NAME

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


def _whole_numbers(names: list) -> list[int]:
    """Return the names as numbers, if all of them are such."""
    spellings = [spelling(name) for name in names]
    return list(map(int, spellings)) if all(map(_is_numeral, spellings)) else []


def _is_numeral(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def _marker_names(spellings: list[str]) -> NDArray:
    """Mark the names that hardly any class has. Among classes such as "+", a "-" is not one."""
    has_letters = [any(map(str.isalnum, text)) for text in spellings]
    are_signs = sum(has_letters) < min(2, len(spellings) - 1)
    return np.array([bool(_MARKER_NAMES.fullmatch(text)) and not are_signs for text in spellings])


def _odd_names(spellings: list[str]) -> NDArray:
    """Mark the names that often are markers, and those that are of another kind than most."""
    numbers = {int(text) for text in spellings if _is_numeral(text)}
    negatives = {number for number in numbers if number < 0}
    is_stray = len(negatives) == 1 and numbers != {-number for number in numbers}
    n_words = sum(text[:1].isalnum() for text in spellings)

    def is_odd(text: str) -> bool:
        is_listed = bool(_ODD_NAMES.fullmatch(text))
        if _is_numeral(text):
            is_outlier = is_listed or (is_stray and int(text) in negatives)
            return is_outlier and not _has_neighbor(int(text), numbers)
        among_numbers = len(numbers) > len(spellings) / 2 and not any(map(str.isdigit, text))
        return is_listed or among_numbers or (n_words > 1 and not any(map(str.isalnum, text)))

    return np.array([is_odd(text) for text in spellings])


def _has_neighbor(number: int, numbers: set[int]) -> bool:
    return number != -1 and not numbers.isdisjoint({number - 1, number + 1})


def _in_series(spellings: list[str]) -> NDArray:
    """Mark the names that differ from another only by the next number, as codes do."""
    parts = [re.fullmatch(r"(.*?)(\d{1,9})(\D*)", text) for text in spellings]
    keys = [(part[1], int(part[2]), part[3]) if part else None for part in parts]
    steps = {
        (start, number + step, end) for start, number, end in filter(None, keys) for step in (-1, 1)
    }
    return np.array([key in steps for key in keys])
