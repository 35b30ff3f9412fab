"""Accuracy on the labelled rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._estimator.queries import Queries
from skmbo._input.labels import Labels, labeled_rows
from skmbo._runtime.tensors import to_host


def labeled_accuracy(queries: Queries, labels: Labels, sample_weight: Any) -> float:
    """Predict the labelled rows alone, and return the weighted share that is right."""
    n_rows, classes = len(labels.codes), queries.model.classes_
    if sample_weight is None:
        sample_weight = np.ones(n_rows)
    sample_weight = np.asarray(to_host(sample_weight), np.float64)
    if queries.count() != n_rows or sample_weight.shape != (n_rows,):
        raise ValueError(
            "X, y and any sample_weight have inconsistent numbers of samples: "
            f"{queries.count()}, {n_rows} and {sample_weight.size}. Pass one entry for each row."
        )
    rows = labeled_rows(labels, n_rows)
    if _is_text(labels.classes) != _is_text(classes):
        raise ValueError(
            f"y holds labels such as {labels.classes.tolist()[0]!r}, but the model's classes are "
            f"such as {classes.tolist()[0]!r}. Convert y to the type used in fit."
        )
    is_right = queries.predict_at(rows) == labels.at(rows)
    return float(np.average(is_right, weights=sample_weight[rows]))


def _is_text(classes: NDArray) -> bool:
    return isinstance(classes[0], str)
