"""A classifier of row numbers, through which GridSearchCV hides labels and not rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, clone

from skmbo._estimator.base import BaseSchemeClassifier
from skmbo.graph._sample_graph import GraphSettings, SampleGraph


@dataclass(frozen=True)
class SharedGraphs:
    """The graphs that a search needs, by their settings. Clones share them."""

    graphs: dict[GraphSettings, SampleGraph]

    def __sklearn_clone__(self) -> Self:
        return self


class OnGraph(ClassifierMixin, BaseEstimator):
    """Fit the labels of the given rows on the whole graph, and predict by transduction."""

    def __init__(self, model: BaseSchemeClassifier, shared: SharedGraphs) -> None:
        self.model = model
        self.shared = shared

    def fit(self, rows: NDArray, y: NDArray) -> Self:
        """Fit with all other rows unlabelled."""
        graph = self.shared.graphs[self.model._graph_settings()]
        visible = np.full(len(graph.vertex_of_row), None)
        visible[rows[:, 0]] = y
        model = clone(self.model).set_params(unlabeled=None)._adopt(graph).update_labels(visible)
        self.classes_, self.probabilities_ = model.classes_, model.label_distributions_
        return self

    def predict_proba(self, rows: NDArray) -> NDArray:
        """Return the probabilities that the fit gave these rows."""
        return self.probabilities_[rows[:, 0]]

    def predict(self, rows: NDArray) -> NDArray:
        """Return the classes that the fit gave these rows."""
        return self.classes_[self.predict_proba(rows).argmax(axis=1)]
