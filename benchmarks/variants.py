"""Label one data set with other steps or constants than the classifiers use."""

import numpy as np

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import read_labeled_graph, relabel
from skmbo._input.labels import parse_labels
from skmbo._input.targets import read_targets


def graph_of(X, adjacency=None, **params):
    """Return the graph that a classifier builds. It does not depend on the labels."""
    model = MBO(n_jobs=1, feature_weight=0, **params)
    model.fit(X, np.arange(X.shape[0]) % 2, adjacency=adjacency)
    return read_labeled_graph(model).graph


def label_by(method, graph, y, **params):
    """Return the class of every row, as a classifier would find it by these steps."""
    model = MBO(n_jobs=1, **params)
    labels, prior = read_targets(model, parse_labels(y), None)
    outcome = relabel(model, graph, labels, prior, method)
    return labels.classes[outcome.probabilities.argmax(axis=1)[graph.vertex_of_row]]
