"""A grid search that hides labels, and keeps the graph."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skmbo._backends import to_plain
from skmbo._estimator.seam import BaseSchemeClassifier, SharedGraphs, read_labeled_graph
from skmbo._input.labels import Labels, labeled_rows, parse_labels
from skmbo._input.names import align
from skmbo._input.parameters import clone_without_tensors
from skmbo._input.training import read_training_data, read_weights
from skmbo._messages import warn
from skmbo.model_selection._groups import as_one_case
from skmbo.model_selection._scoring import Predictions, read_scorer, score_predictions
from skmbo.model_selection._split import read_folds

_PREFIX = "model__"
_MANY_COPIES = 0.9  # of the labels; if more are distinct, a scorer is spared the weights


class TransductiveGridSearchCV(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Tune a classifier on one graph, by hiding some labels at a time.

    Every fold keeps all rows, so the neighbours are searched once for each setting of the graph's
    own parameters, and the scores estimate the quality of `transduction_`. To transform X first,
    make the search the last step of a Pipeline. If a step learns from y, this search cannot hide
    labels from it: put that Pipeline into GridSearchCV, with `SemiSupervisedKFold`.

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
        labelled rows alone, though a `PredefinedSplit` may cover all rows. An iterable holds pairs
        of row numbers or masks: shown, and tested.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate on all labels. With several scorers, the name of the one
        that decides. A callable takes `cv_results_`, and returns the position of the best.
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
    scorer_ : callable or dict
        The scorer, or several by name.
    multimetric_ : bool
        Whether there are several scores.
    refit_time_ : float
        The seconds that the fit of `best_estimator_` took, without its graph.
    classes_, transduction_, label_distributions_, feature_names_in_ : ndarray
        Those of `best_estimator_`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import TransductiveGridSearchCV
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 17 == 0, truth, -1)
    >>> search = TransductiveGridSearchCV(MassConservingMBOClassifier(), {"tau": [1, 10]})
    >>> bool(search.fit(X, y).best_score_ > 0.9)
    True
    """

    def __init__(
        self,
        estimator: BaseSchemeClassifier,
        param_grid: Any,
        *,
        scoring: Any = None,
        cv: Any = 5,
        refit: bool | str | Callable = True,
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        adjacency: Any = None,
        prior_proba: Any = None,
        batch: Any = None,
        groups: Any = None,
    ) -> Self:
        """Score every candidate, and fit the best.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            All rows, labelled or not.
        y : array-like of shape (n_samples,)
            The labels, with unlabelled rows marked.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, as in the classifiers' `fit`. The scores are
            weighted by it too.
        adjacency : {array-like, sparse matrix, networkx graph}, default=None
            The edges of a network whose node features are X, as in the classifiers' `fit`.
        prior_proba : array-like or data frame of shape (n_samples, n_classes), default=None
            Scores from outside, as in the classifiers' `fit`. A tested row keeps its scores.
        batch : array-like of shape (n_samples,), default=None
            Where each row comes from, as in the classifiers' `fit`. To tune for a batch that has no
            labels, pass it as `groups` too.
        groups : array-like of shape (n_samples,), default=None
            The group of each row, for the splitter. A tested group's rows stay in the graph, with
            their labels hidden. By default, near copies among the labelled rows form the groups.

        Returns
        -------
        self
            The fitted search.
        """
        candidates, scorers = self._candidates(), _read_scorers(self.scoring)
        reader = next((each for each in candidates if each.other_class is not None), candidates[0])
        reader = clone(reader).set_params(unlabeled=self.estimator.unlabeled)
        reader.estimator = next((c.estimator for c in candidates if c.estimator is not None), None)
        training = read_training_data(reader, X, y, sample_weight, adjacency, prior_proba, batch)
        labels, weights = training.labels, training.weights
        labeled_rows(labels, len(labels.codes))  # for its error
        if len(labels.classes) == 1:
            warn(
                "All labels are of one class, so every score is a recall, and the best candidate "
                "is the one that gives that class most rows. Label rows of other_class too."
            )
        rows = np.flatnonzero(labels.labeled if weights is None else labels.labeled * weights)
        labels, graphs = labels.showing(rows), SharedGraphs.build(candidates, training, X)
        if groups is not None:
            _, groups = align(X, y, reader.unlabeled, is_network=True, groups=groups)
        built = (graph for graph in graphs.graphs.values() if not isinstance(graph, Exception))
        folds, units = read_folds(self.cv, next(built, None), labels, groups)
        if groups is None and len(np.unique(units)) < _MANY_COPIES * len(rows):
            weights = np.ones(len(labels.codes)) if weights is None else weights.copy()
            weights[rows] = as_one_case(weights[rows], units)

        grids = to_plain(ParameterGrid(self.param_grid).param_grid)
        search = GridSearchCV(
            _OnGraph(self.estimator, _TrainingSet(graphs, labels)),
            [{_PREFIX + name: values for name, values in grid.items()} for grid in grids],
            scoring=_on_graph(scorers, weights),
            cv=folds,
            refit=partial(_choose, self.refit) if callable(self.refit) else self.refit,
            n_jobs=self.n_jobs,
            error_score=self.error_score,
            verbose=self.verbose,
        )
        with config_context(enable_metadata_routing=False):
            search.fit(rows[:, None], labels.at(rows))
        if np.isnan(getattr(search, "best_score_", 0)):
            raise ValueError(
                "Every candidate's score is NaN, so none is best. An AUC needs two classes among "
                "the tested labels of each fold: label more rows of the rare classes, or choose "
                "scoring='neg_log_loss'. If a scorer failed, error_score='raise' shows why."
            )

        fitted = {"cv_results_": _without_prefix(search.cv_results_), "scorer_": scorers}
        for name in "n_splits_", "multimetric_", "best_index_", "best_score_", "refit_time_":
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

    def predict(self, X: Any, *, prior_proba: Any = None) -> NDArray:
        """Return the classes that `best_estimator_` gives the rows of X."""
        return self._best().predict(X, prior_proba=prior_proba)

    def predict_proba(self, X: Any, *, prior_proba: Any = None) -> NDArray:
        """Return the probabilities that `best_estimator_` gives the rows of X."""
        return self._best().predict_proba(X, prior_proba=prior_proba)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, prior_proba: Any = None) -> float:
        """Score `best_estimator_` on the labelled rows, by the scorer that decided the search.

        That is the accuracy if there are several scorers, and `refit` names none.
        """
        best, scorer = self._best(), _read_scorers(self.scoring)
        if isinstance(scorer, dict) and isinstance(self.refit, str):
            scorer = scorer[self.refit]
        if self.scoring is None or isinstance(scorer, dict):
            return best.score(X, y, sample_weight, prior_proba=prior_proba)
        score = _score_labeled_rows(scorer, best, X, y, sample_weight, prior_proba)
        return score[self.refit] if isinstance(score, dict) and self.refit in score else score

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

    @property
    def feature_names_in_(self) -> NDArray:
        """The names of those columns, if they had any."""
        return self._best().feature_names_in_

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

    __sklearn_clone__ = clone_without_tensors

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags


