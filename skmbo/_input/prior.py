"""Read `class_prior`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels
from skmbo._input.parameters import check_choice


@dataclass(frozen=True)
class Prior:
    """What the user knows of the classes' sizes.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,) or None
        None asks for an estimate.
    trusts_counts : bool
        Whether the numbers of labels say anything of the shares.
    """

    shares: NDArray | None
    trusts_counts: bool = False


def read_prior(class_prior: Any, labels: Labels) -> Prior:
    """Check `class_prior` against the labels."""
    names = labels.classes.tolist()
    if hasattr(class_prior, "items"):
        return Prior(_read_shares(_in_order(dict(class_prior.items()), names), names))
    if not isinstance(class_prior, str):
        return Prior(_read_shares(class_prior, names))
    check_choice("class_prior", class_prior, {"auto", "graph", "labeled", "uniform"})
    if class_prior == "labeled":
        return Prior(_read_shares(labels.counts, names), trusts_counts=True)
    if class_prior == "uniform":
        return Prior(_read_shares(np.ones(len(names)), names))
    return Prior(None, trusts_counts=class_prior == "auto")


def _read_shares(class_prior: Any, names: list) -> NDArray:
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
