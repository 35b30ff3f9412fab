"""Warn at the user's own line, and show values as a person would type them."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_PASSED_OVER = "skmbo.", "numpy."  # NumPy's errstate wraps some of our functions
_MOST_LISTED = 5


class SkmboWarning(UserWarning):
    """The category of skmbo's warnings about its input and its results.

    Where scikit-learn has a category of its own, such as ConvergenceWarning, skmbo uses that.

    Examples
    --------
    Turn them into errors, or pass "ignore" to silence them.

    >>> import warnings
    >>> from skmbo import MassConservingMBOClassifier, SkmboWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SkmboWarning)
    ...     try:
    ...         MassConservingMBOClassifier().fit([[0], [1], [5]], ["cat", "Cat", "dog"])
    ...     except SkmboWarning as warning:
    ...         print(str(warning)[:41])
    The classes ['Cat', 'cat'] look like one.
    """


def warn(message: str, category: type[Warning] = SkmboWarning) -> None:
    """Issue a warning that points at the first caller outside skmbo."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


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
