"""The class shares of the unlabelled rows, and the probabilities and decisions that follow.

`benchmarks/fit_model.py` differentiates the estimate. What `class_prior` does to it comes last.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from skmbo._backends.arrays import namespace
from skmbo._backends.base import Rows
from skmbo._constants import EM_STEPS
from skmbo._input.targets import Prior
from skmbo._learners import centred
from skmbo._model.evidence import TINY
from skmbo._model.stacking import Coefficients, Stack, linear, sigmoid, softmax

_AT_BOUND = 1e-7
_MAX_OFFSET = 30.0  # a class that may have no rows gets about exp(−30)


class Calibration(NamedTuple):
    """The map from the stacked logits to probabilities, and from those to decisions.

    Attributes
    ----------
    offsets : ndarray of shape (n_classes,)
        The logarithm of the prior, up to a constant.
    shares : ndarray of shape (n_classes,)
        The mean of the probabilities.
    floor : float
        The part that `shares` has in every row, since few labels cannot prove a model right.
    exponent : float
        γ. The decision is argmax p / share^γ, between accuracy at 0 and balanced accuracy at 1.
    """

    offsets: NDArray
    shares: NDArray
    floor: Any
    exponent: Any

    def probabilities(self, logits: NDArray) -> NDArray:
        """Apply Bayes' rule."""
        return (1 - self.floor) * softmax(logits + self.offsets) + self.floor * self.shares

    def decisions(self, probabilities: NDArray) -> NDArray:
        """Return scores whose argmax is the decision."""
        xp = namespace(probabilities)
        return centred(xp.log(probabilities + TINY**2) - self.exponent * xp.log(self.shares + TINY))


class Shift(NamedTuple):
    """The evidence of label shift: the log-likelihood that it gains, and how far it is believed."""

    gain: Any
    belief: Any


def estimate_shares(
    logits: NDArray,
    weights: NDArray,
    n_rows: Any,
    stacked: Stack,
    totals: NDArray,
    fitted: Coefficients,
) -> tuple[Calibration, Shift]:
    """Estimate the shares by EM (Saerens, Latinne and Decaestecker, 2002), and shrink them.

    `weights` sum to 1 over the `n_rows` unlabelled rows. `totals` are the labels of each class.
    """
    xp, n_classes, n_labels = namespace(logits), len(totals), totals.sum()
    likelihoods = softmax(logits) + TINY

    def mean_posterior(prior: NDArray) -> NDArray:
        return prior * ((weights / (likelihoods @ prior)) @ likelihoods)

    # The likelihoods were checked on the labels alone, so the rows count as no more than those.
    worth = 1 / (1 / (n_labels - n_classes + 1).clip(min=1) + 1 / n_rows)
    smoothing = xp.exp(linear(fitted["EM pseudo-counts"], stacked.statistics)) / worth
    by_em = fractions = (stacked.counts + 0.5) / (stacked.counts + 0.5).sum()
    for _ in range(EM_STEPS):
        by_em = (mean_posterior(by_em) + smoothing / n_classes) / (1 + smoothing)
    ratios = (likelihoods @ by_em) / (likelihoods @ fractions)
    gain = (worth * (weights @ xp.log(ratios))).clip(min=0)

    # Counts that are more even than chance would make them were picked, and tell nothing.
    chi_squared = ((totals - totals.mean()) ** 2).sum() / totals.mean() / (n_classes - 1)
    statistics = stacked.statistics | {
        "gain": xp.log1p(gain / (n_classes - 1) ** 0.5),
        "evenness": xp.exp(-xp.exp(fitted["evenness"]) * chi_squared * (n_classes - 1) ** 0.5),
        "skew": xp.log1p(chi_squared),
        "noise": stacked.noise**0.5,
    }
    belief = sigmoid(linear(fitted["shift"], statistics))
    pseudo_counts = xp.exp(linear(fitted["label pseudo-counts"], statistics))
    # Where the counts were picked, a class whose labels lie far out is likely to be the rare one.
    rarity = sigmoid(linear(fitted["rarity"], statistics)) * statistics["evenness"]
    by_labels = softmax(xp.log(stacked.counts + pseudo_counts) - rarity * stacked.remoteness)
    target = belief * by_em + (1 - belief) * by_labels

    # Move the mean posterior part of the way to the target (Chizat et al., 2018). Where the classes
    # overlap, that takes little. Where a gap parts them, it does not move, and the gap decides.
    firmness = sigmoid(linear(fitted["firmness"], statistics)) * n_rows / (n_rows + n_labels)
    prior = target
    for _ in range(EM_STEPS):
        prior = target * (prior / mean_posterior(prior)) ** firmness
        prior = prior / prior.sum()
    # The labelled rows stand in where the unlabelled ones are too few to tell.
    shares = (n_rows * mean_posterior(prior) + target) / (n_rows + 1)
    floor = sigmoid(linear(fitted["floor"], statistics))
    exponent = sigmoid(linear(fitted["exponent"], statistics))
    return Calibration(xp.log(prior), shares, floor, exponent), Shift(gain, belief)


