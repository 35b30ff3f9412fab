"""Give unlabelled rows to any semi-supervised estimator, in the form that it expects."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import LabelPropagation, LabelSpreading, SelfTrainingClassifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skmbo._backends import to_memory, to_plain
from skmbo._input.labels import Labels, is_auto, labeled_rows, parse_labels
from skmbo._input.names import align
from skmbo._input.parameters import clone_without_tensors
from skmbo._input.tables import column_names, count_rows, stack_rows, take_rows
from skmbo._input.targets import read_training_labels
from skmbo._input.training import score_weights
from skmbo._messages import warn


class WithUnlabeled(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Keep the unlabelled rows inside a semi-supervised classifier, and add them to every fit.

    From outside it is a supervised classifier, which is fitted on the labelled rows alone. So it
    works with all of scikit-learn's tools, also those that take a marker for a class: voting,
    stacking, calibration, halving searches, `learning_curve` and `cross_val_predict`. Each fit
    searches the neighbours anew.

    Many of those tools rename the classes 0, 1, 2 and so on. Inside them, give `class_prior` as an
    array in the order of the classes, and use no `other_class`.

    Parameters
    ----------
    estimator : classifier
        One of skmbo's classifiers, any other that takes −1 for unlabelled, or a Pipeline that ends
        in one. Put the preprocessing in here, so that it treats all rows alike.
    X_unlabeled : {array-like, sparse matrix} of shape (n_unlabeled, n_features)
        The unlabelled rows, with the same columns as the X of `fit`.

    Attributes
    ----------
    estimator_ : classifier
        The fitted copy of `estimator`. Its rows are those of X, and then the unlabelled ones.
    classes_ : ndarray of shape (n_classes,)
        The sorted classes.
    n_features_in_, feature_names_in_ : int and ndarray
        Those of `estimator_`.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.model_selection import cross_val_score
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import WithUnlabeled
    >>> X, truth = load_digits(return_X_y=True)
    >>> model = WithUnlabeled(MassConservingMBOClassifier(), X_unlabeled=X[100:])
    >>> bool(cross_val_score(model, X[:100], truth[:100]).mean() > 0.9)
    True
    """

    def __init__(self, estimator: Any, X_unlabeled: Any) -> None:
        self.estimator = estimator
        self.X_unlabeled = X_unlabeled

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a copy of the estimator on these rows and the unlabelled ones.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The labelled rows.
        y : array-like of shape (n_samples,)
            Their labels.

        Returns
        -------
        self
            The fitted wrapper.
        """
        self._check_columns(X)
        labels = read_training_labels(align(X, y, None)[0], None, count_rows(X))
        if len(labels.classes) > 2 and labels.classes.tolist()[labels.counts.argmax()] == -1:
            warn(
                "Most rows of y have the class -1. If that marks unlabelled rows, move them from X "
                "to X_unlabeled: WithUnlabeled takes every value of y for a class."
            )
        unlabeled = np.full(count_rows(self.X_unlabeled), -1)
        labels = replace(labels, codes=np.r_[labels.codes, unlabeled])
        fitted = fit_copy(self.estimator, stack_rows(X, self.X_unlabeled), labels)
        self.estimator_, self.classes_ = fitted, read_classes(labels, fitted)
        return self

    def predict_proba(self, X: Any) -> NDArray:
        """Return the probabilities of the rows of X."""
        check_is_fitted(self)
        return self.estimator_.predict_proba(X)

    def predict(self, X: Any) -> NDArray:
        """Return the classes of the rows of X."""
        check_is_fitted(self)
        found = to_memory(self.estimator_.predict(X), "X")
        return self.classes_[np.searchsorted(self.estimator_.classes_, found)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the rows of X."""
        check_is_fitted(self)
        y, sample_weight = align(X, y, None, sample_weight=sample_weight)
        labels, n_rows = parse_labels(y, None, self.classes_), count_rows(X)
        rows = labeled_rows(labels, n_rows)
        weights = score_weights(sample_weight, n_rows, rows)
        return super().score(take_rows(X, rows), labels.at(rows), weights)

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> NDArray:
        """The names of those columns, if they had any."""
        return self.estimator_.feature_names_in_

    def _check_columns(self, X: Any) -> None:
        if get_tags(self.estimator).input_tags.pairwise:
            raise ValueError(
                "Rows cannot be added to a precomputed graph. Pass the features, or hide labels on "
                "the whole graph with TransductiveGridSearchCV, held_out_proba or compare."
            )
        tables = X, self.X_unlabeled
        names, others = (set(column_names(table, 0)) for table in tables)
        if names and others:
            if odd := names ^ others:
                raise ValueError(
                    f"Only one of X and X_unlabeled has the columns {sorted(odd, key=str)}. Give "
                    "both the same columns, and put any preprocessing inside WithUnlabeled."
                )
        elif names or others:
            raise ValueError(
                "Only one of X and X_unlabeled is a data frame, as when an earlier step has "
                "transformed X. Put that step inside WithUnlabeled, or pass both as arrays."
            )
        elif len({table.shape[1:] for table in tables if hasattr(table, "shape")}) > 1:
            raise ValueError(
                f"X has the shape {X.shape}, and X_unlabeled {self.X_unlabeled.shape}. Give both "
                "the same columns, and put any step that selects columns inside WithUnlabeled."
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"X_unlabeled": to_plain(self.X_unlabeled)}

    __sklearn_clone__ = clone_without_tensors

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags


def last_step(estimator: Any) -> Any:
    """Return the classifier at the end of any Pipelines and searches: the best, once fitted."""
    if isinstance(estimator, Pipeline):
        return last_step(estimator[-1])
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return last_step(getattr(estimator, "best_estimator_", estimator.estimator))
    return estimator


def reads_markers(estimator: Any) -> bool:
    """Say whether it reads y as skmbo does, by a parameter `unlabeled`."""
    return hasattr(last_step(estimator), "unlabeled")


def marker_of(estimator: Any) -> Any:
    """Return what marks an unlabelled row for it."""
    return getattr(last_step(estimator), "unlabeled", "auto")


def takes_unlabeled_rows(estimator: Any) -> bool:
    """Say whether it is known to take a partly labelled y."""
    peers = LabelPropagation | LabelSpreading | SelfTrainingClassifier
    return reads_markers(estimator) or isinstance(last_step(estimator), peers)


def fit_copy(estimator: Any, X: Any, labels: Labels, **params: Any) -> Any:
    """Fit a copy of an estimator that takes unlabelled rows.

    skmbo's get the classes' own names, which their parameters may use. All others get numbers and
    −1, as scikit-learn has it.
    """
    copy = clone(estimator)
    if not reads_markers(copy):
        return copy.fit(X, labels.codes, **params)
    if not parse_labels(labels.classes, marker_of(copy), labels.classes[:0]).labeled.all():
        # Its marker is a class here.
        names = [name for name in copy.get_params() if name.split("__")[-1] == "unlabeled"]
        copy.set_params(**dict.fromkeys(names))
    return copy.fit(X, _write_names(labels, marker_of(copy)), **params)


def _write_names(labels: Labels, marker: Any) -> NDArray:
    """Return a y that a search's scorers can read too, as they cannot numbers beside None."""
    names = labels.classes[labels.codes]
    if names.dtype.kind not in "biuf":
        names = names.astype(object)
        names[~labels.labeled] = None
        return names
    if is_auto(marker):
        return np.where(labels.labeled, names.astype(np.int64), -1)
    return np.where(labels.labeled, names, np.nan)


def read_classes(labels: Labels, fitted: Any) -> NDArray:
    """Return the names of the classes of an estimator that `fit_copy` returned."""
    if not reads_markers(fitted):
        return labels.classes[fitted.classes_]
    is_same = np.array_equal(fitted.classes_, labels.classes)
    return labels.classes if is_same else fitted.classes_
