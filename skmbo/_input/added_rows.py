"""Read what `add_rows` is given, and join it to what the model has."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.features import check_chunked, check_in_memory
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.limits import check_size
from skmbo._input.lookalikes import warn_of_lookalikes
from skmbo._input.row_names import index_names, labels_for
from skmbo._input.wording import named, plain
from skmbo._runtime.dask_scheduler import is_dask, with_lengths


def check_added_features(model: Any, X: Any) -> Any:
    """Return X in a form that an index can read, if it has the model's columns."""
    if is_dask(X):
        return with_lengths(check_chunked(X, model, reset=False))
    return check_in_memory(X, model, reset=False)


def join_labels(old: Labels, X: Any, y: Any, n_rows: int, unlabeled: Any) -> Labels:
    """Return the labels of the old rows and then of the new, as if they had come as one y."""
    given = replace(old.showing(np.flatnonzero(old.labeled)), other=None)
    if y is None:
        new = Labels(given.classes[:0], np.full(n_rows, -1))
    else:
        new = parse_labels(labels_for(X, y, n_rows), unlabeled, old.classes)
    if len(new.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(new.codes)}. Give "
            "each new row an entry in y, and leave the old rows out of it."
        )
    classes = _join_classes(given.classes, new.classes)
    check_size(len(old.codes) + n_rows, len(classes))
    joined = Labels(
        classes,
        np.r_[_codes_among(given, classes), _codes_among(new, classes)],
        markers=tuple(dict.fromkeys(old.markers + new.markers)),
        has_gaps=old.has_gaps or new.has_gaps,
    )
    if len(classes) > len(given.classes):
        warn_of_lookalikes(joined)
    return joined


def join_names(old: NDArray | None, X: Any, n_rows: int) -> NDArray | None:
    """Name the new rows by the index of X, or else by their numbers. No name may be taken."""
    if old is None:
        return None
    names = index_names(X) or range(len(old), len(old) + n_rows)
    known = set(old.tolist())
    if taken := [name for name in names if name in known]:
        raise ValueError(
            f"The model knows its rows by name, and already has the {named('row', taken)}. Pass X "
            "as a data frame whose index gives each new row a name of its own."
        )
    return np.fromiter([*old, *names], object)


def _join_classes(old: NDArray, new: NDArray) -> NDArray:
    known = set(old.tolist())
    added = new[np.array([name not in known for name in new.tolist()], bool)]
    if len(added) == 0:
        return old
    if _kind(added[0]) != _kind(old[0]):
        raise ValueError(
            f"y holds {plain(added[0])!r}, and the model's classes are like {plain(old[0])!r}. "
            "Convert y, so that it names the classes as the y of fit did."
        )
    return np.sort(np.concatenate([old, added]))


def _kind(name: Any) -> tuple[bool, bool]:
    return isinstance(name, str), isinstance(name, bytes)


def _codes_among(labels: Labels, classes: NDArray) -> NDArray:
    place = {name: code for code, name in enumerate(classes.tolist())}
    return np.array([*map(place.get, labels.classes.tolist()), -1])[labels.codes]
