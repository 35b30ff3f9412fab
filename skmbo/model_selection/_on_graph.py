"""A classifier of row numbers, through which GridSearchCV hides labels and not rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, clone

from skmbo._estimator.seam import BaseSchemeClassifier, SharedGraphs
from skmbo._input.labels import Labels


@dataclass(frozen=True)
class TrainingSet:
    """The graphs that a search needs, and all labels. Clones share them."""

    graphs: SharedGraphs
    labels: Labels

    def __sklearn_clone__(self) -> Self:
        return self


class OnGraph(ClassifierMixin, BaseEstimator):
    """Fit the labels of the given rows on the whole graph, and predict by transduction."""

    def __init__(self, model: BaseSchemeClassifier, training_set: TrainingSet) -> None:
        self.model = model
        self.training_set = training_set

    def fit(self, rows: NDArray, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit with all other rows unlabelled. y and the weights are for the scorers alone."""
        labels = self.training_set.labels.showing(rows[:, 0])
        self.model_ = self.training_set.graphs.fit(clone(self.model), labels)
        self.classes_ = labels.classes[np.isin(labels.classes, self.model_.classes_)]
        return self

    def predict_proba(self, rows: NDArray) -> NDArray:
        """Return the probabilities that the fit gave these rows, given a labelled class.

        Scorers refuse a column for an `other_class` that y does not hold.
        """
        probabilities = self.model_.label_distributions_[rows[:, 0]]
        if len(self.classes_) == len(self.model_.classes_):
            return probabilities
        known = probabilities[:, np.isin(self.model_.classes_, self.classes_)] + 1e-300
        return known / known.sum(axis=1, keepdims=True)

    def predict(self, rows: NDArray) -> NDArray:
        """Return the classes that the fit gave these rows."""
        return self.model_.transduction_[rows[:, 0]]
