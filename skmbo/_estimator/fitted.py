"""The fitted state: one record, which is swapped into a classifier whole."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmbo._estimator.diagnostics import follows_counts
from skmbo._input.features import Columns
from skmbo._input.labels import Labels
from skmbo._input.prior import Prior
from skmbo._model.pipeline import Transduction
from skmbo._model.predictor import LabeledGraph
from skmbo._runtime.threads import Pool
from skmbo.graph._sample_graph import SampleGraph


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
    feature_weight_: float
    unreached_: NDArray
    energy_: NDArray
    taus_: NDArray
    n_iter_: int
    stop_reason_: str

    @classmethod
    def of(
        cls,
        columns: Columns,
        graph: SampleGraph,
        labels: Labels,
        prior: Prior,
        outcome: Transduction,
        pin_labels: bool,
        pool: Pool,
    ) -> Self:
        """Gather the state, with the outcome spread from vertices to rows."""
        follows = follows_counts(outcome, prior)
        labeled_graph = LabeledGraph(
            graph, labels, outcome.tables, outcome.predictor, follows, prior.ranges
        )
        distributions, state = _by_row(labeled_graph, pin_labels, pool)
        return cls(
            _labeled_graph=labeled_graph,
            n_features_in_=columns.count,
            feature_names_in_=columns.names,
            graph_=graph.row_edges,
            classes_=labels.classes,
            state_=state,
            label_distributions_=distributions,
            transduction_=labels.classes[state.argmax(axis=1)],
            class_masses_=outcome.masses,
            feature_weight_=outcome.feature_weight,
            unreached_=graph.rows_at(~outcome.reached),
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


def snapshot(model: Any) -> Any:
    """Return a twin of the model that keeps its present state if another thread refits it."""
    twin = object.__new__(type(model))
    twin.__dict__ = model.__dict__
    return twin


def read_labeled_graph(model: Any) -> LabeledGraph:
    """Return a model's labelled graph, under any names that the user has assigned to `classes_`."""
    check_is_fitted(model)
    attributes = vars(model)  # a fit in another thread swaps in a new one, and leaves this whole
    stored = attributes["_labeled_graph"]
    return replace(stored, labels=replace(stored.labels, classes=attributes["classes_"]))


def _by_row(fitted: LabeledGraph, pin_labels: bool, pool: Pool) -> list[NDArray]:
    """Spread the probabilities and the state from vertices to rows."""
    graph, labels = fitted.graph, fitted.labels
    halves = [half[graph.vertex_of_row] for half in np.hsplit(fitted.tables[0], 2)]
    if pin_labels:  # copies of a row may have other labels
        labeled = np.flatnonzero(labels.labeled)
        for values in halves:
            values[labeled] = 0
            values[labeled, labels.codes[labeled]] = 1
    if graph.absent_rows is not None:
        absent = graph.vertex_of_row < 0
        halves[0][absent], halves[1][absent] = np.hsplit(fitted.answer(graph.absent_rows, pool), 2)
    return halves
