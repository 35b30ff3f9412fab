"""The user's own classifier as a learner. Folds of the seeds stand in for leaving one out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skmbo._backends.arrays import dense
from skmbo._backends.base import SERIAL
from skmbo._constants import N_FOLDS, PROBABILITY_FLOOR
from skmbo._input.tables import count_rows, take_rows
from skmbo._learners.task import Scores, Task, UserModel, widened

_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True)
class FittedEstimator:
    """A fitted clone of `estimator`.

    Attributes
    ----------
    model : classifier
        The clone.
    takes_points : bool
        Whether it reads the graph's points, since it could not read X as that was given.
    columns : ndarray
        The positions of its classes among all.
    fractions : ndarray of shape (n_classes,)
        Those of its labels, which its probabilities have as their prior.
    """

    model: Any
    takes_points: bool
    columns: NDArray
    fractions: NDArray

    @classmethod
    def fit(cls, user: UserModel, X: Any, rows: NDArray, takes_points: bool) -> Self:
        """Fit on some labelled rows, whose features are X."""
        labels, weights, model = user.labels, user.graph.row_weights, clone(user.estimator)
        options = {}
        if weights is not None and has_fit_parameter(model, "sample_weight"):
            options["sample_weight"] = weights[rows]
        model.fit(_readable(model, X), labels.at(rows), **options)
        totals = np.bincount(labels.codes[rows], options.get("sample_weight"), len(labels.classes))
        columns = np.searchsorted(labels.classes, model.classes_)
        return cls(model, takes_points, columns, totals / totals.sum())

    def __call__(self, X: Any) -> NDArray:
        """Return a score for each class, a few rows at a time."""
        n_rows, parts = count_rows(X), [np.zeros((0, len(self.fractions)))]
        size = 1 + _ENTRIES_AT_ONCE // getattr(self.model, "n_features_in_", 1)
        for start in range(0, n_rows, size):
            block = X if n_rows <= size else take_rows(X, np.r_[start : min(start + size, n_rows)])
            scores = self._scores(_readable(self.model, block))
            parts.append(widened(scores, self.columns, len(self.fractions)))
        return np.concatenate(parts)

    def _scores(self, X: Any) -> NDArray:
        model, fractions = self.model, self.fractions[self.columns]
        if hasattr(model, "predict_proba"):
            chances = np.nan_to_num(np.asarray(model.predict_proba(X), np.float64))
            return np.log(chances / np.maximum(fractions, 1e-12) + PROBABILITY_FLOOR)
        if hasattr(model, "decision_function"):
            margins = np.asarray(model.decision_function(X), np.float64)
            if margins.ndim == 1:
                return np.c_[-margins, margins]
            if margins.shape[1] == len(fractions):  # and not one for each pair of classes
                return margins
        return 1.0 * (np.asarray(model.predict(X))[:, None] == model.classes_)


def learn(task: Task, start: NDArray) -> Scores:
    """Give it X as the user did. If it cannot read that, give it the encoded rows."""
    user = task.user
    assert user is not None
    parts = user.estimator.get_params().values()
    picks_columns = any(isinstance(part, ColumnTransformer) for part in parts)
    if user.graph.table is None and picks_columns:
        raise ValueError(
            "estimator picks columns of X, but only the encoded ones are at hand. Call fit with "
            "this estimator, on an X that is in memory."
        )
    if picks_columns:
        return _cross_fit(task, user, takes_points=False)
    if user.graph.table is not None:
        with suppress(ValueError, TypeError):  # most classifiers refuse words, times and gaps
            return _cross_fit(task, user, takes_points=False)
    return _cross_fit(task, user, takes_points=True)


def _cross_fit(task: Task, user: UserModel, takes_points: bool) -> Scores:
    graph, seeds, rows = user.graph, task.seeds, np.flatnonzero(user.labels.labeled)
    points = graph.points
    assert points is not None
    take: Callable[[NDArray], Any] = partial(take_rows, graph.table)
    if takes_points:
        vertices = np.unique(graph.vertex_of_row[rows])
        take = partial(_take_points, points.rows.take(vertices), vertices, graph.vertex_of_row)

    whole = FittedEstimator.fit(user, take(rows), rows, takes_points)
    if takes_points:
        at_fine = (points.rows.for_passes(SERIAL) or points.rows).map(whole).gather()
    else:
        at_fine = whole(take(graph.first_rows))
        if graph.absent_rows is not None:  # it must be able to read these too
            whole(take(np.flatnonzero(graph.row_weights == 0)))

    # A seed's copies share its fold. Each class is dealt out in turn, so each fold has them all.
    seed_of_row = task.centres[seeds.vertices].searchsorted(graph.vertex_of_row[rows])
    folds = np.argsort(np.argsort(seeds.classes, kind="stable")) % N_FOLDS
    folds = np.where(seeds.can_hide, folds, -1)[seed_of_row]
    left_out = at_fine[task.centres[seeds.vertices]]
    for fold in np.unique(folds[folds >= 0]):
        shown, hidden = rows[folds != fold], folds == fold
        left_out[seed_of_row[hidden]] = 0
        with suppress(ValueError):  # a fold may leave it too few labels, and it then earns no trust
            unaware = FittedEstimator.fit(user, take(shown), shown, takes_points)
            left_out[seed_of_row[hidden]] = unaware(take(rows[hidden]))
    return Scores(at_fine[task.centres], left_out, at_fine=at_fine, reader=whole)


def _take_points(points: Any, vertices: NDArray, vertex_of_row: NDArray, rows: NDArray) -> Any:
    return points[vertices.searchsorted(vertex_of_row[rows])]


def _readable(model: Any, X: Any) -> Any:
    return X if get_tags(model).input_tags.sparse else dense(X)
