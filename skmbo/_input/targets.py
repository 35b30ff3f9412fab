"""Join y, `sample_weight`, `other_class` and `class_prior` into what a fit learns from."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels, parse_labels, require_two_classes
from skmbo._input.prior import Prior, read_prior


def read_targets(model: Any, labels: Labels, weights: NDArray | None) -> tuple[Labels, Prior]:
    """Return the labels that count under the model's parameters, and its prior."""
    has_other = model.other_class is not None
    require_two_classes(labels, model.unlabeled, has_other)
    if weights is not None:
        labels = _with_weight(labels, weights, has_other)
    if has_other:
        labels = _with_other(labels, model.other_class, model.unlabeled)
    return labels, read_prior(model.class_prior, labels, weights, bool(model.pin_labels))


def _with_weight(labels: Labels, weights: NDArray, has_other: bool) -> Labels:
    """Drop the labels of weight 0, and any class that is left with none."""
    kept = labels.showing(np.flatnonzero(labels.labeled & (weights > 0)))
    if len(kept.classes) + has_other < 2:
        raise ValueError(
            f"Only the classes {kept.classes.tolist()} have a label whose sample_weight is above "
            "zero. Give weight to a labelled row of another class."
        )
    return kept


def _with_other(labels: Labels, other: Any, unlabeled: Any) -> Labels:
    """Sort the class `other` in among the classes, unless it is one of them."""
    names = labels.classes.tolist()
    other = other.item() if isinstance(other, np.generic) else other
    _check_other(other, names, unlabeled)
    if other in names:
        if len(names) == 1:
            raise ValueError(
                f"y has only one class, which is other_class={other!r}. Label a row of another."
            )
        return replace(labels, other=names.index(other))
    place = sum(name < other for name in names)
    dtype = object if labels.classes.dtype == object else None
    classes = np.array([*names[:place], other, *names[place:]], dtype)
    return Labels(classes, labels.codes + (labels.codes >= place), place)


def _check_other(other: Any, names: list, unlabeled: Any) -> None:
    if isinstance(names[0], str | bytes):
        is_alike = isinstance(other, str if isinstance(names[0], str) else bytes)
        example = "'other'"
    else:
        is_alike = isinstance(other, int) or (isinstance(other, float) and other.is_integer())
        example = "a whole number that no class has"
    if not is_alike:
        raise ValueError(
            f"other_class must be one label of the same kind as those of y, such as {names[0]!r}, "
            f"but is {other!r}. Pass {example}, or convert y."
        )
    if not parse_labels(np.array([other]), unlabeled).labeled.all():
        raise ValueError(
            f"other_class={other!r} is also what marks an unlabelled row in y. Give the class "
            f"another name, such as {example}."
        )
