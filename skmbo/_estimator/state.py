"""The fitted state: one record, which is swapped into a classifier whole."""

from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from skmbo._input.features import check_training_features
from skmbo._input.labels import Labels
from skmbo._transduction.labeled_graph import LabeledGraph
from skmbo._transduction.pipeline import Transduction
from skmbo.graph._sample_graph import SampleGraph

Model = TypeVar("Model", bound=BaseEstimator)


@dataclass(frozen=True)
class Columns:
    """The number of columns of the training X, and their names if it had any."""

    count: int
    names: NDArray | None

    @classmethod
    def of(cls, model: Any) -> Self:
        """Read them from the attributes in which scikit-learn records them."""
        return cls(model.n_features_in_, getattr(model, "feature_names_in_", None))


@dataclass(frozen=True)
class FittedState:
    """All that a fit leaves behind. Each field becomes an attribute of the classifier.

    The public ones are explained in the classifiers' docstrings.
    """

    _labeled_graph: LabeledGraph
    n_features_in_: int
    feature_names_in_: NDArray | None
    graph_: sp.csr_array
    classes_: NDArray
    state_: NDArray
    label_distributions_: NDArray
    transduction_: NDArray
    class_masses_: NDArray
    unreached_: NDArray
    energy_: NDArray
    taus_: NDArray
    n_iter_: int
    stop_reason_: str

    @classmethod
    def of(
        cls, columns: Columns, graph: SampleGraph, labels: Labels, outcome: Transduction
    ) -> Self:
        """Gather the state, with the outcome spread from vertices to rows."""
        distributions = _by_row(outcome.probabilities, graph, labels)
        return cls(
            _labeled_graph=LabeledGraph(
                graph, labels, outcome.probabilities, outcome.shares, outcome.masses.follow_counts
            ),
            n_features_in_=columns.count,
            feature_names_in_=columns.names,
            graph_=graph.row_edges,
            classes_=labels.classes,
            state_=_by_row(outcome.state, graph, labels),
            label_distributions_=distributions,
            transduction_=labels.classes[distributions.argmax(axis=1)],
            class_masses_=outcome.shares,
            unreached_=~outcome.reached[graph.vertex_of_row],
            energy_=outcome.energies,
            taus_=outcome.taus,
            n_iter_=len(outcome.taus),
            stop_reason_=outcome.stop_reason,
        )

    def swap_into(self, model: BaseEstimator) -> None:
        """Replace the model's fitted state by one assignment, so that none is ever half there."""
        attributes = vars(model) | {field.name: getattr(self, field.name) for field in fields(self)}
        if self.feature_names_in_ is None:
            del attributes["feature_names_in_"]
        model.__dict__ = attributes


def snapshot(model: Model) -> Model:
    """Return the model as it is now. A later fit of either leaves the other as it was."""
    other = object.__new__(type(model))
    other.__dict__ = vars(model).copy()
    return other


def read_training_features(model: BaseEstimator, X: Any) -> tuple[Any, Columns]:
    """Return X checked, and its columns. The model is not changed."""
    draft = snapshot(model)
    return check_training_features(X, draft), Columns.of(draft)


def _by_row(values: NDArray, graph: SampleGraph, labels: Labels) -> NDArray:
    """Spread values from vertices to rows. A labelled row keeps its own label."""
    rows = values[graph.vertex_of_row]
    labeled = np.flatnonzero(labels.labeled)
    rows[labeled] = 0
    rows[labeled, labels.codes[labeled]] = 1
    return rows
