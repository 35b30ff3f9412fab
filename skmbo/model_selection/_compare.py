"""Put several classifiers on the same folds of the labels."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.frozen import FrozenEstimator
from sklearn.utils.parallel import Parallel, delayed

from skmbo._input.label_alarms import warn_of_markers
from skmbo._input.labels import Labels, is_auto
from skmbo._input.names import align
from skmbo._input.parameters import draw_seed
from skmbo._input.tables import count_rows, take_rows
from skmbo._input.targets import read_training_labels
from skmbo._input.training import as_weights
from skmbo._messages import warn
from skmbo.model_selection._cross_validation import steps_before, warn_of_frozen_steps
from skmbo.model_selection._groups import as_one_case
from skmbo.model_selection._labeled_only import LabeledOnly
from skmbo.model_selection._scoring import (
    Predictions,
    Sample,
    interval,
    read_scorer,
    resampled_scores,
)
from skmbo.model_selection._split import read_folds
from skmbo.model_selection._with_unlabeled import (
    fit_copy,
    last_step,
    marker_of,
    read_classes,
    takes_unlabeled_rows,
)

_FIGURES = "score", "low", "high", "difference", "difference_low", "difference_high"


class Comparison(dict):
    """The table that `compare` returns: a dict of columns, with a row for each estimator.

    It prints as a table, and ``pandas.DataFrame`` takes it.

    - ``name``: the estimator's.
    - ``score``, ``low``, ``high``: its score, and the ends of a 95% interval.
    - ``difference``, ``difference_low``, ``difference_high``: the same for its score less that of
      the first estimator. If this interval lies below 0, the first is surely better.

    Examples
    --------
    >>> from skmbo.model_selection import Comparison
    >>> Comparison(name=["skmbo", "linear"], score=[0.91, 0.8])
    name    score
    skmbo   0.910
    linear  0.800
    """

    def __repr__(self) -> str:
        columns = []
        for title, values in self.items():
            is_text = title == "name"
            cells = [title, *(str(value) if is_text else f"{value:.3f}" for value in values)]
            width = max(map(len, cells))
            columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
        return "\n".join("  ".join(line) for line in zip(*columns, strict=True))


def compare(
    estimators: Any,
    X: Any,
    y: Any,
    *,
    scoring: Any = "accuracy",
    cv: Any = 5,
    groups: Any = None,
    params: Mapping[str, dict[str, Any]] | None = None,
    unlabeled: Any = "auto",
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Comparison:
    """Score classifiers on the same folds of the labels, with intervals for their differences.

    Each fold hides some labels, and fits every estimator anew, with all its steps. One that ends
    in a classifier of skmbo or of `sklearn.semi_supervised` keeps all rows. Any other is fitted on
    the labelled rows alone. The predictions of all folds are scored together.

    Parameters
    ----------
    estimators : dict or list
        Classifiers, Pipelines or searches: by name, or as a list, or as pairs of both. The first
        is the one that the others are measured against.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        All rows, labelled or not.
    y : array-like of shape (n_samples,)
        The labels, with unlabelled rows marked.
    scoring : str or callable, default="accuracy"
        As in `estimate_score`.
    cv : int, splitter or iterable, default=5
        As in `TransductiveGridSearchCV`.
    groups : array-like of shape (n_samples,), default=None
        The group of each row, for the splitter. The intervals then draw whole groups. By default,
        near copies among the labelled rows form the groups.
    params : dict, default=None
        Keywords for `fit`, by the estimator's name, such as ``{"skmbo": {"adjacency": edges}}``.
        A `sample_weight` among them weighs all scores too.
    unlabeled : object, default="auto"
        The marker of unlabelled rows. "auto" takes that of an estimator which names one.
    n_jobs : int, default=None
        The number of fits to run at once.
    random_state : int or RandomState, default=None
        Seeds the draws for the intervals. None is a fixed seed.

    Returns
    -------
    Comparison
        The scores and the differences. They hold for rows like the labelled ones.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.naive_bayes import GaussianNB
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import compare
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 17 == 0, truth, -1)
    >>> table = compare({"skmbo": MassConservingMBOClassifier(), "Bayes": GaussianNB()}, X, y)
    >>> bool(table["difference_high"][1] < 0)  # skmbo is surely better
    True
    """
    named, params = _read_estimators(estimators, params or {}), params or {}
    scorer, random_seed = read_scorer(scoring), draw_seed(random_state)
    markers = [unlabeled, *map(marker_of, named.values())]
    marker = next((each for each in markers if not is_auto(each)), "auto")
    others = (getattr(last_step(each), "other_class", None) for each in named.values())
    by_row, groups = align(X, y, marker, groups=groups)
    labels = read_training_labels(by_row, marker, count_rows(X), all(o is not None for o in others))
    warn_of_markers(labels, marker)
    weights = _read_weights(X, y, marker, params)
    labels = labels.showing(rows := np.flatnonzero(labels.labeled & (weights > 0)))
    folds, units = read_folds(cv, X, labels, groups)

    found = Parallel(n_jobs)(
        delayed(_answer)(
            estimator, X, labels.showing(rows[shown]), rows[tested], params.get(name, {})
        )
        for name, estimator in named.items()
        for shown, tested in folds
    )
    models = [
        Predictions.join(
            [answers.over(labels.classes) for answers in found[start : start + len(folds)]]
        )
        for start in range(0, len(found), len(folds))
    ]
    places = np.concatenate([tested for _, tested in folds])
    weights = weights[rows] if groups is not None else as_one_case(weights[rows], units)
    sample = Sample.plain(labels.at(rows[places]), units[places], weights[places])
    figures = _figures(scorer, models, sample, random_seed)
    return Comparison(name=list(named), **dict(zip(_FIGURES, figures.T, strict=True)))


def _figures(
    scorer: Callable, models: list[Predictions], sample: Sample, random_seed: int
) -> NDArray:
    """Return a row of `_FIGURES` for each model."""
    scores = [sample.score(scorer, answers) for answers in models]
    resampled = resampled_scores(scorer, models, sample, random_seed)
    figures = []
    for score, draws in zip(scores, resampled, strict=True):
        lead = score - scores[0]
        figures.append(
            [score, *interval(score, draws), lead, *interval(lead, draws - resampled[0])]
        )
    return np.array(figures)


def _answer(
    estimator: Any, X: Any, shown: Labels, tested: NDArray, params: dict[str, Any]
) -> Predictions:
    """Fit on the labels that are shown, and answer for the tested rows."""
    if not takes_unlabeled_rows(estimator):
        estimator = LabeledOnly(estimator, unlabeled=None)
    model = fit_copy(estimator, X, shown, **params)
    classes = read_classes(shown, model)
    if hasattr(last := last_step(model), "label_distributions_"):
        probabilities = _proper(last.label_distributions_[tested])
        predictions = classes[np.searchsorted(model.classes_, last.transduction_[tested])]
        return Predictions(classes, predictions, probabilities)

    queries = take_rows(X, tested)
    predictions = classes[np.searchsorted(model.classes_, model.predict(queries))]
    if hasattr(model, "predict_proba"):
        return Predictions(classes, predictions, model.predict_proba(queries))
    decisions = model.decision_function(queries) if hasattr(model, "decision_function") else None
    if decisions is not None and decisions.ndim == 1:
        decisions = np.c_[-decisions, decisions]
    return Predictions(classes, predictions, decisions=decisions)


def _proper(probabilities: NDArray) -> NDArray:
    """Give even chances to a row that has none, as LabelSpreading's unreached rows have."""
    return np.where(
        probabilities.sum(axis=1, keepdims=True) > 0, probabilities, 1 / probabilities.shape[1]
    )


