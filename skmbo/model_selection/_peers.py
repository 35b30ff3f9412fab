"""Tell what an estimator expects of y, and fit it so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import LabelPropagation, LabelSpreading, SelfTrainingClassifier

from skmbo._input.labels import Labels, parse_labels
from skmbo._input.markers import is_auto


def last_step(estimator: Any) -> Any:
    """Return the classifier at the end of any Pipelines and searches: the best, once fitted."""
    if isinstance(estimator, Pipeline):
        return last_step(estimator[-1])
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return last_step(getattr(estimator, "best_estimator_", estimator.estimator))
    return estimator


def reads_markers(estimator: Any) -> bool:
    """Say whether it reads y as skmbo does, by a parameter `unlabeled`."""
    return hasattr(last_step(estimator), "unlabeled")


def marker_of(estimator: Any) -> Any:
    """Return what marks an unlabelled row for it."""
    return getattr(last_step(estimator), "unlabeled", "auto")


def takes_unlabeled_rows(estimator: Any) -> bool:
    """Say whether it is known to take a partly labelled y."""
    peers = LabelPropagation | LabelSpreading | SelfTrainingClassifier
    return reads_markers(estimator) or isinstance(last_step(estimator), peers)


def fit_copy(estimator: Any, X: Any, labels: Labels, **params: Any) -> Any:
    """Fit a copy of an estimator that takes unlabelled rows.

    skmbo's get the classes' own names, which their parameters may use. All others get numbers and
    −1, as scikit-learn has it.
    """
    copy = clone(estimator)
    if not reads_markers(copy):
        return copy.fit(X, labels.codes, **params)
    if not parse_labels(labels.classes, marker_of(copy), labels.classes[:0]).labeled.all():
        # Its marker is a class here.
        names = [name for name in copy.get_params() if name.split("__")[-1] == "unlabeled"]
        copy.set_params(**dict.fromkeys(names))
    return copy.fit(X, _write_names(labels, marker_of(copy)), **params)


def _write_names(labels: Labels, marker: Any) -> NDArray:
    """Return a y that a search's scorers can read too, as they cannot numbers beside None."""
    names = labels.classes[labels.codes]
    if names.dtype.kind not in "biuf":
        names = names.astype(object)
        names[~labels.labeled] = None
        return names
    if is_auto(marker):
        return np.where(labels.labeled, names.astype(np.int64), -1)
    return np.where(labels.labeled, names, np.nan)


def read_classes(labels: Labels, fitted: Any) -> NDArray:
    """Return the names of the classes of an estimator that `fit_copy` returned."""
    if not reads_markers(fitted):
        return labels.classes[fitted.classes_]
    is_same = np.array_equal(fitted.classes_, labels.classes)
    return labels.classes if is_same else fitted.classes_
