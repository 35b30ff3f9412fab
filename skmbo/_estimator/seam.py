"""All that the tools may ask of a classifier, beyond its public attributes.

`labeling`, `model_selection` and `plotting` import nothing else from this folder.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmbo._backends import open_backend
from skmbo._estimator.base import BaseSchemeClassifier
from skmbo._estimator.fitted import (
    read_graph,
    read_labeled_graph,
    read_targets_on,
)
from skmbo._input.labels import Labels
from skmbo._input.tables import Columns
from skmbo._input.targets import Prior, read_prior
from skmbo._input.training import TrainingData
from skmbo._model.attribution import Attribution, attribute
from skmbo._model.levels import Levels
from skmbo._model.pipeline import Transduction, transduce
from skmbo._model.posing import levels_for_folds
from skmbo._model.predictor import LabeledGraph
from skmbo._model.stacking import Coefficients
from skmbo.graph._sample_graph import GraphSettings, SampleGraph

__all__ = [
    "BaseSchemeClassifier",
    "SharedGraphs",
    "attribute_vertex",
    "fitted_classifier",
    "folding",
    "layers_around",
    "prior_of",
    "read_graph",
    "read_labeled_graph",
    "relabel",
]


def layers_around(model: Any) -> list[Any]:
    """Return `model`, and in turn what it ends with, found best or froze, down to a classifier."""
    if isinstance(model, BaseSchemeClassifier):
        return [model]
    if isinstance(model, FrozenEstimator):
        return [model, *layers_around(model.estimator)]
    if isinstance(model, Pipeline):
        return [model, *layers_around(model[-1])]
    if hasattr(model, "best_estimator_"):
        return [model, *layers_around(model.best_estimator_)]
    raise ValueError(
        "Pass a fitted skmbo classifier, or a fitted Pipeline or search that ends in one, "
        f"and not {type(model).__name__}."
    )


def fitted_classifier(model: Any) -> BaseSchemeClassifier:
    """Return the fitted classifier that `model` is or holds."""
    classifier = layers_around(model)[-1]
    check_is_fitted(classifier)
    return classifier


def prior_of(classifier: BaseSchemeClassifier, fitted: LabeledGraph, labels: Labels) -> Prior:
    """Return what the classifier's `class_prior` means beside these labels."""
    weights, pin_labels = fitted.graph.row_weights, bool(classifier.pin_labels)
    return read_prior(classifier.class_prior, labels, weights, pin_labels)


def relabel(
    classifier: BaseSchemeClassifier,
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    fitted: Coefficients | None = None,
) -> Transduction:
    """Label a graph by the classifier's scheme, in silence. The classifier is not changed."""
    scheme = classifier._scheme_settings()
    with open_backend(classifier.n_jobs, classifier.device, is_required=False) as backend:
        levels = Levels.of(graph, labels, scheme.degree_exponent, backend)
        return transduce(levels, labels, prior, scheme, backend, fitted)


def attribute_vertex(
    classifier: BaseSchemeClassifier, graph: SampleGraph, labels: Labels, prior: Prior, vertex: int
) -> Attribution:
    """Take apart the logits that `relabel` would give a vertex."""
    scheme = classifier._scheme_settings()
    with open_backend(classifier.n_jobs, classifier.device, is_required=False) as backend:
        levels = Levels.of(graph, labels, scheme.degree_exponent, backend)
        return attribute(levels, labels, prior, scheme, backend, vertex)


@contextmanager
def folding(
    classifier: BaseSchemeClassifier, graph: SampleGraph, labels: Labels, prior: Prior
) -> Iterator[tuple[SampleGraph, Callable[[Labels, Prior], Transduction]]]:
    """Yield a graph that has all labelled rows, and what relabels it with some labels hidden."""
    scheme = classifier._scheme_settings()
    with open_backend(classifier.n_jobs, classifier.device, is_required=False) as backend:
        levels = levels_for_folds(graph, labels, prior, scheme, backend)
        yield levels.fine, partial(transduce, levels, scheme=scheme, backend=backend)


@dataclass(frozen=True)
class SharedGraphs:
    """The graphs of one X, on which several classifiers are fitted without X."""

    columns: Columns
    graphs: dict[GraphSettings, SampleGraph | Exception]

    @classmethod
    def build(cls, classifiers: Iterable[BaseSchemeClassifier], data: TrainingData, X: Any) -> Self:
        """Build each graph that the classifiers need, once, from the `data` that was read of X.

        A failure is left for their `fit` to raise, where a search can give it a score.
        """
        graphs: dict[GraphSettings, SampleGraph | Exception] = {}
        for classifier in classifiers:
            with suppress(ValueError), classifier._open_backend(X) as backend:
                if (settings := classifier._graph_settings()) not in graphs:
                    try:
                        graphs[settings] = classifier._build_graph(data, backend)
                    except (TypeError, ValueError) as error:
                        graphs[settings] = error
        return cls(data.columns, graphs)

    def fit(self, classifier: BaseSchemeClassifier, labels: Labels) -> BaseSchemeClassifier:
        """Fit the classifier on its graph, with the result of its own `fit`."""
        with classifier._open_backend() as backend:
            graph, scheme = self.graphs[classifier._graph_settings()], classifier._scheme_settings()
            if isinstance(graph, Exception):
                raise graph
            labels, prior = read_targets_on(graph, classifier, labels)
            return classifier._label(self.columns, graph, labels, prior, scheme, backend)
