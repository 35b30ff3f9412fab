"""Importance weights, by which the labelled rows stand for the unlabelled ones.

A random sample needs none. Labels that were picked from each class, or come from another batch,
have another class mix, and those from `suggest_rows` are harder. The mix is not known for sure, so
the weights are drawn at random, and an interval or a limit must hold for most draws.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, rel_entr

from skmbo._learners.features import effective_number
from skmbo._messages import warn
from skmbo._model.predictor import winners_of
from skmbo.model_selection._cross_validation import HeldOut, refuse_step

_N_DRAWS, _TINY = 200, 1e-6
_SHIFT_ODDS = -0.5  # the log-odds of another class mix, before the labels are seen
_LIKELY = 0.87  # the chance of another mix from which the score itself is corrected
_MANY_LABELS = 100
_LABEL_WORTH = 0.1  # for the shares, times the signal-to-noise ratio of the probabilities
_RANK_VARIANCE = 1 / 12  # of an even spread from 0 to 1
_MAX_SLOPE = 8.0  # of the logarithm of a weight, with the rank
_NEGLIGIBLE, _NOTABLE = 0.15, 0.88  # chances: no correction below, and a warning above
# The log-odds that the labelled rows are as hard as the others, before they are seen
_SAMPLE_TRUST, _CHOSEN_TRUST = 4.0, 0.5  # the latter under class_prior="graph"


@dataclass(frozen=True)
class Importance:
    """What is believed of the weights.

    Attributes
    ----------
    held : HeldOut
        The labelled rows.
    shift : float
        The chance that the unlabelled rows have another class mix.
    shares, predicted : ndarray of shape (n_classes,)
        Among the unlabelled rows: the model's estimate of the classes, and its decisions.
    worth : float
        The number of labels that would tell the shares as well as that estimate does.
    by_hardness : float or ndarray of shape (n_labels,)
        The factors that make up for hard rows.
    """

    held: HeldOut
    shift: float
    shares: NDArray
    predicted: NDArray
    worth: float
    by_hardness: NDArray | float = 1.0

    @classmethod
    def of(cls, held: HeldOut) -> Self:
        """Weigh the evidence that the labelled rows are not a random sample."""
        _warn_of_unlabeled_classes(held)
        fitted, weights = held.fitted, _normalized(held.weights)
        fractions = np.bincount(held.codes, weights, len(fitted.labels.classes))
        if not (sizes := fitted.unlabeled_sizes).any():
            return cls(held, 0.0, fractions, fractions, np.inf)
        is_labeled = fractions > 0
        shares = _normalized((sizes @ fitted.probabilities / sizes.sum() + _TINY) * is_labeled)
        decided = np.bincount(winners_of(fitted.tables[0]), sizes / sizes.sum(), len(shares))
        predicted = _normalized((decided + _TINY) * is_labeled)

        size, n_classes = _joint_size(held, weights), np.count_nonzero(is_labeled)
        # The more labels there are, the more a mix of its own must gain, as in Schwarz's criterion.
        penalty = (n_classes - 1) / 2 * max(np.log(size / _MANY_LABELS), 1)
        gain = size * rel_entr(fractions, shares).sum() - penalty
        were_picked = size * np.ptp(fractions[is_labeled]) <= 1
        shift = 1.0 if were_picked else float(expit(_SHIFT_ODDS + gain))
        worth = min(1 + _LABEL_WORTH * size * _signal_to_noise(held), fitted.n_unlabeled)
        prior = held.classifier.class_prior
        if isinstance(prior, str) and prior == "labeled":  # the user vouches for a random sample
            shift = 0.0
        elif fitted.ranges is None and not (isinstance(prior, str) and prior != "uniform"):
            worth = 1 / _TINY  # the user has given the shares
        found = cls(held, shift, shares, predicted, worth)
        return replace(found, by_hardness=_by_hardness(held, found.mean))

    @cached_property
    def mean(self) -> NDArray:
        """Return one set of weights. Those of an ordinary sample stay as they are."""
        rng, weights = np.random.default_rng(0), _normalized(self.held.weights)
        if (lead := (self.shift - _LIKELY) / (1 - _LIKELY)) > 0:
            shifted = sum(self._under_shift(rng) for _ in range(_N_DRAWS)) / _N_DRAWS
            weights = weights + lead * (shifted - weights)
        return _normalized(weights * self.by_hardness)

    @property
    def slack(self) -> float:
        """Return the share of the rows that may be right where the labelled ones suggest errors.

        The hidden labels would have mended some, unless labels abound. And the model may be surer
        of the unlabelled rows than any weights can show.
        """
        held, fitted = self.held, self.held.fitted
        if not (sizes := fitted.unlabeled_sizes).any():
            return 0.0
        drift = held.drift / np.sqrt(1 + len(held.rows) / len(self.shares) / _MANY_LABELS)
        of_others = _confidence(fitted.probabilities, winners_of(fitted.tables[0]))
        of_labels = _confidence(held.probabilities, held.winners)
        return drift + max(float(np.average(of_others, weights=sizes) - self.mean @ of_labels), 0.0)

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Return weights that sum to 1."""
        weights = self._under_shift(rng) if rng.random() < self.shift else self.held.weights
        return _normalized(weights * self.by_hardness)

    def _under_shift(self, rng: np.random.Generator) -> NDArray:
        """Rake the weights (Deming and Stephan, 1940): to drawn shares, then to the decisions'."""
        codes, winners, weights = self.held.codes, self.held.winners, self.held.weights
        shares = rng.dirichlet(self.worth * self.shares + _TINY) + _TINY
        weights = _normalized(weights * shares[codes] / np.bincount(codes, weights)[codes])
        one_row = 1 / len(weights)
        ratios = (self.predicted + one_row) / (np.bincount(winners, weights, len(shares)) + one_row)
        return _normalized(weights * np.where(self.shares > 0, ratios, 1)[winners])


