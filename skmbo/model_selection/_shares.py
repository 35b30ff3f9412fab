"""How large each class is among the unlabelled rows.

The error of such an estimate is mostly the model's, which no formula gives. So the ends of the
intervals are quantile regressions (Koenker and Bassett, 1978), fitted by `benchmarks/fit_model.py`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import EM_STEPS
from skmbo._estimator.seam import fitted_classifier, prior_of, read_labeled_graph
from skmbo._input.targets import Prior
from skmbo._learners.features import effective_number
from skmbo._learners.task import Seeds
from skmbo._model.evidence import TINY, Statistics
from skmbo._model.origins import apartness, find_strangers
from skmbo._model.predictor import LabeledGraph, Predictor, winners_of
from skmbo._model.stacking import Coefficients, fitted_coefficients, linear, softmax

_NORMAL_QUANTILE = 1.96


@dataclass(frozen=True)
class ShareEstimate:
    """The share of each class among a model's unlabelled rows. `estimate_shares` returns it.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,)
        The estimates, in the order of `classes_`. They sum to 1.
    low, high : ndarray of shape (n_classes,)
        The ends of a 95% interval for each.

    Examples
    --------
    >>> import numpy as np
    >>> from skmbo.model_selection import ShareEstimate
    >>> estimate = ShareEstimate(np.r_[0.9, 0.1], low=np.r_[0.8, 0.05], high=np.r_[0.95, 0.2])
    >>> float(estimate.high[1])
    0.2
    """

    shares: NDArray
    low: NDArray
    high: NDArray


def estimate_shares(model: Any, *, batch: Any = None) -> ShareEstimate:
    """Estimate the share of each class among the unlabelled rows, with 95% intervals.

    The estimate is the mean posterior of those rows: half under the fit's own class prior, and half
    under the one that the rows make likeliest. A count of the predictions, and so `class_masses_`,
    can be far off for a rare class. The model is not changed.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    batch : hashable, default=None
        One of the values that `fit` or `add_rows` got as `batch`. None stands for all rows.

    Returns
    -------
    ShareEstimate
        The `shares`, and the `low` and `high` ends of their intervals, in the order of `classes_`.

    Notes
    -----
    The labels may be a random sample, be picked from each class, or have another class mix. Where
    the classes overlap, the rows cannot tell which, and the intervals are wide. Those for all rows
    narrow by what `class_prior` says: "labeled" vouches for a random sample.

    Rows count by their `sample_weight`. A class that the model does not know is counted with those
    that it resembles.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.model_selection import estimate_shares
    >>> X, truth = load_breast_cancer(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) % 10 == 0, truth, -1)
    >>> estimate = estimate_shares(MassConservingMBOClassifier().fit(X, y))
    >>> bool(estimate.low[1] < truth[y == -1].mean() < estimate.high[1])
    True
    """
    fitted = read_labeled_graph(classifier := fitted_classifier(model))
    rows, prior = _unlabeled_rows(fitted, batch), prior_of(classifier, fitted, fitted.labels)
    tally = Tally.of(fitted, rows, are_given=prior.shares is not None or prior.ranges is not None)
    found = tally.estimate(fitted_coefficients())
    if batch is not None:
        return found
    is_sample = isinstance(classifier.class_prior, str) and classifier.class_prior == "labeled"
    variance = 1 / tally.n_rows + (1 / tally.label_counts.sum() if is_sample else 0)
    least, most = _limits(fitted, prior, variance)
    shares = found.shares
    return ShareEstimate(shares, least.clip(found.low, shares), most.clip(shares, found.high))


def _limits(fitted: LabeledGraph, prior: Prior, variance: float) -> NDArray:
    """Return the shares that `class_prior` leaves to the unlabelled rows, give or take chance."""
    totals, rest = fitted.labels.totals(fitted.graph.row_weights), fitted.unlabeled_sizes.sum()
    bounds = np.array([prior.room_of(k, len(totals)) for k in range(len(totals))]).T
    ends = angle((bounds * (totals.sum() + rest) - totals) / rest)
    return share_of(ends + np.c_[[-1, 1]] * _NORMAL_QUANTILE * np.sqrt(variance) / 2)


def _unlabeled_rows(fitted: LabeledGraph, batch: Any) -> NDArray:
    graph, where = fitted.graph, "" if batch is None else f" in the batch {batch!r}"
    rows = ~fitted.labels.labeled & (graph.vertex_of_row >= 0)
    if batch is not None:
        if graph.batches is None:
            raise ValueError(
                f"This model knows no batch {batch!r}. Give each row's with fit(X, y, batch=...)."
            )
        rows &= graph.batches.rows_of(batch)
    if not rows.any():
        raise ValueError(f"No row{where} is unlabelled and has a weight: count the labels.")
    return rows


class Tally(NamedTuple):
    """What a fit says of some unlabelled rows.

    Attributes
    ----------
    shares, overall : ndarray of shape (n_classes,)
        The estimate for these rows, and the mean probabilities of all unlabelled ones.
    decided, doubts : ndarray of shape (n_classes,)
        The share of these rows that each class was given, and their mean p·(1 − p).
    label_counts : ndarray of shape (n_classes,)
        The seeds of each class.
    n_rows : float
        The effective number of these rows.
    apart, strangers : float
        The graph's `apartness`, and the share of these rows whose batch lacks labels.
    """

    shares: NDArray
    overall: NDArray
    decided: NDArray
    doubts: NDArray
    label_counts: NDArray
    n_rows: float
    apart: float
    strangers: float

    @classmethod
    def of(cls, fitted: LabeledGraph, rows: NDArray, are_given: bool = False) -> Self:
        """Add up the marked rows. Shares that `are_given` by the user, or guessed, get no EM."""
        graph, labels, probabilities = fitted.graph, fitted.labels, fitted.probabilities
        sizes, seeds = graph.sizes_of(rows), Seeds.gather(labels, graph)
        sizes = sizes / sizes.sum()
        shares = means = sizes @ probabilities
        if isinstance(fitted.rule, Predictor) and labels.counts.all() and not are_given:
            # The fit's prior is shrunk toward the labels, as suits decisions. That hides a shift.
            prior = softmax(fitted.rule.calibration.offsets)
            shares = (means + _by_em(probabilities, sizes, prior)) / 2
        overall = fitted.unlabeled_sizes @ probabilities
        weights = np.ones(len(rows)) if graph.row_weights is None else graph.row_weights
        return cls(
            shares / shares.sum(),
            overall / overall.sum(),
            np.bincount(winners_of(fitted.tables[0]), sizes, len(shares)),
            (means - np.einsum("v,vk,vk->k", sizes, probabilities, probabilities)).clip(min=0),
            seeds.totals,
            effective_number(weights[rows]),
            apartness(graph, labels.labeled),
            graph.share_of(find_strangers(graph, labels.labeled), rows),
        )

    @property
    def statistics(self) -> Statistics:
        """Return what the ends of the intervals are regressed on: a value for each class."""
        shares, counts, n_classes = self.shares, self.label_counts, len(self.shares)
        fractions = (counts + 0.5) / (counts + 0.5).sum()
        chi_squared = counts.var() * n_classes / (counts.mean() + TINY) / (n_classes - 1)
        by_class = {
            "share": np.log(shares + 1e-3),
            "rest": np.log(1 - shares + 1e-3),
            "doubt": np.log(self._unexplained + 0.02),
            "own labels": np.log(counts + 0.5),
            "no label": counts == 0,
            "beside labels": angle(fractions) - angle(shares),
            "beside decisions": angle(self.decided) - angle(shares),
            "beside others": angle(self.overall) - angle(shares),
        }
        sizes = {f"far {name}": abs(by_class[name]) for name in by_class if "beside" in name}
        shared = {
            "mean doubt": np.log(shares @ self._unexplained + 0.02),
            "classes": np.log(n_classes),
            "labels": np.log(counts.sum() + 1),
            "evenness": np.exp(-chi_squared * (n_classes - 1) ** 0.5),
            "shift": np.abs(fractions - shares).sum() / 2,
            "apart": self.apart,
            "strangers": self.strangers,
        }
        return by_class | sizes | {name: np.full(n_classes, each) for name, each in shared.items()}

    @property
    def by_chance(self) -> NDArray:
        """Return how far the rows' own luck may move the shares, as an `angle`."""
        return _NORMAL_QUANTILE * np.sqrt(self._unexplained / (4 * self.n_rows))

    def estimate(self, fitted: Coefficients) -> ShareEstimate:
        """Add the model's error to that of chance, on either side."""
        statistics, ends = self.statistics, []
        for side, sign in ("below", -1), ("above", 1):
            width = np.hypot(np.exp(linear(fitted["intervals"][side], statistics)), self.by_chance)
            ends.append(share_of(angle(self.shares) + sign * width))
        return ShareEstimate(self.shares, *ends)

    @property
    def _unexplained(self) -> NDArray:
        return (self.doubts / (self.shares * (1 - self.shares) + TINY)).clip(max=1)


def _by_em(probabilities: NDArray, weights: NDArray, prior: NDArray) -> NDArray:
    """Return the mean posterior under the prior that these rows alone make likeliest."""
    shares = prior
    for _ in range(EM_STEPS):
        ratios = (shares + TINY) / (prior + TINY)
        shares = ratios * ((weights / (probabilities @ ratios)) @ probabilities)
    return shares


def angle(shares: NDArray) -> NDArray:
    """Return the shares on the scale on which their errors depend least on their size."""
    return np.arcsin(np.sqrt(shares.clip(0, 1)))


def share_of(angles: NDArray) -> NDArray:
    """Return them from that scale."""
    return np.sin(angles.clip(0, np.pi / 2)) ** 2