def _read_estimators(estimators: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    given = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
    if not isinstance(given, list | tuple) or len(given) == 0:
        raise ValueError(
            "estimators must be a list of classifiers, or a dict of them by name, such as "
            f"{{'skmbo': model, 'linear': LogisticRegression()}}, but is {estimators!r}."
        )
    named: dict[str, Any] = {}
    for entry in given:
        name, estimator = entry if isinstance(entry, tuple) else (_name_of(entry), entry)
        if isinstance(last_step(estimator), FrozenEstimator):
            raise ValueError(
                f"{name!r} is frozen, so it cannot forget the labels that a fold tests. Pass the "
                "estimator inside the FrozenEstimator."
            )
        warn_of_frozen_steps(steps_before([estimator, getattr(estimator, "estimator", None)]))
        named[f"{name} {len(named) + 1}" if name in named else name] = estimator
    if unknown := params.keys() - named.keys():
        raise ValueError(
            f"params names {sorted(unknown)}, but the estimators are {list(named)}. Pass a dict of "
            "keywords for each estimator that needs any."
        )
    return named


def _read_weights(X: Any, y: Any, marker: Any, params: Mapping[str, dict[str, Any]]) -> NDArray:
    """Return the weights that the fits are given, or ones if they have none, or disagree."""
    n_rows, found = count_rows(X), []
    for keywords in params.values():
        for key, value in keywords.items():
            if key.endswith("sample_weight") and value is not None:
                found.append(as_weights(align(X, y, marker, sample_weight=value)[1], n_rows))
    if any(not np.array_equal(each, found[0]) for each in found):
        warn("The fits have different sample weights, so the scores count all rows alike.")
        found = []
    return found[0] if found else np.ones(n_rows)


def _name_of(estimator: Any) -> str:
    last = last_step(estimator)
    return _name_of(last.estimator) if isinstance(last, LabeledOnly) else type(last).__name__
