"""Say why a row has its class."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._estimator.seam import (
    attribute_vertex,
    fitted_classifier,
    folding,
    prior_of,
    read_labeled_graph,
)
from skmbo._input.labels import Labels
from skmbo._input.parameters import check_count
from skmbo._messages import plain
from skmbo._model.attribution import Attribution
from skmbo._model.predictor import LabeledGraph, Predictor, probabilities_of

_LEAST_CHANCE = 1e-12  # a pinned label leaves the other classes none
_SHOWN_CLASSES, _SHOWN_ROWS = 3, 3


@dataclass(frozen=True, repr=False)
class Explanation:
    """Why a training row has its class. `explain` returns it, and it prints as a table.

    Attributes
    ----------
    row : int
        Its position in the training data.
    label : object
        Its class in `transduction_`. The scheme gives each class its mass, and evens out
        neighbours, so this need not be the most probable class.
    classes : ndarray of shape (n_classes,)
        Those of the model.
    logits : ndarray of shape (n_classes,)
        They sum to 0, and their softmax is the row's `label_distributions_`.
    evidence : dict of ndarray of shape (n_classes,)
        Each source's part of the logits. The sources are the learners of `learner_weights_`, the
        "class shares", and the "caution" that leaves each class a small chance. A labelled row, or
        a copy of one, also has its "own label". With `batch`, there are the "batch shares".
    labeled_rows : ndarray of shape (n_rows,)
        The positions of the other labelled rows that count most, in order.
    labels, influence : ndarray of shape (n_rows,)
        Their classes, and how much lower the probability of `label` would be without each.

    Examples
    --------
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import explain
    >>> model = MassConservingMBOClassifier().fit([[0], [1], [8], [9]], ["a", None, None, "b"])
    >>> explain(model, 1).label
    'a'
    """

    row: int
    label: Any
    classes: NDArray
    logits: NDArray
    evidence: dict[str, NDArray]
    labeled_rows: NDArray
    labels: NDArray
    influence: NDArray

    @property
    def ranking(self) -> NDArray:
        """The positions of the classes: that of `label`, and then the others by their logits."""
        return np.lexsort((-self.logits, self.classes != self.label))

    def __repr__(self) -> str:
        shown = self.ranking[:_SHOWN_CLASSES]
        parts = sorted(self.evidence.items(), key=lambda item: -item[1][shown[0]])
        table = [["", *map(str, self.classes[shown])]]
        table += [[name, *(f"{x:+z.2f}" for x in part[shown])] for name, part in parts]
        table.append(["logit", *(f"{x:+z.2f}" for x in self.logits[shown])])
        table.append(["probability", *(f"{x:.3f}" for x in softmax(self.logits)[shown])])
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [f"Row {self.row} has the class {self.label!r}."]
        for name, *cells in table:
            lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
        labeled = zip(self.labeled_rows, self.labels.tolist(), self.influence, strict=True)
        for row, label, part in list(labeled)[:_SHOWN_ROWS]:
            lines.append(f"Its probability owes {part:+z.3f} to the label {label!r} of row {row}.")
        return "\n".join(lines)


def explain(model: Any, row: int, *, n_rows: int = 10) -> Explanation:
    """Split a training row's logits by their sources, and name the labels that count most.

    A label counts by how far the row's probability would move without it. The `n_rows` labels that
    sway Poisson learning most are hidden in turn. So a call costs about as many labellings, which
    on large data use the coarse graph. The model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    row : int
        A position in the training data. To explain a new row, join it by `add_rows` first.
    n_rows : int, default=10
        The most labelled rows to name.

    Returns
    -------
    Explanation
        The `evidence`, and the `labeled_rows`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import explain
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 50, truth, -1)
    >>> why = explain(MassConservingMBOClassifier().fit(X, y), 100)
    >>> bool(why.label == truth[100]), bool(np.allclose(sum(why.evidence.values()), why.logits))
    (True, True)
    """
    model = fitted_classifier(model)
    check_count("n_rows", n_rows)
    fitted = read_labeled_graph(model)
    graph, labels = fitted.graph, fitted.labels
    row = _read_row(row, graph.vertex_of_row)
    prior = prior_of(model, fitted, labels)
    found = attribute_vertex(model, graph, labels, prior, vertex := graph.vertex_of_row[row])
    weights = model.learner_weights_
    if list(weights) != list(found.weights) or not np.allclose(
        [*weights.values()], [*found.weights.values()], atol=1e-4
    ):
        raise ValueError(
            "This model's answers do not follow from its present parameters, or an earlier release "
            "of skmbo gave them. Call update_labels first."
        )

    logits = _centred(np.log(np.maximum(model.label_distributions_[row], _LEAST_CHANCE)))
    evidence = _evidence(fitted, found, row, logits)
    rows = np.setdiff1d(np.flatnonzero(labels.labeled), row)
    vertices = graph.vertex_of_row[rows]
    sways = np.abs(found.sways).sum(axis=1)[found.seeds.searchsorted(vertices)]
    rows = rows[np.lexsort((-sways, vertices != vertex))[:n_rows]]

    k = int(model.state_[row].argmax())
    influence = _influence(model, fitted, rows, row, found.centre)[:, k]
    order = np.argsort(-np.abs(influence), kind="stable")
    named = rows[order], labels.at(rows[order]), influence[order]
    return Explanation(row, plain(labels.classes[k]), labels.classes, logits, evidence, *named)


def _influence(model: Any, fitted: LabeledGraph, rows: NDArray, row: int, centre: int) -> NDArray:
    """Return what the label of each of the `rows` adds to the probabilities of the `row`."""
    labels, changes = fitted.labels, np.zeros((len(rows), len(fitted.labels.classes)))
    has_scores = fitted.graph.prior_proba is not None  # they keep a class that has no label
    if labels.labeled[row] and (has_scores or labels.counts[labels.codes[row]] > 1):
        labels = labels.hiding(np.r_[row])  # its own label would leave the others no say
    prior = prior_of(model, fitted, fitted.labels)
    with folding(model, fitted.graph, fitted.labels, prior) as (graph, label):
        vertex = centre if graph.vertex_of_row[row] < 0 else graph.vertex_of_row[row]

        def chances(shown: Labels) -> NDArray:
            return probabilities_of(label(shown, prior).tables[0])[vertex]

        whole = chances(labels)
        for place, hidden in enumerate(rows):
            if labels.counts[code := labels.codes[hidden]] > 1 or has_scores:
                without = chances(labels.hiding(np.r_[hidden]))
            else:  # its class would be gone
                without = (whole + _LEAST_CHANCE) * (np.arange(len(whole)) != code)
            changes[place] = whole - without / without.sum()
    return changes


def _evidence(
    fitted: LabeledGraph, found: Attribution, row: int, logits: NDArray
) -> dict[str, NDArray]:
    """Name the learners' terms and the prior, and give what is left of the logits to its cause."""
    graph, rule = fitted.graph, fitted.rule
    assert isinstance(rule, Predictor)
    if not found.is_known:
        return {"class shares": logits}
    evidence = {name: _centred(term) for name, term in found.terms.items()}
    if graph.prior_proba is not None and not np.isnan(graph.prior_proba.gaps[row, 0]):
        own = rule.outside["prior_proba"].of_rows(graph.prior_proba.gaps[[row]])
        evidence["prior_proba"] = _centred(own[0].astype(float))
    evidence["class shares"] = _centred(found.biases + rule.calibration.offsets)
    if not fitted.labels.labeled[graph.vertex_of_row == graph.vertex_of_row[row]].any():
        return evidence | {"caution": logits - sum(evidence.values())}
    bare = sum(evidence.values())
    unaware = _centred(np.log(rule.calibration.probabilities(bare - rule.calibration.offsets)))
    return evidence | {"caution": unaware - bare, "own label": logits - unaware}


def _read_row(row: Any, vertex_of_row: NDArray) -> int:
    n_rows = len(vertex_of_row)
    if (
        isinstance(row, bool)
        or not isinstance(row, int | np.integer)
        or not -n_rows <= row < n_rows
    ):
        raise ValueError(
            f"row must be one position in the training data, from 0 to {n_rows - 1:,}, but is "
            f"{plain(row)!r}. For a name in a data frame's index, pass X.index.get_loc(name)."
        )
    if vertex_of_row[row] < 0:
        raise ValueError(
            f"Row {row} is empty or has a sample_weight of 0, so it took no part in the fit. Fit "
            "with a weight above zero to explain it."
        )
    return int(row) % n_rows


def _centred(logits: NDArray) -> NDArray:
    return logits - logits.mean()
