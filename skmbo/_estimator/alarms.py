"""Warn of what a fit has shown: labels that were misread, doubtful masses, and unreached rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from skmbo._backends.base import Rows
from skmbo._input.label_alarms import may_hide_a_sign, warn_of_lost_class, warn_of_markers
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners import LEARNERS
from skmbo._learners.task import Seeds
from skmbo._messages import warn
from skmbo._model.origins import apartness, likeness
from skmbo._model.pipeline import Transduction
from skmbo._model.predictor import winners_of
from skmbo._model.scheme import SchemeSettings
from skmbo.graph._sample_graph import SampleGraph

_ROUNDING = 1e-9
_FEW_EDGES = 2
_MOST_SEEDS, _LEAST_PER_CLASS = 600, 6
_MOST_SUSPECTS = 5  # each costs a pass over the scores
_FEW = 5  # labels; fewer count for less
_CLUSTERED = 0.3  # a class with less mixing is cleared without a look at its strays
_MIXING_ERROR, _MIXING_WEIGHT = 0.15, 0.5  # that error remains however many labels there are
_EXCESS_WEIGHT = 0.5  # of the logarithm of a class's labels, over the others' mean
_STRAY_WEIGHT = 1.5  # of how clearly a class's rows lie inside others
_DOUBTED_LABELS = 3.0  # of the other classes, counted as missed before any is seen
_MINGLING = 10.0  # times the scatter of 0, where the rows of −1 lie among those of 1
_COHESION = 0.5  # of rows that lie together: 0 is chance, and 1 is a cluster
_CHANCE_ERRORS = 2.5  # standard errors of the leave-one-out AUC above ½; less may be chance
_USEFUL_LEAD = 0.18  # over ½; unless that is ruled out, the labels are too few to tell
_SHIFT_GAIN = 10.0  # the log-likelihood ratio of a label shift, beyond what chance gives
_SHIFT_SIZE = 0.2  # the share of the rows that would have to change class
_APART, _ALIKE = 0.3, 0.7  # new classes seldom leave the labels so apart, or vary so much like them
_MOST_VERTICES = 2000


def warn_of_outcome(
    outcome: Transduction, graph: SampleGraph, labels: Labels, prior: Prior, scheme: SchemeSettings
) -> None:
    """Warn of unused features, doubtful masses, unreached rows, and an unsettled scheme."""
    if scheme.feature_weight and not outcome.feature_weight:
        warn(
            f"feature_weight={scheme.feature_weight:g} has no effect, as no features are at hand "
            "that tell the labelled rows apart. A precomputed graph has none: to give edges and "
            "features together, pass the edges to fit as adjacency."
        )
    if scheme.conserve_mass:
        _warn_of_raised_shares(outcome, labels, prior)
    if _other_class_took_a_batch(outcome, graph, labels, prior):
        warn(
            "other_class took most of the unlabelled rows, and they may just come from another "
            "donor, device, site or time than the labels. If so, say where each row comes from "
            "with fit(X, y, batch=...). If not, give other_class a share or a range in class_prior."
        )
    else:
        _warn_of_estimate(outcome, graph, labels, prior)
    if n_unreached := np.count_nonzero(graph.rows_at(~outcome.reached)):
        more = "" if graph.points is None or graph.is_network else ", or raise n_neighbors"
        if more and graph.batches is None:
            more += ". If the parts are donors, devices or sites, name them with batch="
        warn(
            f"{n_unreached:,} rows have no path to a label. They are marked in unreached_, and "
            f"{_fate_of_unreached(graph)} Label one row in each such part{more}."
        )
    if outcome.stop_reason == "max_iter":
        warn(
            f"The scheme had not settled after max_iter={len(outcome.taus)} steps. Raise max_iter "
            "or tol.",
            ConvergenceWarning,
        )


def follows_counts(outcome: Transduction, prior: Prior) -> bool:
    """Say whether the labels set the masses, or led to a prior that is far from even."""
    estimate = softmax(outcome.predictor.calibration.offsets)
    is_uneven = np.abs(estimate - estimate.mean()).sum() / 2 > _SHIFT_SIZE
    return prior.trusts_counts and bool(prior.shares is not None or is_uneven)


def _fate_of_unreached(graph: SampleGraph) -> str:
    if graph.points is None:
        return "take the class prior."
    if graph.is_network:
        return "take their classes from the feature learners (the prior, if feature_weight_ is 0)."
    return "take the classes of their nearest reached rows (the prior, if they are empty)."


def _warn_of_raised_shares(outcome: Transduction, labels: Labels, prior: Prior) -> None:
    low, high = prior.bounds(len(labels.classes))
    # Where one class had to give way, the pins of others took more than their least share.
    limits = low if (outcome.masses < low - _ROUNDING).any() else high
    if names := labels.classes[outcome.pinned_shares > limits + _ROUNDING].tolist():
        warn(
            f"class_prior gives the classes {names} less mass than their labelled rows hold, so it "
            "was raised to fit. Check the prior and its order; class_masses_ holds what was used."
        )


def _warn_of_estimate(
    outcome: Transduction, graph: SampleGraph, labels: Labels, prior: Prior
) -> None:
    totals = labels.totals(graph.row_weights)
    if labels.other is not None:
        low, high = prior.room_of(labels.other, len(totals))
        seeds = Seeds.gather(labels, graph)
        is_typical = seeds.are_typical(graph.strips) if graph.batches is None else seeds.can_hide
        if low == 0 < high and not is_typical.any():
            warn(
                "The share of other_class cannot be estimated from one label for each class, or "
                "from near copies, so it has only the rows that no label reaches. Give its share "
                "in class_prior, or label more rows."
            )
    # Equal counts were chosen, and whoever gives a range or batches has thought about the shares.
    elif (
        prior.trusts_counts
        and graph.batches is None
        and prior.shares is None
        and prior.ranges is None
        and np.ptp(totals)
        and totals.all()
    ):
        fractions, shares = totals / totals.sum(), outcome.predictor.calibration.shares
        is_sure = outcome.shift.gain > _SHIFT_GAIN + len(totals) - 1
        if is_sure and np.abs(shares - fractions).sum() / 2 > _SHIFT_SIZE:
            worst = np.abs(shares - fractions).argmax()
            warn(
                "The unlabelled rows have another class mix than the labelled ones: the class "
                f"{labels.classes.tolist()[worst]!r} has {fractions[worst]:.1%} of the labels, and "
                f"an estimated {shares[worst]:.1%} of the other rows. class_masses_ follows the "
                "rows. If that is wrong, or to end this warning, give a share or a range for any "
                "class in class_prior. If the labels are a random sample, pass "
                "class_prior='labeled'. If they are of another donor, device or site, pass batch=."
            )


def _other_class_took_a_batch(
    outcome: Transduction, graph: SampleGraph, labels: Labels, prior: Prior
) -> bool:
    """Say whether it took most rows, which lie apart from the labels or repeat their classes."""
    other, n_classes = labels.other, len(labels.classes)
    if other is None or graph.batches is not None or np.count_nonzero(labels.counts) < 2:
        return False
    winners, sizes = winners_of(outcome.tables[0]), graph.sizes_of(~labels.labeled)
    if prior.room_of(other, n_classes) != (0, 1) or 2 * sizes @ (winners == other) <= sizes.sum():
        return False
    if apartness(graph, labels.labeled) > _APART:
        return True
    if graph.points is None or graph.is_network:
        return False
    vertices = graph.points.located[:: 1 + len(graph.points.located) // _MOST_VERTICES]
    points = Rows.of(graph.points.rows.take(vertices // graph.points.stride))
    return likeness(points, winners[vertices], other) > _ALIKE


def warn_of_labels(
    outcome: Transduction, graph: SampleGraph, labels: Labels, unlabeled: Any
) -> None:
    """Warn of scattered classes. Where y holds −1, 0 and 1, look at the rows of −1 too."""
    if not labels.labeled.any():
        return
    scatter = measure_scatter(outcome.left_out, outcome.left_out_scores[0], outcome.seeds)
    is_ambiguous, labeled_share = may_hide_a_sign(labels, unlabeled), labels.labeled.mean()
    if is_ambiguous and labeled_share > 0.5 and _unlabeled_rows_mingle(graph, labels):
        scatter = _MINGLING * scatter  # any sign that 0 is a class now decides
    warn_of_markers(labels, unlabeled, scatter)
    may_be_a_class = is_ambiguous and not labels.has_gaps and labeled_share >= 1 / 3
    if may_be_a_class and _unlabeled_rows_cluster(graph, labels):
        warn_of_lost_class("its rows lie together, as those of a class do")
    if _are_like_chance(outcome, labels):
        warn(
            "The labels predict each other no better than chance, so the result means little. "
            "Check that y is in the order of the rows of X, as after a join or a shuffle it may "
            "not be. If it is, these features do not tell the classes apart."
        )


def _unlabeled_rows_mingle(graph: SampleGraph, labels: Labels) -> bool:
    """Say whether they adjoin the rows of 1 as a random sample would, and no class does."""
    is_unlabeled = np.sign(graph.sizes_of(~labels.labeled))
    is_one, links = np.sign(graph.sizes_of(labels.codes == 1)), graph.edges.sign()
    degrees = links.sum(axis=1)
    by_chance = (is_unlabeled @ degrees) * (is_one @ degrees) / max(links.nnz, 1)
    n_between = is_unlabeled @ (links @ is_one)
    return bool(n_between > max(_COHESION * by_chance, _FEW_EDGES))


def _unlabeled_rows_cluster(graph: SampleGraph, labels: Labels) -> bool:
    is_unlabeled, edges = np.sign(graph.sizes_of(~labels.labeled)), graph.edges
    volume, inside = is_unlabeled @ edges.sum(axis=1), is_unlabeled @ (edges @ is_unlabeled)
    by_chance = volume**2 / (edges.sum() or 1)
    return bool(inside - by_chance > _COHESION * (volume - by_chance) > 0)


def measure_scatter(by_stack: NDArray, by_graph: NDArray, seeds: Seeds) -> NDArray:
    """Return how far each class's labels look like a random sample, as a marker's do. 0 is not.

    It is high where a class's labels do not predict each other though the others do, where it has
    far more labels than they have, and where its rows lie well inside them.
    """
    places, classes = np.nonzero(seeds.counts)
    totals = np.bincount(classes, minlength=seeds.n_classes)
    kept = _even_sample(classes, totals)
    panel, places = _Panel.of(classes[kept], seeds.n_classes), places[kept]
    counts, scores = panel.counts, by_stack[places]

    # The mixing is 1 for a random sample, give or take the error. What the others have is allowed.
    misses, n_tested = panel.misses_without_each(scores)
    allowed, n_own = np.minimum(misses / n_tested, 0.5), np.maximum(counts, 1)
    mixing = (panel.mixing(scores) - allowed) / (1 - allowed)
    mixing = np.maximum(mixing, np.maximum(0.5 / np.minimum(n_own, panel.n_others), allowed))
    error = np.sqrt((1 / n_own + 1 / panel.n_others) / 3 + _MIXING_ERROR**2)
    mixing = np.minimum(mixing / (1 - error), 1)
    against = _MIXING_WEIGHT / error * np.log(mixing) * (counts > 1)
    if len(counts) < 3:
        return against

    clarity = -np.log(np.minimum((misses + _DOUBTED_LABELS) / n_tested, 1))
    others = np.maximum((totals.sum() - totals) / (len(totals) - 1), _DOUBTED_LABELS)
    evidence = mixing * (clarity + _EXCESS_WEIGHT * np.log(np.maximum(totals / others, 1)))
    suspects = np.flatnonzero((mixing > _CLUSTERED) & (counts > 1))
    for k in suspects[np.argsort(-(against + evidence)[suspects])][:_MOST_SUSPECTS]:
        evidence[k] += _STRAY_WEIGHT * panel.strays(by_graph[places], k)
    return against + evidence * np.clip((counts - 1) / (_FEW - 1), 0, 1) ** 2


def _are_like_chance(outcome: Transduction, labels: Labels) -> bool:
    """Say whether many leave-one-out scores rank the seeds' classes no better than chance.

    The two best learners are passed over: a self-trained one still hears a label that it left out.
    Evidence from outside does not.
    """
    seeds, by_learner = outcome.seeds, outcome.left_out_scores
    is_given = (labels.counts > 0) | (np.arange(seeds.n_classes) == labels.other)
    places, classes = np.nonzero(seeds.counts * seeds.can_hide[:, None] * is_given)
    totals = np.bincount(classes, minlength=seeds.n_classes)
    if np.count_nonzero(totals) < 2:
        return False
    kept = _even_sample(classes, totals)
    panel = _Panel.of(classes[kept], seeds.n_classes)
    counts = panel.counts[totals > 0]
    mixing = np.array([panel.mixing(scores[places[kept]])[totals > 0] for scores in by_learner])
    # The Mann–Whitney variance of each class's AUC. With two classes, both are one test.
    precisions = 12 / (1 / counts + 1 / panel.n_others[totals > 0])
    error = (precisions.sum() * (1 - 1 / len(counts))) ** -0.5
    leads = np.average(1 - mixing, axis=1, weights=precisions) / 2
    is_own = np.array([LEARNERS[name].source == "labels" for name in outcome.learner_weights])
    lead = max(np.sort(leads[is_own])[-3:][0], *leads[~is_own], 0)
    margin = _CHANCE_ERRORS * error
    return lead < margin and lead + margin < _USEFUL_LEAD


@dataclass(frozen=True)
class _Panel:
    """Seeds that judge each other. A large class, which may be a marker, weighs as a usual one."""

    classes: NDArray
    counts: NDArray
    weights: NDArray
    n_others: NDArray  # for each class, the effective number of the other classes' seeds

    @classmethod
    def of(cls, classes: NDArray, n_classes: int) -> "_Panel":
        counts = np.bincount(classes, minlength=n_classes)
        usual = max(np.sort(counts)[(n_classes - 1) // 2], _FEW)
        by_class = np.minimum(usual / np.maximum(counts, 1), 1)
        sums, squares = counts * by_class, counts * by_class**2
        n_others = (sums.sum() - sums) ** 2 / np.maximum(squares.sum() - squares, 1e-9)
        return cls(classes, counts, by_class[classes], np.maximum(n_others, 1))

    def mixing(self, scores: NDArray) -> NDArray:
        """Return twice the share of pairs in which another seed outscores the class's own."""
        mixing = np.ones(len(self.counts))
        for k in np.flatnonzero((self.counts > 1) & (self.counts < len(self.classes))):
            is_own = self.classes == k
            outscored = np.sort(scores[is_own, k]).searchsorted(scores[~is_own, k], side="right")
            weights = self.weights[~is_own]
            mixing[k] = 2 * (weights @ outscored) / (weights.sum() * self.counts[k])
        return mixing

    def misses_without_each(self, scores: NDArray) -> tuple[NDArray, NDArray]:
        """Take each class away in turn. Return how many other seeds are missed, and of how many."""
        n_classes, best = len(self.counts), np.argsort(-scores, axis=1)
        tested = self.weights * (self.counts[self.classes] > 1)
        missed = tested * (best[:, 0] != self.classes)
        mended = np.bincount(best[:, 0], missed * (best[:, 1] == self.classes), n_classes)
        misses = missed.sum() - np.bincount(self.classes, missed, n_classes) - mended
        n_tested = tested.sum() - np.bincount(self.classes, tested, n_classes)
        return np.maximum(misses, 0), np.maximum(n_tested, 1)

    def strays(self, scores: NDArray, k: int) -> float:
        """Say, from 0 to 1, how clearly the seeds of class k lie inside other classes."""
        second, first = np.partition(np.delete(scores, k, axis=1), -2, axis=1)[:, -2:].T
        margins, is_own = first - second, self.classes == k
        strayed, weights = margins[is_own & (first > scores[:, k])], self.weights[~is_own]
        clearer = (strayed[:, None] > margins[~is_own]) @ weights
        return float(clearer.sum() / (self.counts[k] * weights.sum() or 1))


def _even_sample(classes: NDArray, counts: NDArray) -> NDArray:
    """Return evenly spaced seeds of each large class, and all of the others."""
    strides = -(-counts // max(_MOST_SEEDS // len(counts), _LEAST_PER_CLASS))
    ranks = np.arange(len(classes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.argsort(classes, kind="stable")[ranks % np.repeat(strides, counts) == 0]
