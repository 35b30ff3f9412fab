"""Warn at the user's own line."""

import inspect
import warnings

_PASSED_OVER = "skmbo.", "numpy."  # NumPy's errstate wraps some of our functions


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
