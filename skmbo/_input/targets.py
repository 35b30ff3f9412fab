"""Join y, `sample_weight`, `other_class` and `class_prior` into what a fit learns from."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels, parse_labels
from skmbo._input.limits import check_memory_need, check_size
from skmbo._input.lookalikes import warn_of_lookalikes
from skmbo._input.minus_one import warn_of_minus_one
from skmbo._input.prior import Prior, read_prior
from skmbo._input.wording import plain
from skmbo._runtime.tensors import all_to_host
from skmbo._runtime.warn import warn


def read_training_labels(y: Any, unlabeled: Any, n_rows: int, has_other: bool = False) -> Labels:
    """Parse y. Refuse labels that cannot be fitted, and warn of those that look like a mistake."""
    # Beside a class that needs no label, −1 and +1 are the unlabelled and the positive rows.
    labels = parse_labels(y, unlabeled, known_classes=np.empty(0) if has_other else None)
    check_size(n_rows, len(labels.classes))
    if len(labels.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(labels.codes)}. "
            "Give every row an entry in y, and mark unlabelled rows with -1 or a missing value."
        )
    _require_two_classes(labels, unlabeled, has_other)
    warn_of_minus_one(labels, unlabeled)
    if len(labels.classes) > max(100, n_rows / 2):
        warn(
            f"y has {len(labels.classes):,} classes in {n_rows:,} rows, and looks like an "
            "identifier or a measurement. Check that y is the column of classes."
        )
    warn_of_lookalikes(labels)
    return labels


def read_targets(model: Any, labels: Labels, weights: NDArray | None) -> tuple[Labels, Prior]:
    """Return the labels that count under the model's parameters, and its prior."""
    has_other = model.other_class is not None
    _require_two_classes(labels, model.unlabeled, has_other)
    if weights is not None:
        labels = _with_weight(labels, weights, has_other)
    if has_other:
        labels = _with_other(labels, model.other_class, model.unlabeled)
    check_memory_need(labels, bool(model.pin_labels))
    class_prior = all_to_host(model.class_prior)
    return labels, read_prior(class_prior, labels, weights, bool(model.pin_labels))


def _require_two_classes(labels: Labels, unlabeled: Any, has_other: bool) -> None:
    """Refuse labels that leave nothing to tell apart."""
    names = labels.classes.tolist()
    if not names:
        raise ValueError(
            "y has no labelled row. Label at least one row of each class, and check that "
            f"unlabeled={plain(unlabeled)!r} does not mark them all."
        )
    if len(names) == 1 and not has_other:
        raise ValueError(
            f"y has only one class, {names[0]!r}. Label at least one row of another class, or "
            "name one that needs none with other_class=. If -1 is a class, pass unlabeled=None."
        )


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
    other = plain(other)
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
    return replace(
        labels, classes=classes, codes=labels.codes + (labels.codes >= place), other=place
    )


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
