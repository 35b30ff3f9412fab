"""Read a search's `scoring`, and score a fitted classifier by it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmbo._estimator.seam import BaseSchemeClassifier, read_labeled_graph
from skmbo._input.labels import labeled_rows, parse_labels
from skmbo._input.row_names import labels_for
from skmbo._input.weights import read_weights
from skmbo._validation.answers import Answers, read_scorer, score_answers


def read_scorers(scoring: Any) -> Callable | dict[str, Callable]:
    """Return the scorer that `scoring` names, or several by name."""
    if isinstance(scoring, dict):
        return {name: read_scorer(each) for name, each in scoring.items()}
    if isinstance(scoring, list | tuple | set):
        return {name: read_scorer(name) for name in scoring}
    return read_scorer(scoring)


def score_labeled_rows(
    scorer: Callable, model: BaseSchemeClassifier, X: Any, y: Any, sample_weight: Any
) -> Any:
    """Score the predictions for the rows of X that y labels."""
    probabilities, classes = np.asarray(model.predict_proba(X)), model.classes_
    labels = parse_labels(labels_for(X, y, len(probabilities)), model.unlabeled, classes)
    rows = labeled_rows(labels, len(probabilities))
    weights = read_weights(sample_weight, len(probabilities))
    has_label = read_labeled_graph(model).labels.counts > 0
    answers = Answers(classes, np.asarray(model.predict(X)), probabilities)
    answers = answers.over(np.union1d(classes[has_label], labels.classes))
    truth = labels.at(rows)
    return score_answers(scorer, answers, rows, truth, None if weights is None else weights[rows])
