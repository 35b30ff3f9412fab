"""Rank the given labels by how wrong they look."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._estimator.seam import fitted_classifier, read_labeled_graph, relabel
from skmbo._input.parameters import check_count
from skmbo._input.prior import Prior


@dataclass(frozen=True)
class LabelRanking:
    """The labelled rows, the most suspect first. `rank_labels` returns it.

    Attributes
    ----------
    rows : ndarray of shape (n_labels,)
        Positions in the training data.
    disagreement : ndarray of shape (n_labels,)
        From 0 to 1, and above ½ where the rest of the graph prefers another class. NaN, and last,
        for a class's only label, which nothing can confirm.
    given, suggested : ndarray of shape (n_labels,)
        Each row's label, and the class that it gets when that label is hidden.

    Examples
    --------
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import rank_labels
    >>> model = MassConservingMBOClassifier().fit([[0], [1], [8], [9]], ["a", "a", "b", "b"])
    >>> rank_labels(model).disagreement.shape
    (4,)
    """

    rows: NDArray
    disagreement: NDArray
    given: NDArray
    suggested: NDArray


def rank_labels(model: Any, n_splits: int = 10) -> LabelRanking:
    """Rank the given labels by how much the rest of the graph disagrees with them.

    A few labels at a time are hidden, and predicted from the others on the stored graph. The
    model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline or search that ends in one.
    n_splits : int, default=10
        The number of refits. Each hides that share of the labels.

    Returns
    -------
    LabelRanking
        The labelled rows, the most suspect first.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import rank_labels
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 100, truth, -1)
    >>> y[20] = 7  # it is a 0
    >>> ranking = rank_labels(MassConservingMBOClassifier().fit(X, y))
    >>> int(ranking.rows[0]), int(ranking.suggested[0])
    (20, 0)
    """
    model = fitted_classifier(model)
    check_count("n_splits", n_splits, least=2)
    fitted = read_labeled_graph(model)
    labels, graph, prior = fitted.labels, fitted.graph, Prior(fitted.shares)
    rows = np.flatnonzero(labels.labeled)
    given = labels.codes[rows]
    disagreement, suggested = np.full(len(rows), np.nan), given.copy()

    testable = np.flatnonzero(labels.counts[given] > 1)
    testable = testable[np.argsort(given[testable], kind="stable")]
    for fold in range(min(n_splits, len(testable))):
        hidden = testable[fold::n_splits]
        outcome = relabel(model, graph, labels.hiding(rows[hidden]), prior)
        probabilities = outcome.probabilities[graph.vertex_of_row[rows[hidden]]]
        suggested[hidden] = probabilities.argmax(axis=1)
        disagreement[hidden] = _disagreement(probabilities, given[hidden])

    order = np.argsort(-disagreement, kind="stable")
    classes = labels.classes
    return LabelRanking(
        rows[order], disagreement[order], classes[given[order]], classes[suggested[order]]
    )


def _disagreement(probabilities: NDArray, given: NDArray) -> NDArray:
    """Return the best rival's share of the probability that it and the given class hold."""
    is_given = np.arange(probabilities.shape[1]) == given[:, None]
    rival = np.max(probabilities, axis=1, where=~is_given, initial=0)
    return rival / (rival + probabilities[is_given])
