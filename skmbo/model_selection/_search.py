"""A grid search that hides labels, and keeps the graph. Saved searches name this module."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.utils import Tags, get_tags, metadata_routing
from sklearn.utils.validation import check_is_fitted

from skmbo._estimator.seam import BaseSchemeClassifier, SharedGraphs
from skmbo._input.features import read_training_features
from skmbo._input.labels import read_training_labels
from skmbo._input.network import read_network
from skmbo._input.weights import read_weights
from skmbo._runtime.warn import warn
from skmbo.model_selection._on_graph import OnGraph, TrainingSet
from skmbo.model_selection._split import SemiSupervisedKFold

_PREFIX = "model__"


class TransductiveGridSearchCV(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Tune a classifier on one graph, by hiding some labels at a time.

    Every fold keeps all rows, so the neighbours are searched once for each setting of the graph's
    own parameters, and the scores estimate the quality of `transduction_`. To transform X first,
    make the search the last step of a Pipeline.

    Parameters
    ----------
    estimator : classifier
        One of skmbo's three classifiers.
    param_grid : dict or list of dict
        The values to try for each parameter, as in GridSearchCV.
    scoring : str, callable, list or dict, default=None
        As in GridSearchCV; None is accuracy. A callable receives a stand-in for the model, and row
        numbers in place of X.
    cv : int, splitter or iterable, default=5
        An integer is the most folds of a `SemiSupervisedKFold`. Any other splitter is given the
        labelled rows alone. An iterable holds pairs of row numbers: shown, and tested.
    refit : bool or str, default=True
        Whether to fit the best candidate on all labels. With several scorers, the name of the one
        that decides.
    n_jobs : int, default=None
        The number of fits to run at once.
    error_score : "raise" or float, default=np.nan
        The score of a fit that fails.
    verbose : int, default=0
        As in GridSearchCV.

    Attributes
    ----------
    cv_results_ : dict
        The scores and times of each candidate, under GridSearchCV's keys.
    best_params_ : dict
        The best candidate.
    best_score_ : float
        Its mean score.
    best_index_ : int
        Its position in `cv_results_`.
    best_estimator_ : classifier
        That candidate, fitted on all labels, if `refit` is set.
    n_splits_ : int
        The number of folds.
    classes_, transduction_, label_distributions_ : ndarray
        Those of `best_estimator_`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import TransductiveGridSearchCV
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 100, truth, -1)
    >>> search = TransductiveGridSearchCV(MassConservingMBOClassifier(), {"tau": [1, 10]})
    >>> bool(search.fit(X, y).best_score_ > 0.9)
    True
    """

    __metadata_request__fit: ClassVar = {"sample_weight": metadata_routing.WARN}

    def __init__(
        self,
        estimator: BaseSchemeClassifier,
        param_grid: Any,
        *,
        scoring: Any = None,
        cv: Any = 5,
        refit: bool | str = True,
        n_jobs: int | None = None,
        error_score: Any = np.nan,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.scoring = scoring
        self.cv = cv
        self.refit = refit
        self.n_jobs = n_jobs
        self.error_score = error_score
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, adjacency: Any = None) -> Self:
        """Score every candidate, and fit the best.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            All rows, labelled or not.
        y : array-like of shape (n_samples,)
            The labels, with unlabelled rows marked.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, as in the classifiers' `fit`. From scikit-learn
            1.7 on, the scores are weighted by it too.
        adjacency : {array-like, sparse matrix, networkx graph}, default=None
            The edges of a network whose node features are X, as in the classifiers' `fit`.

        Returns
        -------
        self
            The fitted search.
        """
        candidates = self._candidates()
        table, columns = read_training_features(self.estimator, X)
        edges = read_network(adjacency, X, table.shape[0])
        has_other = any(candidate.other_class is not None for candidate in candidates)
        labels = read_training_labels(y, self.estimator.unlabeled, table.shape[0], has_other)
        if len(labels.classes) == 1:
            warn(
                "All labels are of one class, so every score is a recall, and the best candidate "
                "is the one that gives that class most rows. Label rows of other_class too."
            )
        weights = read_weights(sample_weight, table.shape[0])
        rows = np.flatnonzero(labels.labeled if weights is None else labels.labeled * weights)
        classes = labels.classes[labels.codes[rows]]
        folds = self._folds(rows, classes)
        graphs = SharedGraphs.build(candidates, table, edges, weights, columns)

        grids = [self.param_grid] if isinstance(self.param_grid, Mapping) else self.param_grid
        search = GridSearchCV(
            OnGraph(self.estimator, TrainingSet(graphs, labels)),
            [{_PREFIX + name: values for name, values in grid.items()} for grid in grids],
            scoring=self.scoring,
            cv=folds,
            refit=self.refit,
            n_jobs=self.n_jobs,
            error_score=self.error_score,
            verbose=self.verbose,
        )
        # Without routing, the search hands the weights to every scorer that takes them.
        with config_context(enable_metadata_routing=False):
            weighting = {} if weights is None else {"sample_weight": weights[rows]}
            search.fit(rows[:, None], classes, **weighting)

        fitted = {"cv_results_": _without_prefix(search.cv_results_), "n_splits_": len(folds)}
        for name in "best_index_", "best_score_":
            if hasattr(search, name):
                fitted[name] = getattr(search, name)
        if "best_index_" in fitted:
            fitted["best_params_"] = _without_prefix(search.best_params_)
        if self.refit:
            best = fitted["best_estimator_"] = search.best_estimator_.model_
            if _PREFIX + "unlabeled" in search.best_params_:  # then y reads differently
                best.update_labels(y)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted)
        return self

    def predict(self, X: Any) -> NDArray:
        """Return the classes that `best_estimator_` gives the rows of X."""
        return self._best().predict(X)

    def predict_proba(self, X: Any) -> NDArray:
        """Return the probabilities that `best_estimator_` gives the rows of X."""
        return self._best().predict_proba(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `best_estimator_` on the labelled rows."""
        return self._best().score(X, y, sample_weight)

    @property
    def classes_(self) -> NDArray:
        """The sorted classes."""
        return self._best().classes_

    @property
    def transduction_(self) -> NDArray:
        """The class of each training row."""
        return self._best().transduction_

    @property
    def label_distributions_(self) -> NDArray:
        """The class probabilities of each training row."""
        return self._best().label_distributions_

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self._best().n_features_in_

    def _best(self) -> BaseSchemeClassifier:
        check_is_fitted(self, "best_estimator_", msg="Call %(name)s.fit, with refit set, first.")
        return self.__dict__["best_estimator_"]

    def _candidates(self) -> list[BaseSchemeClassifier]:
        if not isinstance(self.estimator, BaseSchemeClassifier):
            raise ValueError(
                f"estimator must be one of skmbo's classifiers, but is {self.estimator!r}. End a "
                "Pipeline with this search, or use GridSearchCV with SemiSupervisedKFold."
            )
        return [
            clone(self.estimator).set_params(**point) for point in ParameterGrid(self.param_grid)
        ]

    def _folds(self, rows: NDArray, classes: NDArray) -> list[tuple]:
        """Return the folds as positions among `rows`, the labelled rows."""
        if self.cv is None or isinstance(self.cv, Integral):
            splitter = SemiSupervisedKFold(5 if self.cv is None else int(self.cv), unlabeled=None)
            return list(splitter.split(rows, classes))
        if hasattr(self.cv, "split"):
            return list(self.cv.split(rows[:, None], classes))
        return [tuple(np.flatnonzero(np.isin(rows, part)) for part in fold) for fold in self.cv]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags


def _without_prefix(results: dict[str, Any]) -> dict[str, Any]:
    plain = {name.replace(_PREFIX, "", 1): value for name, value in results.items()}
    if "params" in plain:
        plain["params"] = [_without_prefix(params) for params in plain["params"]]
    return plain
