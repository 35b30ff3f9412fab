"""A classifier of row numbers and its scorers, through which GridSearchCV hides labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, clone

from skmbo._estimator.seam import BaseSchemeClassifier, SharedGraphs
from skmbo._input.labels import Labels
from skmbo._validation.answers import Answers, score_answers


@dataclass(frozen=True)
class TrainingSet:
    """The graphs that a search needs, and all labels. Clones share them."""

    graphs: SharedGraphs
    labels: Labels

    def __sklearn_clone__(self) -> Self:
        return self


class OnGraph(ClassifierMixin, BaseEstimator):
    """Fit the labels of the given rows on the whole graph, and answer by transduction."""

    def __init__(self, model: BaseSchemeClassifier, training_set: TrainingSet) -> None:
        self.model = model
        self.training_set = training_set

    def fit(self, rows: NDArray, y: Any = None) -> Self:
        """Fit with all other rows unlabelled. y is for the scorers alone."""
        labels = self.training_set.labels.showing(rows[:, 0])
        model = self.model_ = self.training_set.graphs.fit(clone(self.model), labels)
        answers = Answers(model.classes_, model.transduction_, model.label_distributions_)
        self.answers_ = answers.over(self.training_set.labels.classes)
        return self


@dataclass(frozen=True)
class OnGraphScorer:
    """A scorer of an `OnGraph`. The `weights` go by row."""

    scorer: Callable
    weights: NDArray | None

    def __call__(self, fitted: OnGraph, rows: NDArray, truth: NDArray) -> Any:
        rows = rows[:, 0]
        weights = None if self.weights is None else self.weights[rows]
        return score_answers(self.scorer, fitted.answers_, rows, truth, weights)


def on_graph(scorers: Callable | dict[str, Callable], weights: NDArray | None) -> Any:
    """Return the same scorers, for an `OnGraph`."""
    if isinstance(scorers, dict):
        return {name: OnGraphScorer(scorer, weights) for name, scorer in scorers.items()}
    return OnGraphScorer(scorers, weights)