def shares_by_batch(
    logits: NDArray,
    weights: NDArray,
    n_rows: Any,
    members: Any,
    label_counts: NDArray,
    calibration: Calibration,
    stacked: Stack,
    fitted: Coefficients,
) -> tuple[NDArray, Calibration]:
    """Return what each batch adds to the logits, and the calibration with the shares that follow.

    That is the logarithm of a batch's count of a class over the count that all batches would lead
    one to expect, by EM. The more alike the batches seem, the more pseudo-counts shrink it.
    """
    xp, terms = namespace(logits), fitted["batch shares"]
    likelihoods, sizes = softmax(logits + calibration.offsets) + TINY, members.T @ weights + TINY
    # As above, the labels limit what the rows count for.
    worth = 1 / (1 / (sizes * n_rows) + xp.exp(-terms["row worth"]) / stacked.counts.sum())
    labels = label_counts * xp.exp(terms["label worth"])
    of_labels = xp.outer(labels.sum(axis=1), labels.sum(axis=0)) / (labels.sum() + TINY)

    def count(factors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        posterior = likelihoods * (members @ factors) + TINY**2
        sums = members.T @ (posterior * (weights / posterior.sum(axis=1))[:, None])
        shares = sums.sum(axis=0)
        return (worth / sizes)[:, None] * sums + labels, xp.outer(worth, shares) + of_labels, shares

    found, expected, shares = count(factors := xp.ones_like(labels))
    n_free = ((expected.sum(axis=1).clip(max=1).sum() - 1) * (len(shares) - 1)).clip(min=1)
    chi_squared = ((found - expected) ** 2 / (expected + 1)).sum() / n_free
    statistics = stacked.statistics | {"skew": xp.log1p(chi_squared)}
    pseudo_counts = xp.exp(linear(terms["pseudo-counts"], statistics))
    for _ in range(EM_STEPS):
        factors = (found + pseudo_counts) / (expected + pseudo_counts)
        found, expected, shares = count(factors)
    shares = (n_rows * shares + calibration.shares) / (n_rows + 1)
    return xp.log(factors), calibration._replace(shares=shares)


def with_labels(probabilities: NDArray, counts: NDArray, fitted: Coefficients) -> NDArray:
    """Return the probabilities of a row whose exact copies have these `counts` of labels."""
    evidence = counts + namespace(counts).exp(fitted["copy worth"]) * probabilities
    return evidence / evidence.sum(axis=1, keepdims=True)


class Pins(NamedTuple):
    """The vertices that keep their labels: a mask, their state, and the class shares in it."""

    mask: NDArray
    state: NDArray
    shares: NDArray

    @classmethod
    def of(cls, vertices: NDArray, state: NDArray, mass_shares: NDArray) -> Self:
        """Pin some vertices, of which each holds its `mass_shares` of the reached mass."""
        mask = np.zeros(len(mass_shares), bool)
        mask[vertices] = True
        return cls(mask, state, mass_shares[vertices] @ state)


def apply_prior(
    prior: Prior, estimate: Calibration, logits: Rows, weights: NDArray, pins: Pins
) -> tuple[Calibration, Calibration, NDArray]:
    """Return the calibrations of the training rows and of new rows, and the bounds of the masses.

    The free training rows must make up for the pins, and new rows need not.
    """
    bounds, free = feasible_bounds(prior, pins.shares), weights * ~pins.mask
    if prior.shares is None and prior.ranges is None:
        return estimate, estimate, bounds
    for_new_rows = constrain(estimate, logits, weights, prior.bounds(len(pins.shares)))
    if not free.any():
        return for_new_rows, for_new_rows, bounds
    calibration = constrain(estimate, logits, free, (bounds - pins.shares) / free.sum())
    # A class whose probabilities have run into a bound gets that bound as its mass.
    is_at = np.abs(pins.shares + free.sum() * calibration.shares - bounds) < _AT_BOUND
    return (
        calibration,
        for_new_rows,
        np.where(is_at.any(axis=0), np.where(is_at[0], *bounds), bounds),
    )


def constrain(
    calibration: Calibration, logits: Rows, weights: NDArray, bounds: NDArray
) -> Calibration:
    """Return the nearest calibration under which the weighted rows average within the `bounds`.

    That is an I-projection (Csiszár, 1975), whose dual variables are added to the offsets.
    """
    low, high = bounds
    terms = logits.map(partial(_likelihoods, calibration.offsets), weights / weights.sum()).keep()

    def posterior(duals: NDArray) -> tuple[float, NDArray]:
        sums = terms.sum(partial(_posterior, np.exp(np.subtract(*duals.reshape(2, -1)))))
        return sums[0], sums[1:]

    def dual(duals: NDArray) -> tuple[float, NDArray]:
        value, mean = posterior(duals)
        return value + duals @ np.r_[-low, high], np.r_[mean - low, high - mean]

    limits, options = [(0, _MAX_OFFSET)] * bounds.size, {"gtol": 1e-8, "ftol": 0}
    duals = minimize(dual, np.zeros(bounds.size), jac=True, bounds=limits, options=options).x
    offsets = calibration.offsets + np.subtract(*duals.reshape(2, -1))
    return calibration._replace(offsets=offsets, shares=posterior(duals)[1])


def _likelihoods(offsets: NDArray, logits: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    return softmax(np.add(logits, offsets, order="F")) + TINY, weights


def _posterior(factors: NDArray, terms: tuple[NDArray, NDArray]) -> NDArray:
    """Return the weighted sums of the log-likelihood, and of each class's probability."""
    likelihoods, weights = terms
    sums = likelihoods @ factors
    return np.r_[weights @ np.log(sums), factors * ((weights / sums) @ likelihoods)]


def feasible_bounds(prior: Prior, floors: NDArray) -> NDArray:
    """Return the least and the greatest share of each class, widened to what the pins hold."""
    given = prior.bounds(len(floors))
    low, high = np.maximum(given, floors)
    if prior.shares is not None or low.sum() > 1:
        wanted, ones = given[0], np.ones(len(floors))
        low = high = scale_into(wanted / wanted.sum(), floors, ones) if wanted.any() else floors
    return np.array([low, high])


def scale_into(shares: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Scale by the one factor at which the clipped shares sum to 1."""
    if (low == high).all():
        return low / low.sum()
    if ((low <= shares) & (shares <= high)).all():
        return shares
    shares = np.maximum(shares, 1e-300)
    factors = np.sort(np.r_[low / shares, high / shares])
    totals = [np.clip(factor * shares, low, high).sum() for factor in factors]
    scaled = np.clip(np.interp(1, totals, factors) * shares, low, high)
    return scaled / scaled.sum()
