"""Read `class_prior`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels
from skmbo._input.parameters import check_choice


def read_prior(class_prior: Any, labels: Labels) -> NDArray | str:
    """Return the share of each class, or the name of the estimate to make."""
    names = labels.classes.tolist()
    if isinstance(class_prior, str):
        check_choice("class_prior", class_prior, {"auto", "graph", "labeled", "uniform"})
        if class_prior in ("auto", "graph"):
            return class_prior
        class_prior = labels.counts if class_prior == "labeled" else np.ones(len(names))
    elif hasattr(class_prior, "items"):
        class_prior = _in_order(dict(class_prior.items()), names)
    try:
        shares = np.array(class_prior, dtype=np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (len(names),):
        raise ValueError(
            "class_prior must be 'auto', 'graph', 'labeled', 'uniform', a mapping by class, or "
            f"one number for each of the {len(names)} classes {names}, but is {class_prior!r}."
        )
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.max() > 0):
        raise ValueError(
            f"class_prior holds {shares.tolist()}. Pass shares or counts that are finite, not "
            "negative, and not all zero."
        )
    shares /= shares.max()
    return shares / shares.sum()


def _in_order(mapping: dict, names: list) -> list:
    known = set(names)
    if unknown := [name for name in mapping if name not in known]:
        raise ValueError(
            f"class_prior names {unknown}, which no labelled row has. The classes are {names}. "
            "Label a row of each class, or leave it out."
        )
    if missing := [name for name in names if name not in mapping]:
        raise ValueError(f"class_prior is missing the classes {missing}. Give each one a share.")
    return [mapping[name] for name in names]
