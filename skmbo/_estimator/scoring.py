"""Accuracy on the labelled rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._input.features import check_features
from skmbo._input.labels import Labels
from skmbo._runtime.dask_scheduler import compute, is_dask, with_lengths


def labeled_accuracy(model: Any, X: Any, labels: Labels, sample_weight: Any) -> float:
    """Predict the labelled rows alone, and return the weighted share that is right."""
    n_rows = len(labels.codes)
    weights = np.ones(n_rows) if sample_weight is None else np.asarray(sample_weight, np.float64)
    X = X.tocsr() if sp.issparse(X) else X
    X = X if hasattr(X, "shape") else np.asarray(X)
    if is_dask(X):  # a frame cannot select rows by position, and its array can
        X = with_lengths(check_features(model, X, reset=False))
    if X.shape[0] != n_rows or weights.shape != (n_rows,):
        raise ValueError(
            "X, y and any sample_weight have inconsistent numbers of samples: "
            f"{X.shape[0]}, {n_rows} and {weights.size}. Pass one entry for each row."
        )
    rows = np.flatnonzero(labels.labeled)
    if len(rows) == 0:
        raise ValueError(
            "y has no labelled row to score. In a search, pass "
            "cv=skmbo.model_selection.SemiSupervisedKFold(), which tests on labelled rows."
        )
    if _is_text(labels.classes) != _is_text(model.classes_):
        raise ValueError(
            f"y holds labels such as {labels.classes.tolist()[0]!r}, but the model's classes are "
            f"such as {model.classes_.tolist()[0]!r}. Convert y to the type used in fit."
        )
    if is_dask(X):
        predicted = model.classes_[compute(model._probabilities(X[rows]).argmax(axis=1))[0]]
    else:
        predicted = model.predict(X.iloc[rows] if hasattr(X, "iloc") else X[rows])
    return float(np.average(predicted == labels.classes[labels.codes[rows]], weights=weights[rows]))


def _is_text(classes: np.ndarray) -> bool:
    return isinstance(classes[0], str)
