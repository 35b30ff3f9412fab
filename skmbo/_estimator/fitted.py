"""The fitted state of a classifier: how a labelling makes it, and how it is read."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from skmbo._backends.base import Backend
from skmbo._estimator.alarms import follows_counts, warn_of_labels, warn_of_outcome
from skmbo._estimator.saving import ON_DEMAND
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior, read_targets
from skmbo._model.levels import Levels
from skmbo._model.pipeline import transduce
from skmbo._model.predictor import LabeledGraph, winners_of
from skmbo._model.scheme import SchemeSettings
from skmbo.graph._sample_graph import SampleGraph

OUTCOMES = {
    *("transduction_", "label_distributions_", "state_", "class_masses_", "unreached_"),
    *("feature_weight_", "learner_weights_", "energy_", "taus_", "n_iter_", "stop_reason_"),
}


def label_graph(
    graph: SampleGraph,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    unlabeled: Any,
    backend: Backend,
) -> tuple[LabeledGraph, dict[str, Any]]:
    """Label the graph, give any warnings, and return the attributes of `OUTCOMES`."""
    levels = Levels.of(graph, labels, scheme.degree_exponent, backend)
    outcome = transduce(levels, labels, prior, scheme, backend)
    del levels  # to make room for the attributes
    follows = bool(labels.labeled.any()) and follows_counts(outcome, prior)
    terms = outcome.tables, outcome.predictor, follows, prior.ranges, scheme.pin_labels
    fitted, eager = LabeledGraph(graph, labels, *terms), ["state_", "label_distributions_"]
    own = {} if graph.is_on_cluster else {name: ON_DEMAND[name](fitted, backend) for name in eager}
    winners = own["state_"].argmax(axis=1) if own else fitted.by_row(winners_of, backend)
    warn_of_labels(outcome, graph, labels, unlabeled)
    warn_of_outcome(outcome, graph, labels, prior, scheme)
    return fitted, own | {
        "transduction_": labels.classes[winners],
        "class_masses_": outcome.masses,
        "feature_weight_": outcome.feature_weight,
        "learner_weights_": outcome.learner_weights,
        "unreached_": graph.rows_at(~outcome.reached),
        "energy_": outcome.energies,
        "taus_": outcome.taus,
        "n_iter_": len(outcome.taus),
        "stop_reason_": outcome.stop_reason,
    }


def read_graph(model: Any) -> LabeledGraph:
    """Return a model's graph and labels, under any names that were assigned to `classes_`."""
    check_is_fitted(model)
    attributes = vars(model)  # a fit in another thread swaps in a new one, and leaves this whole
    stored, classes = attributes["_labeled_graph"], attributes["classes_"]
    graph, scores = stored.graph, stored.graph.prior_proba
    if scores is not None and classes is not stored.labels.classes:
        columns = stored.rule.outside["prior_proba"].reader.columns
        graph = replace(graph, prior_proba=replace(scores, classes=np.asarray(classes)[columns]))
    return replace(stored, graph=graph, labels=replace(stored.labels, classes=classes))


def read_labeled_graph(model: Any) -> LabeledGraph:
    """Return the same, of a model that has classes to tell apart."""
    if (fitted := read_graph(model)).rule is None:
        names = fitted.labels.classes.tolist()
        found = f"only one class, {names[0]!r}" if names else "no labelled row"
        raise NotFittedError(
            f"y has {found}, so this model has only its graph. Label rows of two classes, such as "
            "those of labeling.suggest_rows, and call update_labels; or fit with prior_proba. "
            f"If y does have labels, check that unlabeled={model.unlabeled!r} does not mark them."
        )
    return fitted


def read_targets_on(graph: SampleGraph, model: Any, labels: Labels) -> tuple[Labels, Prior]:
    """Return `read_targets` for a graph that is built."""
    weights, on_cluster = graph.row_weights, graph.is_on_cluster
    return read_targets(
        model, labels, weights, lambda: graph.n_vertices, on_cluster, graph.prior_proba
    )
