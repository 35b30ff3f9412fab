"""Keep the predictions that can be trusted, by a model of their errors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, logit

from skmbo._backends.threads import blocks
from skmbo._estimator.seam import fitted_classifier
from skmbo._input.parameters import check_flag, check_number
from skmbo._learners.features import effective_number
from skmbo.model_selection._cross_validation import HeldOut
from skmbo.model_selection._importance import Importance

_N_DRAWS = 200
_TINY = 1e-6
_ROWS_AT_ONCE = 4096
# How far the log-odds of an error are expected from what the model says
_ERROR_SPREAD, _ERROR_SLOPE_SPREAD, _CLASS_ERROR_SPREAD = 0.7, 0.3, 0.7
_PSEUDO_CAUTION = 2.0  # in standard errors of the error rate


@dataclass(frozen=True)
class _ErrorModel:
    """A logistic regression of the errors on the odds that the model itself gives them.

    The log-odds of an error are those, plus an offset, a multiple of them, and an offset for the
    predicted class. All are expected near 0, so few labels leave the model's own word standing.

    Attributes
    ----------
    draws : ndarray of shape (2 + n_classes, n_draws)
        Those coefficients, drawn from Laplace's approximation of their posterior.
    """

    draws: NDArray

    @classmethod
    def fit(
        cls,
        probabilities: NDArray,
        winners: NDArray,
        codes: NDArray,
        weights: NDArray,
    ) -> Self:
        """Learn from held-out probabilities and decisions, and the labels that were hidden."""
        n_classes = probabilities.shape[1]
        odds, is_wrong = _error_odds(probabilities, winners), winners != codes
        design = _design(odds, winners, n_classes)
        spreads = np.full(2 + n_classes, _CLASS_ERROR_SPREAD)
        spreads[:2] = _ERROR_SPREAD, _ERROR_SLOPE_SPREAD

        def loss(values: NDArray) -> tuple[float, NDArray]:
            logits, offsets = odds + design @ values, values / spreads
            misfit = weights @ (np.logaddexp(0, logits) - is_wrong * logits)
            gradient = design.T @ (weights * (expit(logits) - is_wrong))
            return misfit + offsets @ offsets / 2, gradient + offsets / spreads

        best = minimize(loss, np.zeros(len(spreads)), jac=True, method="L-BFGS-B").x
        chances = expit(odds + design @ best)
        information = design.T @ design.multiply((weights * chances * (1 - chances))[:, None])
        root = np.linalg.cholesky(information.toarray() + np.diag(spreads**-2))
        noise = np.random.default_rng(0).standard_normal((len(best), _N_DRAWS // 2))
        return cls(best[:, None] + np.linalg.solve(root.T, np.c_[noise, -noise]))

    def unsure_of_shares(self, importance: Importance) -> Self:
        """Give each draw class shares of its own: a rarer class is more often predicted wrongly."""
        rng, codes, n_classes = np.random.default_rng(0), importance.held.codes, len(self.draws) - 2
        weights = (importance.draw(rng) for _ in range(_N_DRAWS))
        shares = np.array([np.bincount(codes, each, n_classes) for each in weights])
        shifts = _odds(shares.mean(axis=0)) - _odds(shares)
        return type(self)(np.r_[self.draws[:2], self.draws[2:] + shifts.T])

    def chances(self, odds: NDArray, winners: NDArray) -> NDArray:
        """Return the chance of an error for each row, under each draw."""
        return expit(odds[:, None] + _design(odds, winners, len(self.draws) - 2) @ self.draws)


def _error_odds(probabilities: NDArray, winners: NDArray) -> NDArray:
    """Return the log-odds that the model gives to its decisions being wrong."""
    return _odds(1 - probabilities[np.arange(len(winners)), winners])


def _odds(chances: NDArray) -> NDArray:
    return logit(np.clip(chances, _TINY, 1 - _TINY))


def _design(odds: NDArray, winners: NDArray, n_classes: int) -> sp.csr_array:
    by_class = sp.eye_array(n_classes, format="csr")[winners]
    return sp.hstack([sp.csr_array(np.c_[np.ones(len(odds)), odds]), by_class], format="csr")


@dataclass(frozen=True)
class PseudoLabels:
    """The unlabelled rows whose predictions can be trusted. `pseudo_labels` returns it.

    Attributes
    ----------
    rows : ndarray of shape (n_taken,)
        Positions in the training data, in rising order.
    labels : ndarray of shape (n_taken,)
        Their classes in `transduction_`.
    expected_error_rate : float
        The share of them that is expected to be wrong. NaN if there are none.
    reason : str or None
        Why no row was taken, or none of some class. None if every class has rows.

    Examples
    --------
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import pseudo_labels
    >>> model = MassConservingMBOClassifier().fit([[0], [1], [8], [9]], ["a", None, None, "b"])
    >>> pseudo_labels(model).reason
    'No class has two labels, so no prediction can be checked. Label more rows.'
    """

    rows: NDArray
    labels: NDArray
    expected_error_rate: float
    reason: str | None


def pseudo_labels(
    model: Any,
    error_rate: Any = 0.05,
    *,
    per_class: bool = False,
    n_splits: int = 5,
    groups: Any = None,
) -> PseudoLabels:
    """Take as many of the surest predictions as keep the share of wrong ones under a limit.

    The predictions of `held_out_proba` show how often the model errs at each level of confidence.
    The limit must hold with room for what so few labels leave unknown, of those errors and of the
    class shares. So more labels let more rows through, and with few, none may pass. The model is
    not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    error_rate : float or dict, default=0.05
        The greatest share of wrong labels among the rows that are taken. A dict gives a limit for
        each class, and takes no row of a class that it leaves out.
    per_class : bool, default=False
        Whether the limit holds for the rows of each class. Otherwise it holds for all together,
        and those of a rare class may be wrong more often.
    n_splits : int, default=5
        The number of folds. Each costs one `update_labels`.
    groups : array-like of shape (n_samples,), default=None
        As in `skmbo.model_selection.held_out_proba`.

    Returns
    -------
    PseudoLabels
        The `rows` and their `labels`. Rows that no label reaches are never taken, nor are those of
        a class whose labels are too few to be hidden.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import pseudo_labels
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 17 == 0, truth, -1)
    >>> trusted = pseudo_labels(MassConservingMBOClassifier().fit(X, y), error_rate=0.05)
    >>> len(trusted.rows) > 1000, bool(np.mean(trusted.labels != truth[trusted.rows]) < 0.05)
    (True, True)
    """
    check_flag("per_class", per_class)
    classes = fitted_classifier(model).classes_
    limits = _read_limits(error_rate, classes.tolist(), per_class)
    return _take_trusted(HeldOut.predict(model, n_splits, groups), limits)


def _take_trusted(
    held: HeldOut,
    limits: list[tuple[list[int], float]],
) -> PseudoLabels:
    """Take rows under each of the `limits`: the positions of some classes, and their error rate."""
    model, classes, tested = held.classifier, held.fitted.labels.classes, held.is_tested
    if not tested.any():
        lack = "two labels" if held.fitted.labels.counts.max() == 1 else "labels in two groups"
        reason = f"No class has {lack}, so no prediction can be checked. Label more rows."
        return PseudoLabels(np.empty(0, int), classes[:0], np.nan, reason)
    importance = Importance.of(held)
    weights = importance.mean[tested]
    weights *= effective_number(np.bincount(held.groups[tested], weights)) / weights.sum()
    answers = held.probabilities[tested], held.winners[tested]
    errors = _ErrorModel.fit(*answers, held.codes[tested], weights).unsure_of_shares(importance)

    graph, winners = held.fitted.graph, model.state_.argmax(axis=1)
    odds = _error_odds(model.label_distributions_, winners)
    is_open = ~held.fitted.labels.labeled & ~model.unreached_ & (graph.vertex_of_row >= 0)
    is_open &= np.isin(winners, held.codes[tested])
    sizes = np.ones(len(odds)) if graph.row_weights is None else graph.row_weights
    expected, unseen = np.full(len(odds), np.nan), held.risk / 4  # its mean in `estimate_score`
    for members, limit in limits:
        rows = np.flatnonzero(is_open & np.isin(winners, members))
        rows, chances = _surest(errors, rows, odds, winners, sizes, limit - unseen)
        expected[rows] = chances + unseen

    rows = np.flatnonzero(~np.isnan(expected))
    wanted = [code for members, _ in limits for code in members]
    why = _reason(held, np.setdiff1d(wanted, winners[rows]), len(rows))
    error_rate = np.average(expected[rows], weights=sizes[rows]) if len(rows) else np.nan
    return PseudoLabels(rows, classes[winners[rows]], float(error_rate), why)


def _surest(
    errors: _ErrorModel,
    rows: NDArray,
    odds: NDArray,
    winners: NDArray,
    sizes: NDArray,
    limit: float,
) -> tuple[NDArray, NDArray]:
    """Return the most of these `rows` that meet the limit, and each one's chance of an error."""
    if len(rows) == 0:
        return rows, np.empty(0)
    cuts = list(blocks(len(rows), _ROWS_AT_ONCE))
    means = np.concatenate(
        [errors.chances(odds[rows[cut]], winners[rows[cut]]).mean(axis=1) for cut in cuts]
    )
    order = np.argsort(means, kind="stable")
    rows, means, weights = rows[order], means[order], sizes[rows[order]] / sizes[rows].max()

    # The rate among the first rows is unsure twice: the chances are, and so is each row's luck.
    totals, spreads, before = weights.cumsum(), np.empty(len(rows)), 0.0
    for cut in cuts:
        chances = errors.chances(odds[rows[cut]], winners[rows[cut]])
        wrong = before + (weights[cut, None] * chances).cumsum(axis=0)
        spreads[cut], before = wrong.var(axis=1), wrong[-1]
    spreads += (weights**2 * means * (1 - means)).cumsum()
    bounds = ((weights * means).cumsum() + _PSEUDO_CAUTION * np.sqrt(spreads)) / totals
    count = np.flatnonzero(np.minimum(bounds, 1) <= limit).max(initial=-1) + 1
    return rows[:count], means[:count]