def _confidence(probabilities: NDArray, winners: NDArray) -> NDArray:
    return probabilities[np.arange(len(winners)), winners]


def _signal_to_noise(held: HeldOut) -> float:
    """Return the variance of the held-out probabilities between the classes, over that within."""
    codes = np.unique(held.codes, return_inverse=True)[1]
    weights = held.weights / np.bincount(codes, held.weights)[codes]
    means = sp.csr_array((weights, (codes, np.arange(len(codes))))) @ held.probabilities
    within = weights @ ((held.probabilities - means[codes]) ** 2).sum(axis=1) / len(means)
    return float(means.var(axis=0).sum() / (within + 1 / len(codes)))


def _by_hardness(held: HeldOut, weights: NDArray) -> NDArray:
    """Return factors that bring the rows' mean rank in confidence to ½, as far as they need it."""
    offsets = held.ranks - 0.5

    def mean_offset(slope: float) -> float:
        return float(_normalized(weights * np.exp(slope * offsets)) @ offsets)

    gain = _joint_size(held, weights) * mean_offset(0) ** 2 / (2 * _RANK_VARIANCE)
    # That setting is how a user says that the rows were chosen.
    prior = held.classifier.class_prior
    trust = _CHOSEN_TRUST if isinstance(prior, str) and prior == "graph" else _SAMPLE_TRUST
    chance = max(float(expit(gain - trust)) - _NEGLIGIBLE, 0) / (1 - _NEGLIGIBLE)
    slope = -np.sign(mean_offset(0)) * _MAX_SLOPE
    if mean_offset(0) * mean_offset(slope) < 0:
        slope = brentq(mean_offset, 0, slope)
    if chance > _NOTABLE and held.strangers <= 0.5:  # other batches are harder by nature
        if slope < 0 and held.foreign_steps:
            refuse_step(held.foreign_steps[-1], "seems to have learned")
        warn(
            f"The labelled rows are {'harder' if slope > 0 else 'easier'} than the others, as "
            "when suggest_rows or a person chooses them. The result is corrected for that, but "
            "only roughly. For a sure one, label some rows at random, and test on those."
        )
    return np.exp(chance * slope * offsets)


def _joint_size(held: HeldOut, weights: NDArray) -> float:
    """Return the size of one sample that varies as much as the labels and the rest differ."""
    n_cases = effective_number(np.bincount(held.groups, weights))
    return 1 / (1 / n_cases + 1 / held.fitted.n_unlabeled)


def _warn_of_unlabeled_classes(held: HeldOut) -> None:
    labels = held.fitted.labels
    if labels.other is not None and not labels.counts[labels.other]:
        warn(
            "other_class has no label, so the result holds only for rows of the labelled classes. "
            "Label rows at random, and give those that fit no class the label of other_class."
        )
    elif not labels.counts.all():
        warn(
            f"The classes {labels.classes[labels.counts == 0].tolist()} have no label, so the "
            "result holds only for rows of the others. Label more rows, at random."
        )


def _normalized(weights: NDArray) -> NDArray:
    return weights / weights.sum()
