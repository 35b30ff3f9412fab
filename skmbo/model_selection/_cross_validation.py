"""Predict each labelled row with its label hidden, and with those of its group."""

from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skmbo._estimator.seam import (
    BaseSchemeClassifier,
    fitted_classifier,
    folding,
    layers_around,
    prior_of,
    read_labeled_graph,
    relabel,
)
from skmbo._input.parameters import check_count
from skmbo._learners import LEARNERS
from skmbo._learners.features import effective_number
from skmbo._messages import warn
from skmbo._model.origins import apartness, find_strangers
from skmbo._model.predictor import LabeledGraph, probabilities_of, winners_of
from skmbo.model_selection._groups import as_one_case, count_groups, find_groups, leave_too_few
from skmbo.model_selection._labeled_only import LabeledOnly
from skmbo.model_selection._split import deal, describe_lone_classes

_NEVER = -1  # the fold of a label that cannot be hidden
_N_REFITS, _FEW_JOINS = 10, 1.01  # in place of leaving one out, if more rows are in groups
_BATCH_RISK, _NOTABLE_RISK = 0.3, 0.05  # the first is for one labelled batch that lies wholly apart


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
    groups, weights : ndarray of shape (n_labels,)
        Rows with one number were hidden together. Near copies share the weight of one row.
    drift : float
        The share of the unlabelled rows that a fold gives another class than the model does.
    foreign_steps : tuple
        The Pipeline's steps that are not scikit-learn's, and so may read y without saying so.
    batches : ndarray of shape (n_labels,) or None
        If whole batches were hidden: a negative number for each, and else the group's.
    """

    classifier: BaseSchemeClassifier
    fitted: LabeledGraph
    rows: NDArray
    probabilities: NDArray
    winners: NDArray
    is_tested: NDArray
    ranks: NDArray
    groups: NDArray
    weights: NDArray
    drift: float
    foreign_steps: tuple = ()
    batches: NDArray | None = None

    @classmethod
    def predict(cls, model: Any, n_splits: int, groups: Any = None) -> Self:
        """Hide one fold of the labels at a time, and label the graph again."""
        check_count("n_splits", n_splits, least=2)
        steps = steps_before(layers_around(model))
        warn_of_frozen_steps(steps)
        for step in steps:
            if _learns_from_labels(step) and not isinstance(step, FrozenEstimator):
                refuse_step(step, "has learned")
        foreign = [step for step in steps if not type(step).__module__.startswith("sklearn.")]
        # A search has chosen what was lucky in the usual folds.
        was_chosen = any("best_estimator_" in vars(layer) for layer in layers_around(model))
        rng = np.random.default_rng(1) if was_chosen else None
        held = cls._unasked(model, groups, warns=True)
        if groups is None and held.strangers > 0.5:
            held = replace(held, batches=_whole_batches(held))
            if held.batches is None and held.risk > _NOTABLE_RISK:
                warn(
                    "The labels come from about one batch, so nothing tests how well they carry "
                    "over to the others, and the result may be too good. For a sure one, label "
                    "some rows of those at random, and test on them."
                )
        return replace(held.by_folds(n_splits, rng), foreign_steps=tuple(foreign))

    @classmethod
    def for_ranking(cls, model: Any, n_splits: int | None, groups: Any = None) -> Self:
        """Read the model's own leave-one-out logits if that will do, which takes one labelling.

        The stacking was fitted to them, so they can rank the labels, but would flatter the model.
        """
        if n_splits is not None:
            check_count("n_splits", n_splits, least=2)
        steps = steps_before(layers_around(model))
        if (step := next(filter(_learns_from_labels, steps), None)) is not None:
            warn(
                f"The Pipeline's step {step!r} has learned from all labels, also from wrong ones, "
                "which then look right. To find them all, rank on a Pipeline without that step."
            )
        held = cls._unasked(model, groups, warns=False)
        fitted, vertices = held.fitted, held.fitted.graph.vertex_of_row[held.rows]
        if groups is None and leave_too_few(held.codes, held.groups):
            held = replace(held, groups=np.arange(len(vertices)))
        # Exact copies share a vertex, and so are left out together anyway.
        n_parts = len(np.unique(np.c_[held.groups, vertices], axis=0))
        if n_splits is not None or n_parts > _FEW_JOINS * len(np.unique(held.groups)):
            return held.by_folds(n_splits or _N_REFITS)
        prior = prior_of(held.classifier, fitted, fitted.labels)
        outcome = relabel(held.classifier, fitted.graph, fitted.labels, prior)
        places = outcome.seeds.vertices.searchsorted(vertices)
        probabilities = softmax(outcome.left_out[places] + np.log(outcome.seeds.totals), axis=1)
        winners, is_tested = probabilities.argmax(axis=1), outcome.seeds.can_hide[places]
        return replace(held, probabilities=probabilities, winners=winners, is_tested=is_tested)

    @classmethod
    def _unasked(cls, model: Any, groups: Any, warns: bool) -> Self:
        """Find the groups, and give every row the class masses."""
        classifier = fitted_classifier(model)
        fitted, masses = read_labeled_graph(classifier), classifier.class_masses_
        graph, rows = fitted.graph, np.flatnonzero(fitted.labels.labeled)
        if len(rows) == 0:
            raise ValueError(
                "This model was fitted on prior_proba alone, so no label can test it. Label some "
                "rows at random, and call update_labels."
            )
        _, groups = graph.names.align(None, None, groups=groups)
        units = find_groups(graph, fitted.labels, groups, warns=warns)[rows]
        weights = np.ones(len(rows)) if graph.row_weights is None else graph.row_weights[rows]
        return cls(
            classifier,
            fitted,
            rows,
            probabilities=np.tile(masses, (len(rows), 1)),
            winners=np.full(len(rows), masses.argmax()),
            is_tested=np.zeros(len(rows), bool),
            ranks=np.full(len(rows), 0.5),
            groups=units,
            weights=as_one_case(weights, units) if groups is None else weights,
            drift=0.0,
        )

    def by_folds(self, n_splits: int, rng: np.random.Generator | None = None) -> Self:
        """Return the answers of as many labellings."""
        fitted, units = self.fitted, self.groups if self.batches is None else self.batches
        folds = deal(self.codes, units, n_splits, rng)
        for code in np.unique(self.codes):
            if np.ptp(folds[is_own := self.codes == code]) == 0:
                folds[np.isin(self.groups, self.groups[is_own])] = _NEVER
        answers, ranks, drifts = np.tile(self.probabilities, 2), self.ranks.copy(), []
        prior_for = partial(prior_of, self.classifier, fitted)
        relabeling = folding(self.classifier, fitted.graph, fitted.labels, prior_for(fitted.labels))
        with relabeling as (graph, label):
            vertices, sizes = graph.vertex_of_row[self.rows], graph.sizes_of(~fitted.labels.labeled)
            aware = winners_of(fitted.tables[0])[fitted.graph.vertex_of_row[graph.first_rows]]
            for fold in np.unique(folds[folds != _NEVER]):
                hidden = folds == fold
                labels = fitted.labels.hiding(self.rows[hidden])
                unaware = label(labels, prior_for(labels)).tables[0]
                answers[hidden] = unaware[vertices[hidden]]
                confidence = probabilities_of(unaware).max(axis=1)
                ranks[hidden] = _confidence_ranks(confidence, vertices[hidden], sizes)
                drifts.append(sizes @ (winners_of(unaware) != aware) / (sizes.sum() or 1))
        return replace(
            self,
            probabilities=probabilities_of(answers).copy(),
            winners=winners_of(answers),
            is_tested=folds != _NEVER,
            ranks=ranks,
            drift=sum(drifts) / max(len(drifts), 1),
        )

    @property
    def strangers(self) -> float:
        """Return the share of the unlabelled rows whose batch lacks labels."""
        graph, labeled = self.fitted.graph, self.fitted.labels.labeled
        return graph.share_of(find_strangers(graph, labeled), ~labeled)

    @property
    def risk(self) -> float:
        """Return the share of the rows that may be wrong just for being of another batch."""
        graph, strangers, n_batches = self.fitted.graph, self.strangers, 1.0
        if graph.batches is None:  # the fit may have taken the labels for a batch
            names = self.classifier.learner_weights_
            strangers = any(LEARNERS[name].source == "batch" for name in names)
        elif self.batches is not None:
            n_batches = effective_number(np.bincount(-self.batches[self.batches < 0]))
        if not strangers:
            return 0.0
        return _BATCH_RISK * strangers * apartness(graph, self.fitted.labels.labeled) / n_batches

    def require_tested(self) -> None:
        """Refuse to go on if no label could be hidden."""
        if not self.is_tested.any():
            raise ValueError(
                f"Nothing can be validated. {self.describe_untested()}, and a class's last label "
                "cannot be hidden. Label more rows, at random. If rows that lie together are "
                "separate cases, give each a group of its own in groups."
            )

    @property
    def codes(self) -> NDArray:
        """Return the position of each hidden label among the classes."""
        return self.fitted.labels.codes[self.rows]

    def describe_untested(self) -> str:
        """Name the classes that have no label which could be hidden."""
        labels = self.fitted.labels
        n_tested = np.bincount(self.codes, self.is_tested, len(labels.classes))
        return describe_lone_classes(labels, (n_tested == 0) & (labels.counts > 0))


def _whole_batches(held: HeldOut) -> NDArray | None:
    """Join the labels of each batch, but not of a class that no other batch can teach."""
    graph, codes = held.fitted.graph, held.codes
    assert graph.batches is not None
    batches = graph.batches.codes[held.rows]
    teaches = ~find_strangers(graph, held.fitted.labels.labeled)[held.rows]
    shared = np.flatnonzero(count_groups(codes[teaches], batches[teaches]) > 1)
    return np.where(np.isin(codes, shared), -1 - batches, held.groups) if len(shared) else None


def _confidence_ranks(
    confidence: NDArray, vertices: NDArray, unlabeled_sizes: NDArray
) -> NDArray | float:
    if not unlabeled_sizes.any():
        return 0.5
    order = np.argsort(confidence)
    below = np.r_[0, unlabeled_sizes[order].cumsum()] / unlabeled_sizes.sum()
    ranked, own = confidence[order], confidence[vertices]
    return (below[ranked.searchsorted(own, "left")] + below[ranked.searchsorted(own, "right")]) / 2


def steps_before(layers: list[Any]) -> list[Any]:
    """Return the earlier steps of the Pipelines among these, and the parts of those steps."""
    pipelines = [layer for layer in layers if isinstance(layer, Pipeline)]
    return [part for each in pipelines for _, step in each.steps[:-1] for part in _parts(step)]


def warn_of_frozen_steps(steps: list[Any]) -> None:
    """Warn of a step that has learned from labels, which may be these or others."""
    for step in steps:
        if isinstance(step, FrozenEstimator) and _learns_from_labels(step):
            warn(
                f"The Pipeline's step {step!r} has learned from labels. If they were among this "
                "model's, it looks better than it is: pass the Pipeline to "
                "skmbo.model_selection.compare with that step unfrozen."
            )


def _parts(step: Any) -> list[Any]:
    """Return a step and all that it fits. What an imputer fits learns from X alone."""
    if not hasattr(step, "fit") or isinstance(step, type):
        return []
    if isinstance(step, FrozenEstimator) or hasattr(step, "imputation_order"):
        return [step]
    values = list(step.get_params(deep=False).values()) if isinstance(step, BaseEstimator) else []
    entries = (entry for value in values if isinstance(value, list) for entry in value)
    values += [entry[1] for entry in entries if isinstance(entry, tuple) and len(entry) > 1]
    own = [] if isinstance(step, LabeledOnly) else [step]
    return own + [part for value in values for part in _parts(value)]


def _learns_from_labels(step: Any) -> bool:
    if isinstance(step, FrozenEstimator):
        return any(map(_learns_from_labels, _parts(step.estimator)))
    y = signature(step.fit).parameters.get("y")
    needs_y = isinstance(step, BaseEstimator) and get_tags(step).target_tags.required
    # SelectKBest and UMAP can do without y, but use it when they get it.
    uses_y = hasattr(step, "score_func") or hasattr(step, "target_metric")
    return needs_y or uses_y or (y is not None and y.default is y.empty)


def refuse_step(step: Any, finding: str) -> NoReturn:
    """Say that the step's knowledge of the labels flatters the model, and what to do."""
    raise ValueError(
        f"The Pipeline's step {step!r} {finding} from all labels, and cannot forget those that are "
        "hidden, so the model would look better than it is. For a score, pass the Pipeline to "
        "skmbo.model_selection.compare, which fits every step again. For probabilities, pass it "
        "inside WithUnlabeled to cross_val_predict, with cv=SemiSupervisedKFold(). If the step "
        "ignores y, pass the classifier alone."
    )
