"""All that the tools may ask of a classifier, beyond its public attributes.

`labeling`, `model_selection`, `plotting` and `_validation` import nothing else from this folder.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmbo._estimator.base import BaseSchemeClassifier
from skmbo._estimator.fitted import read_labeled_graph
from skmbo._input.devices import device_if_usable, read_device, use_in_place
from skmbo._input.features import Columns
from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._input.targets import read_targets
from skmbo._input.training_rows import TrainingRows
from skmbo._model.pipeline import Transduction, transduce
from skmbo._model.stacking import Coefficients
from skmbo._runtime.progress import open_runtime
from skmbo.graph._sample_graph import SampleGraph
from skmbo.graph._settings import GraphSettings

__all__ = [
    "BaseSchemeClassifier",
    "SharedGraphs",
    "fitted_classifier",
    "layers_around",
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


def relabel(
    classifier: BaseSchemeClassifier,
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    fitted: Coefficients | None = None,
) -> Transduction:
    """Label a graph by the classifier's scheme, in silence. The classifier is not changed."""
    scheme = classifier._scheme_settings()
    with open_runtime(classifier.n_jobs, device=device_if_usable(classifier.device)) as runtime:
        return transduce(graph, labels, prior, scheme, runtime, fitted)


@dataclass(frozen=True)
class SharedGraphs:
    """The graphs of one X, on which several classifiers are fitted without X."""

    columns: Columns
    graphs: dict[GraphSettings, SampleGraph | Exception]

    @classmethod
    def build(cls, classifiers: Iterable[BaseSchemeClassifier], rows: TrainingRows, X: Any) -> Self:
        """Build each graph that the classifiers need, once. A failure is kept for their `fit`.

        `rows` were read from X.
        """
        graphs: dict[GraphSettings, SampleGraph | Exception] = {}
        for classifier in classifiers:
            try:
                settings, device = classifier._graph_settings(), read_device(classifier.device, X)
            except ValueError:  # `fit` raises it again, where a search can give it a score
                continue
            if settings not in graphs:
                use_in_place(device, X, rows.X)
                try:
                    graphs[settings] = classifier._build_graph(rows, device)
                except (TypeError, ValueError) as error:
                    graphs[settings] = error
        return cls(rows.columns, graphs)

    def fit(self, classifier: BaseSchemeClassifier, labels: Labels) -> BaseSchemeClassifier:
        """Fit the classifier on its graph, with the result of its own `fit`."""
        device = read_device(classifier.device)
        graph, scheme = self.graphs[classifier._graph_settings()], classifier._scheme_settings()
        if isinstance(graph, Exception):
            raise graph
        labels, prior = read_targets(classifier, labels, graph.row_weights)
        return classifier._label(self.columns, graph, labels, prior, scheme, device)
