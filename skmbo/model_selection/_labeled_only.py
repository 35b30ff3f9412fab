"""Let a supervised estimator take a partly labelled y."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, check_array, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skmbo._backends.arrays import to_numpy
from skmbo._input.label_alarms import warn_of_markers
from skmbo._input.labels import labeled_rows, parse_labels
from skmbo._input.names import RowNames, align
from skmbo._input.tables import count_rows, stack_rows, take_rows
from skmbo._input.targets import read_training_labels
from skmbo._input.training import score_weights


def _inner_has(name: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), name)


class LabeledOnly(MetaEstimatorMixin, BaseEstimator):
    """Fit a supervised classifier or transformer on the labelled rows alone.

    scikit-learn's supervised estimators take the marker of unlabelled rows for one more class.
    Inside this wrapper they never see it, so they can share a y, a Pipeline and a search with
    skmbo. The wrapper has the methods of its estimator, and predicts or transforms every row.

    Parameters
    ----------
    estimator : classifier or transformer
        Such as LogisticRegression, SelectKBest or TargetEncoder, or a Pipeline.
    unlabeled : object, default="auto"
        The marker of unlabelled rows, as in the classifiers.

    Attributes
    ----------
    estimator_ : classifier or transformer
        The fitted copy of `estimator`.
    classes_ : ndarray of shape (n_classes,)
        The sorted classes.
    n_features_in_, feature_names_in_ : int and ndarray
        Those of `estimator_`.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skmbo.model_selection import LabeledOnly
    >>> X, y = [[0], [1], [2], [8], [9]], ["low", None, None, None, "high"]
    >>> LabeledOnly(LogisticRegression()).fit(X, y).predict(X).tolist()
    ['low', 'low', 'low', 'high', 'high']
    """

    def __init__(self, estimator: Any, *, unlabeled: Any = "auto") -> None:
        self.estimator = estimator
        self.unlabeled = unlabeled

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit a copy of the estimator on the labelled rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            All rows, labelled or not.
        y : array-like of shape (n_samples,)
            The labels, with unlabelled rows marked.
        **params : dict
            For the estimator's `fit`. Those with an entry for each row, such as `sample_weight`,
            are cut to the labelled rows.

        Returns
        -------
        self
            The fitted wrapper.
        """
        self._fit("fit", X, y, params)
        return self

    @available_if(_inner_has("transform"))
    def fit_transform(self, X: Any, y: Any, **params: Any) -> Any:
        """Fit as `fit` does, and transform all rows.

        The labelled rows get the estimator's own `fit_transform`. So a TargetEncoder keeps each
        row's label out of that row's code.
        """
        labeled = self._fit("fit_transform", X, y, params)
        others = np.setdiff1d(np.arange(count_rows(X)), self._rows)
        if len(others) == 0:
            return labeled
        both = stack_rows(labeled, self.transform(take_rows(X, others)))
        return take_rows(both, np.argsort(np.r_[self._rows, others]))

    @available_if(_inner_has("transform"))
    def transform(self, X: Any) -> Any:
        """Transform the rows of X."""
        return self._ask("transform", X)

    @available_if(_inner_has("predict"))
    def predict(self, X: Any) -> NDArray:
        """Return the classes of the rows of X."""
        return self._ask("predict", X)

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> NDArray:
        """Return the probabilities of the rows of X."""
        return self._ask("predict_proba", X)

    @available_if(_inner_has("predict_log_proba"))
    def predict_log_proba(self, X: Any) -> NDArray:
        """Return the logarithms of those probabilities."""
        return self._ask("predict_log_proba", X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> NDArray:
        """Return the decision values of the rows of X."""
        return self._ask("decision_function", X)

    @available_if(_inner_has("score"))
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the estimator's score on the labelled rows. Unlabelled rows are ignored."""
        check_is_fitted(self)
        y, sample_weight = align(X, y, self.unlabeled, sample_weight=sample_weight)
        labels = parse_labels(y, self.unlabeled, self.classes_)
        rows, params = labeled_rows(labels, count_rows(X)), {}
        if sample_weight is not None:
            params["sample_weight"] = score_weights(sample_weight, len(labels.codes), rows)
        truth = labels.at(rows)
        return self.estimator_.score(self._columns(take_rows(X, rows), self._rows), truth, **params)

    @available_if(_inner_has("get_feature_names_out"))
    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """Return the names of the columns that `transform` gives."""
        check_is_fitted(self)
        return self.estimator_.get_feature_names_out(input_features)

    @available_if(_inner_has("set_output"))
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container that `transform` returns, as for any transformer."""
        self.estimator.set_output(transform=transform)
        if hasattr(self, "estimator_"):
            self.estimator_.set_output(transform=transform)
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self._n_rows if self._is_pairwise else self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> NDArray:
        """The names of those columns, if they had any."""
        return self.estimator_.feature_names_in_

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that hands metadata on to the estimator."""
        mapping = MethodMapping()
        for method in "fit", "fit_transform":
            mapping.add(caller=method, callee="fit")
        mapping.add(caller="score", callee="score")
        return MetadataRouter(owner=type(self).__name__).add(
            estimator=self.estimator, method_mapping=mapping
        )

    def _fit(self, method: str, X: Any, y: Any, params: dict[str, Any]) -> Any:
        """Call a fitting `method` of a new copy, and return its result."""
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).estimator.fit
        X, n_rows = to_numpy(X), count_rows(X)
        by_row = {name: value for name, value in params.items() if _is_by_row(value, n_rows)}
        y, *columns = RowNames.of(X, y).align(y, self.unlabeled, **by_row)
        by_row = dict(zip(by_row, map(to_numpy, columns), strict=True))
        labels = read_training_labels(y, self.unlabeled, n_rows)
        warn_of_markers(labels, self.unlabeled)
        rows, estimator = np.flatnonzero(labels.labeled), clone(self.estimator)
        if len(rows) < n_rows:
            X = self._columns(take_rows(X, rows), rows)
            by_row = {name: take_rows(value, rows) for name, value in by_row.items()}
        result = getattr(estimator, method)(X, labels.at(rows), **params | by_row)
        self.estimator_, self.classes_ = estimator, getattr(estimator, "classes_", labels.classes)
        self._rows, self._n_rows = rows, n_rows
        return result

    def _ask(self, method: str, X: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.estimator_, method)(self._columns(to_numpy(X), self._rows))

    def _columns(self, X: Any, rows: NDArray) -> Any:
        """Where the columns of X are the training rows, as in a kernel, keep the labelled ones."""
        if not self._is_pairwise:
            return X
        return check_array(X, accept_sparse="csr", dtype=None)[:, rows]

    @property
    def _is_pairwise(self) -> bool:
        return get_tags(self.estimator).input_tags.pairwise

    def __sklearn_tags__(self) -> Tags:
        tags = deepcopy(get_tags(self.estimator))
        tags.target_tags.required, tags.requires_fit, tags.array_api_support = True, True, False
        tags.target_tags.multi_output = False
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_label = False
        return tags


def _is_by_row(value: Any, n_rows: int) -> bool:
    is_table = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    return is_table and count_rows(value) == n_rows
