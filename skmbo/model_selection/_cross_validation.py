"""Predict each labelled row with its label hidden, and weigh those rows to stand for the others.

A random sample needs no importance weights. Labels that were picked from each class have another
class mix, and those from `suggest_rows` are harder. Each correction grows with the evidence for it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, rel_entr, softmax
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skmbo._estimator.seam import (
    BaseSchemeClassifier,
    fitted_classifier,
    layers_around,
    read_labeled_graph,
    relabel,
)
from skmbo._input.labels import Labels
from skmbo._input.parameters import check_count
from skmbo._input.targets import read_prior
from skmbo._learners.features import effective_number
from skmbo._messages import warn
from skmbo._model.pipeline import Transduction
from skmbo._model.predictor import LabeledGraph, probabilities_of, winners_of

_NEVER = -1  # the fold of a label that cannot be hidden
_RANK_VARIANCE = 1 / 12  # of an even spread from 0 to 1
_MAX_SLOPE = 8.0  # of the logarithm of a weight, with the rank
_NEGLIGIBLE, _NOTABLE = 0.15, 0.88  # chances: no correction below, and a warning above
# The log-odds that the labels are a random sample, before they are seen
_SAMPLE_TRUST, _CHOSEN_TRUST = 4.0, 0.5  # the latter under class_prior="graph"


@dataclass(frozen=True)
class HeldOut:
    """What a model would say of each labelled row, if it did not know that label.

    Attributes
    ----------
    classifier : BaseSchemeClassifier
        The model.
    fitted : LabeledGraph
        What it knows with all labels.
    rows : ndarray of shape (n_labels,)
        The labelled rows, in rising order.
    probabilities : ndarray of shape (n_labels, n_classes)
        Theirs.
    winners : ndarray of shape (n_labels,)
        The position of the class that each is given.
    is_tested : ndarray of shape (n_labels,)
        False for a label without which its class would have none. Its row has the class masses.
    ranks : ndarray of shape (n_labels,)
        The share of the unlabelled rows of which the same fit was less sure. For labels that were
        drawn at random, it is spread evenly from 0 to 1.
    n_splits : int
        The number of folds.
    """

    classifier: BaseSchemeClassifier
    fitted: LabeledGraph
    rows: NDArray
    probabilities: NDArray
    winners: NDArray
    is_tested: NDArray
    ranks: NDArray
    n_splits: int

    @classmethod
    def predict(cls, model: Any, n_splits: int) -> Self:
        """Hide one fold of the labels at a time, and label the graph again."""
        classifier = fitted_classifier(model)
        check_count("n_splits", n_splits, least=2)
        _warn_of_supervised_steps(model)
        fitted = read_labeled_graph(classifier)
        rows = np.flatnonzero(fitted.labels.labeled)
        folds, vertices = _deal(fitted, rows, n_splits), fitted.graph.vertex_of_row[rows]
        answers, ranks = np.tile(classifier.class_masses_, (len(rows), 2)), np.full(len(rows), 0.5)
        for fold in np.unique(folds[folds != _NEVER]):
            hidden = folds == fold
            unaware = _label_again(classifier, fitted, fitted.labels.hiding(rows[hidden])).tables[0]
            answers[hidden], confidence = (
                unaware[vertices[hidden]],
                probabilities_of(unaware).max(1),
            )
            ranks[hidden] = _confidence_ranks(confidence, vertices[hidden], fitted.unlabeled_sizes)
        probabilities, winners = probabilities_of(answers).copy(), winners_of(answers)
        return cls(
            classifier, fitted, rows, probabilities, winners, folds != _NEVER, ranks, n_splits
        )

    @classmethod
    def leave_one_out(cls, model: Any) -> Self:
        """Read the model's own leave-one-out logits, which takes one labelling.

        The stacking was fitted to them, so they can rank the labels, but would flatter the model.
        """
        classifier = fitted_classifier(model)
        _warn_of_supervised_steps(model)
        fitted = read_labeled_graph(classifier)
        rows = np.flatnonzero(fitted.labels.labeled)
        outcome = _label_again(classifier, fitted, fitted.labels)
        places = outcome.seeds.vertices.searchsorted(fitted.graph.vertex_of_row[rows])
        probabilities = softmax(outcome.left_out[places] + np.log(outcome.seeds.totals), axis=1)
        winners, is_tested = probabilities.argmax(axis=1), outcome.seeds.can_hide[places]
        ranks = np.full(len(rows), 0.5)
        return cls(classifier, fitted, rows, probabilities, winners, is_tested, ranks, len(rows))

    def require_tested(self) -> None:
        """Refuse to go on if no label could be hidden."""
        if not self.is_tested.any():
            raise ValueError(
                "Nothing can be validated: no class has two labels, and a class's only label "
                "cannot be hidden. Label more rows."
            )

    @property
    def codes(self) -> NDArray:
        """Return the position of each hidden label among the classes."""
        return self.fitted.labels.codes[self.rows]

    @property
    def untested_classes(self) -> list:
        """Return the classes that hold a label which could not be hidden."""
        return self.fitted.labels.classes[np.unique(self.codes[~self.is_tested])].tolist()


def _deal(fitted: LabeledGraph, rows: NDArray, n_splits: int) -> NDArray:
    """Deal each class's labelled rows to the folds in turn.

    Copies of a row go together, or each would give the other away. If there are unlabelled copies
    too, those have the same help, and it is fair.
    """
    codes, vertices = fitted.labels.codes[rows], fitted.graph.vertex_of_row[rows]
    _, first, inverse = np.unique(vertices, return_index=True, return_inverse=True)
    leaders = np.where(fitted.unlabeled_sizes[vertices] > 0, np.arange(len(rows)), first[inverse])
    dealt = np.unique(leaders)
    folds = np.empty(len(rows), int)
    folds[dealt[np.argsort(codes[dealt], kind="stable")]] = np.arange(len(dealt)) % n_splits
    folds = folds[leaders]
    for code in np.unique(codes):
        if np.ptp(folds[codes == code]) == 0:
            folds[np.isin(leaders, leaders[codes == code])] = _NEVER
    return folds


def _label_again(
    classifier: BaseSchemeClassifier, fitted: LabeledGraph, labels: Labels
) -> Transduction:
    weights, pin_labels = fitted.graph.row_weights, bool(classifier.pin_labels)
    prior = read_prior(classifier.class_prior, labels, weights, pin_labels)
    return relabel(classifier, fitted.graph, labels, prior)


def _confidence_ranks(
    confidence: NDArray, vertices: NDArray, unlabeled_sizes: NDArray
) -> NDArray | float:
    if not unlabeled_sizes.any():
        return 0.5
    order = np.argsort(confidence)
    below = np.r_[0, unlabeled_sizes[order].cumsum()] / unlabeled_sizes.sum()
    ranked, own = confidence[order], confidence[vertices]
    return (below[ranked.searchsorted(own, "left")] + below[ranked.searchsorted(own, "right")]) / 2


def _warn_of_supervised_steps(model: Any) -> None:
    pipelines = [layer for layer in layers_around(model) if isinstance(layer, Pipeline)]
    parts = [part for pipeline in pipelines for part in pipeline[:-1].get_params().values()]
    for part in parts:
        if isinstance(part, BaseEstimator) and get_tags(part).target_tags.required:
            warn(
                f"The Pipeline's step {part!r} has learned from all labels, so hiding them on the "
                "stored graph makes the model look better than it is. For a fair score, pass the "
                "Pipeline to skmbo.model_selection.compare, which fits every step again."
            )
            return


def sample_weights(held: HeldOut) -> NDArray:
    """Return a weight for each labelled row. They sum to 1."""
    _warn_of_other(held)
    row_weights = held.fitted.graph.row_weights
    weights = _normalized(
        np.ones(len(held.rows)) if row_weights is None else row_weights[held.rows]
    )
    if not held.fitted.unlabeled_sizes.any():
        return weights
    weights, has_other_mix = _match_classes(held, weights)
    weights, is_other_rank, slope = _match_confidence(held, weights)
    if is_other_rank > _NOTABLE:
        warn(
            f"The labelled rows are {'harder' if slope > 0 else 'easier'} than the others, as "
            "when suggest_rows or a person chooses them. The result is corrected for that, but "
            "only roughly. For a sure one, label some rows at random, and test on those."
        )
    elif has_other_mix > _NOTABLE and not _knows_shares(held):
        warn(
            "The labelled rows have another class mix than the model finds among the others. The "
            "result is corrected for that, and is only as right as class_masses_. Give the shares "
            "in class_prior, or label rows at random."
        )
    return weights


def joint_size(held: HeldOut, weights: NDArray) -> float:
    """Return the size of one sample that varies as much as the labelled and the other rows differ.

    The unlabelled rows are a sample too. Without any, endless new rows stand in for them.
    """
    return 1 / (1 / effective_number(weights) + 1 / (held.fitted.n_unlabeled or np.inf))


def _match_classes(held: HeldOut, weights: NDArray) -> tuple[NDArray, float]:
    """Return weights that give the classes the unlabelled rows' mix, and the chance it differs."""
    fitted = held.fitted
    present, codes = np.unique(held.codes, return_inverse=True)
    shares = (fitted.unlabeled_sizes @ fitted.probabilities)[present]
    shares, fractions = _normalized(shares + 1e-9 * shares.sum()), np.bincount(codes, weights)
    gain = joint_size(held, weights) * rel_entr(fractions, shares).sum()
    chance = _belief(gain - (len(present) - 1) - _SAMPLE_TRUST)
    return _normalized(weights * (shares / fractions)[codes] ** chance), chance


def _match_confidence(held: HeldOut, weights: NDArray) -> tuple[NDArray, float, float]:
    """Return weights that give the rows a mean rank of ½, the chance of a need, and their slope."""
    offsets = held.ranks - 0.5

    def mean_offset(slope: float) -> float:
        return float(_normalized(weights * np.exp(slope * offsets)) @ offsets)

    gain = joint_size(held, weights) * mean_offset(0) ** 2 / (2 * _RANK_VARIANCE)
    # That setting is how a user says that the rows were chosen.
    is_declared = isinstance(held.classifier.class_prior, str) and (
        held.classifier.class_prior == "graph"
    )
    trust = _CHOSEN_TRUST if is_declared else _SAMPLE_TRUST
    chance, slope = _belief(gain - trust), -np.sign(mean_offset(0)) * _MAX_SLOPE
    if mean_offset(0) * mean_offset(slope) < 0:
        slope = brentq(mean_offset, 0, slope)
    return _normalized(weights * np.exp(chance * slope * offsets)), chance, float(slope)


def _belief(log_odds: float) -> float:
    """Return a chance that starts at exactly 0, so that an ordinary sample stays as it is."""
    return max(float(expit(log_odds)) - _NEGLIGIBLE, 0) / (1 - _NEGLIGIBLE)


def _knows_shares(held: HeldOut) -> bool:
    return not isinstance(prior := held.classifier.class_prior, str) or prior == "uniform"


def _warn_of_other(held: HeldOut) -> None:
    labels = held.fitted.labels
    if labels.other is not None and not labels.counts[labels.other]:
        warn(
            "other_class has no label, so the result holds only for rows of the labelled classes. "
            "Label rows at random, and give those that fit no class the label of other_class."
        )


def _normalized(weights: NDArray) -> NDArray:
    return weights / weights.sum()
