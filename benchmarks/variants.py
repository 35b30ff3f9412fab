"""Build a graph once, and label it with other coefficients than the classifiers use."""

import numpy as np

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.fitted import read_targets_on
from skmbo._estimator.seam import SharedGraphs, relabel
from skmbo._input.labels import parse_labels
from skmbo._input.training import read_training_data
from skmbo._model.predictor import winners_of


def graph_of(X, adjacency=None, prior_proba=None, batch=None, **params):
    """Return the graph that a classifier builds. It does not depend on the labels."""
    model = MBO(n_jobs=1, **params)
    data = read_training_data(
        model, X, np.full(X.shape[0], -1), None, adjacency, prior_proba, batch
    )
    (graph,) = SharedGraphs.build([model], data, X).graphs.values()
    return graph


def label_by(coefficients, graph, y, **params):
    """Return the class of every row, as a classifier would find it with these coefficients."""
    model = MBO(n_jobs=1, **params)
    labels, prior = read_targets_on(graph, model, parse_labels(y))
    outcome = relabel(model, graph, labels, prior, coefficients)
    return labels.classes[winners_of(outcome.tables[0])[graph.vertex_of_row]]
