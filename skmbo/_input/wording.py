"""Show values in a message as a person would type them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_MOST_LISTED = 5


def plain(value: Any) -> Any:
    """Turn NumPy's scalars into Python's, also inside a list, a tuple or a dict."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(each) for key, each in value.items()}
    return value


def listing(values: Iterable[Any]) -> str:
    """Return the first few values, and how many more there are."""
    values = list(values)
    shown = [repr(plain(value)) for value in values[:_MOST_LISTED]]
    if len(values) > _MOST_LISTED:
        shown.append(f"{len(values) - _MOST_LISTED:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def named(noun: str, values: Iterable[Any]) -> str:
    """Return "row 3", or "rows 3 and 5"."""
    values = list(values)
    return f"{noun}{'s' * (len(values) > 1)} {listing(values)}"
