"""Let a semi-supervised estimator stand wherever a supervised one is expected."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skmbo._input.tables import count_rows, stack_rows
from skmbo._input.targets import read_training_labels
from skmbo._runtime.tensors import to_host
from skmbo._runtime.warn import warn
from skmbo.model_selection._peers import fit_copy, read_classes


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
        labels = read_training_labels(y, None, count_rows(X))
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
        return self.classes_[np.searchsorted(self.estimator_.classes_, self.estimator_.predict(X))]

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
        if all(hasattr(table, "columns") for table in tables):
            if odd := set(X.columns) ^ set(self.X_unlabeled.columns):
                raise ValueError(
                    f"Only one of X and X_unlabeled has the columns {sorted(odd, key=str)}. Give "
                    "both the same columns, and put any preprocessing inside WithUnlabeled."
                )
        elif hasattr(self.X_unlabeled, "columns") != hasattr(X, "columns"):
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
        return super().__getstate__() | {"X_unlabeled": to_host(self.X_unlabeled)}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags
