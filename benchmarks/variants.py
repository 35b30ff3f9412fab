"""Build a graph once, and label it with other coefficients than the classifiers use."""

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import SharedGraphs, relabel
from skmbo._input.labels import parse_labels
from skmbo._input.targets import read_targets
from skmbo._input.training_rows import TrainingRows
from skmbo._model.predictor import winners_of


def graph_of(X, adjacency=None, **params):
    """Return the graph that a classifier builds. It does not depend on the labels."""
    model = MBO(n_jobs=1, **params)
    rows = TrainingRows.read(model, X, [0] * X.shape[0], None, adjacency)
    (graph,) = SharedGraphs.build([model], rows, X).graphs.values()
    return graph


def label_by(coefficients, graph, y, **params):
    """Return the class of every row, as a classifier would find it with these coefficients."""
    model = MBO(n_jobs=1, **params)
    labels, prior = read_targets(model, parse_labels(y), None)
    outcome = relabel(model, graph, labels, prior, coefficients)
    return labels.classes[winners_of(outcome.tables[0])[graph.vertex_of_row]]
