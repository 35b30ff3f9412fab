"""What the spellings of the classes say of their being markers."""

import re

import numpy as np
from numpy.typing import NDArray

from skmbo._input.lookalikes import spelling

_MARKER_NAMES = re.compile(
    r"#?n/?\.?a|<na>|tb[acd]|todo|un(sure|labell?ed)|not(sure|labell?ed)|nolabel|dunno|idk"
    r"|don'?tknow|#(ref|value|name|num|null|div/0)|[-?._/–—‐]+"
)
_ODD_NAMES = re.compile(
    r"nan|nil|none|null|missing|blank|empty|pending|skip(ped)?|unk"
    r"|un(known|clear|certain|decided|assigned|classified)|-?9{2,}|255|65535|4294967295"
)


def whole_numbers(names: list) -> list[int]:
    """Return the names as numbers, if all of them are such."""
    spellings = [spelling(name) for name in names]
    return list(map(int, spellings)) if all(map(_is_numeral, spellings)) else []


def _is_numeral(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def marker_names(spellings: list[str]) -> NDArray:
    """Mark the names that hardly any class has. Among classes such as "+", a "-" is not one."""
    has_letters = [any(map(str.isalnum, text)) for text in spellings]
    are_signs = sum(has_letters) < min(2, len(spellings) - 1)
    return np.array([bool(_MARKER_NAMES.fullmatch(text)) and not are_signs for text in spellings])


def odd_names(spellings: list[str]) -> NDArray:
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


def in_series(spellings: list[str]) -> NDArray:
    """Mark the names that differ from another only by the next number, as codes do."""
    parts = [re.fullmatch(r"(.*?)(\d{1,9})(\D*)", text) for text in spellings]
    keys = [(part[1], int(part[2]), part[3]) if part else None for part in parts]
    steps = {
        (start, number + step, end) for start, number, end in filter(None, keys) for step in (-1, 1)
    }
    return np.array([key in steps for key in keys])
