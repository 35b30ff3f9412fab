"""Build a graph once, and label it with other coefficients than the classifiers use."""

import numpy as np

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.fitted import read_targets_on
from skmbo._estimator.seam import SharedGraphs, relabel
from skmbo._input.labels import parse_labels
from skmbo._input.training import read_training_data
from skmbo._model.predictor import probabilities_of, winners_of


def graph_of(X, adjacency=None, prior_proba=None, batch=None, **params):
    """Return the graph that a classifier builds. It does not depend on the labels."""
    model = MBO(n_jobs=1, **params)
    data = read_training_data(
        model, X, np.full(X.shape[0], -1), None, adjacency, prior_proba, batch
    )
    (graph,) = SharedGraphs.build([model], data, X).graphs.values()
    return graph


def answers_by(coefficients, graph, y, **params):
    """Return each row's class and probabilities, as a classifier would with these coefficients."""
    model = MBO(n_jobs=1, **params)
    labels, prior = read_targets_on(graph, model, parse_labels(y))
    answers = relabel(model, graph, labels, prior, coefficients).tables[0][graph.vertex_of_row]
    return labels.classes[winners_of(answers)], probabilities_of(answers)


def label_by(coefficients, graph, y, **params):
    return answers_by(coefficients, graph, y, **params)[0]