def _reason(held: HeldOut, lacking: NDArray, n_taken: int) -> str | None:
    if held.fitted.n_unlabeled == 0:
        return "Every row is labelled already."
    if len(lacking) == 0:
        return None
    names = held.fitted.labels.classes[lacking].tolist()
    n_tested = np.count_nonzero(held.is_tested)
    n_missed = np.count_nonzero((held.winners != held.codes)[held.is_tested])
    which = f" of the classes {names}" if n_taken else ""
    room = f" {held.risk / 4:.1%} is set aside, as the rows are of other batches." * (held.risk > 0)
    return (
        f"No row{which} is sure enough for this error rate. The model missed {n_missed:,} of "
        f"{n_tested:,} hidden labels.{room} Label more rows, or raise error_rate."
    )


def _read_limits(error_rate: Any, names: list, per_class: bool) -> list[tuple[list[int], float]]:
    if not hasattr(error_rate, "items"):
        check_number("error_rate", error_rate, 1)
        codes = list(range(len(names)))
        return [([code], error_rate) for code in codes] if per_class else [(codes, error_rate)]
    limits = []
    for name, limit in error_rate.items():
        if name not in names:
            raise ValueError(f"error_rate names {name!r}, which is none of the classes {names}.")
        check_number(f"error_rate[{name!r}]", limit, 1)
        limits.append(([names.index(name)], limit))
    return limits
