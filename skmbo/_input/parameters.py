"""Check parameters, and copy them."""

import os
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_memory

from skmbo._backends import to_plain
from skmbo._messages import plain


def clone_without_tensors(model: Any) -> Any:
    """Serve as `__sklearn_clone__`. A tensor that came out of a network cannot be copied."""
    twin = object.__new__(type(model))
    twin.__dict__ = vars(model) | to_plain(model.get_params(deep=False))
    return BaseEstimator.__sklearn_clone__(twin)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of several strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {sorted(choices)}, but is {plain(value)!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer, {least} or more, but is {plain(value)!r}.")


def check_number(name: str, value: Any, most: float = np.inf, *, allow_zero: bool = True) -> None:
    """Require a finite number from 0 to `most`."""
    is_finite = (
        isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    )
    if is_finite and (0 < value <= most or (allow_zero and value == 0)):
        return
    interval = ("[" if allow_zero else "(") + ("0, inf)" if most == np.inf else f"0, {most:g}]")
    raise ValueError(f"{name} must be a number in {interval}, but is {plain(value)!r}.")


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {plain(value)!r}.")


def read_verbose(verbose: Any) -> bool:
    """Read `verbose`: a flag, or a level from 0 up."""
    if not isinstance(verbose, bool | np.bool_):
        check_count("verbose", verbose, least=0)
    return bool(verbose)


def read_memory(memory: Any) -> Any:
    """Return a joblib.Memory, also for a path; or None."""
    if memory is None:
        return None
    return check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)


def draw_seed(random_state: Any) -> int:
    """Draw a seed. None gives a fixed one, so that NumPy's global state is never touched."""
    return int(check_random_state(0 if random_state is None else random_state).randint(2**31 - 1))


def read_estimator(estimator: Any, random_state: Any) -> Any:
    """Return None, or a clone that has a seed wherever it would use NumPy's global state."""
    if estimator is None:
        return None
    if not isinstance(estimator, BaseEstimator) or not is_classifier(estimator):
        raise ValueError(
            "estimator must be None or a scikit-learn classifier, but is "
            f"{estimator!r}. Pass one such as RandomForestClassifier()."
        )
    estimator, seed = clone(estimator), random_state if isinstance(random_state, Integral) else 0
    parts = [estimator, *estimator.get_params().values()]
    frozen = [part for part in parts if isinstance(part, FrozenEstimator)]
    if any(map(is_classifier, frozen)):
        raise ValueError(
            "estimator is frozen, so no fold can hide a label from it. Pass it unfrozen. Or, "
            "if it was fitted on other rows, pass its predict_proba(X) to fit as prior_proba."
        )
    shared = {id(each) for part in frozen for each in (part, part.estimator)}  # clone copies none
    for part in parts:
        if id(part) not in shared and getattr(part, "random_state", 0) is None:
            part.random_state = seed  # a splitter has one too, but no set_params
    return estimator


def read_feature_weight(value: Any) -> float | None:
    """Read `feature_weight`: "auto", which gives None, or a number from 0 to 1."""
    if isinstance(value, str) and value == "auto":
        return None
    try:
        check_number("feature_weight", value, 1)
    except ValueError:
        raise ValueError(
            f"feature_weight must be 'auto' or a number in [0, 1], but is {plain(value)!r}."
        ) from None
    return float(value)


def read_scale(value: Any) -> bool | None:
    """Read `scale`: "auto", which gives None, or a flag."""
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"scale must be 'auto', True or False, but is {plain(value)!r}.")
    return bool(value)


def read_times(name: str, value: Any) -> tuple[float, ...] | None:
    """Read `tau` or `epsilon`: "auto", a positive number, or a sequence of them."""
    if isinstance(value, str) and value == "auto":
        return None
    try:
        times = list(value) if np.ndim(value) == 1 and len(value) else [value]
        for time in times:
            check_number(name, time, allow_zero=False)
    except ValueError:
        raise ValueError(
            f"{name} must be 'auto', a positive number, or a sequence of them, but is "
            f"{plain(value)!r}."
        ) from None
    return tuple(map(float, times))