def _read_scorers(scoring: Any) -> Callable | dict[str, Callable]:
    """Return the scorer that `scoring` names, or several by name."""
    if isinstance(scoring, dict):
        return {name: read_scorer(each) for name, each in scoring.items()}
    if isinstance(scoring, list | tuple | set):
        return {name: read_scorer(name) for name in scoring}
    return read_scorer(scoring)


def _score_labeled_rows(
    scorer: Callable, model: BaseSchemeClassifier, X: Any, y: Any, sample_weight: Any, scores: Any
) -> Any:
    """Score the predictions for the rows of X that y labels."""
    probabilities, classes = np.asarray(model.predict_proba(X, prior_proba=scores)), model.classes_
    y, sample_weight = align(X, y, model.unlabeled, sample_weight=sample_weight)
    labels = parse_labels(y, model.unlabeled, classes)
    rows = labeled_rows(labels, len(probabilities))
    weights = read_weights(sample_weight, len(probabilities))
    has_label = read_labeled_graph(model).labels.counts > 0
    answers = Predictions(classes, np.asarray(model.predict(X, prior_proba=scores)), probabilities)
    answers = answers.over(np.union1d(classes[has_label], labels.classes))
    truth = labels.at(rows)
    return score_predictions(
        scorer, answers, rows, truth, None if weights is None else weights[rows]
    )


def _choose(refit: Callable, results: dict[str, Any]) -> int:
    return refit(_without_prefix(results))


def _without_prefix(results: dict[str, Any]) -> dict[str, Any]:
    plain = {name.replace(_PREFIX, "", 1): value for name, value in results.items()}
    if "params" in plain:
        plain["params"] = [_without_prefix(params) for params in plain["params"]]
    return plain


@dataclass(frozen=True)
class _TrainingSet:
    """The graphs that a search needs, and all labels. Clones share them."""

    graphs: SharedGraphs
    labels: Labels

    def __sklearn_clone__(self) -> Self:
        return self


class _OnGraph(ClassifierMixin, BaseEstimator):
    """Fit the labels of the given rows on the whole graph, and answer by transduction."""

    def __init__(self, model: BaseSchemeClassifier, training_set: _TrainingSet) -> None:
        self.model = model
        self.training_set = training_set

    def fit(self, rows: NDArray, y: Any = None) -> Self:
        """Fit with all other rows unlabelled. y is for the scorers alone."""
        labels = self.training_set.labels.showing(rows[:, 0])
        model = self.model_ = self.training_set.graphs.fit(clone(self.model), labels)
        answers = Predictions(model.classes_, model.transduction_, model.label_distributions_)
        self.answers_ = answers.over(self.training_set.labels.classes)
        return self


@dataclass(frozen=True)
class _OnGraphScorer:
    """A scorer of an `_OnGraph`. The `weights` go by row."""

    scorer: Callable
    weights: NDArray | None

    def __call__(self, fitted: _OnGraph, rows: NDArray, truth: NDArray) -> Any:
        rows = rows[:, 0]
        weights = None if self.weights is None else self.weights[rows]
        return score_predictions(self.scorer, fitted.answers_, rows, truth, weights)


def _on_graph(scorers: Callable | dict[str, Callable], weights: NDArray | None) -> Any:
    """Return the same scorers, for an `_OnGraph`."""
    if isinstance(scorers, dict):
        return {name: _OnGraphScorer(scorer, weights) for name, scorer in scorers.items()}
    return _OnGraphScorer(scorers, weights)
