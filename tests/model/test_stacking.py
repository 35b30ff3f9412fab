"""The stacking and the share estimate, on scores whose true likelihoods are known."""

import json
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

from skmbo._backends.base import Rows
from skmbo._constants import RIDGE
from skmbo._input.targets import Prior
from skmbo._learners import LEARNERS, centred, run_learners
from skmbo._model.evidence import OF_BATCHES, Evidence
from skmbo._model.other_class import excess_below
from skmbo._model.shares import Calibration, constrain, estimate_shares, feasible_bounds, scale_into
from skmbo._model.stacking import fitted_coefficients, stack
from tests.learners.cases import communities, label, task_on_edges, task_on_rows

NAMES, MIX = ["poisson", "kernel_ridge"], np.array([0.6, 0.3, 0.1])


def gaussian_scores(mix, n_rows, seed):
    """Return classes, scores whose double is their exact log-likelihood, and useless ones."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(mix), n_rows, p=mix)
    telling = centred(rng.normal(2 * np.eye(len(mix))[classes]))
    return classes, np.array([telling, centred(rng.normal(size=telling.shape))])


def stack_of(scores, y, feature_weight=None):
    labels = np.eye(3)[y]
    statistics = {"classes": 1 / 3, "labels": 3 / len(y), "cut": 0.3, "clumping": 0}
    statistics |= dict.fromkeys(OF_BATCHES, 0)
    statistics = {name: np.full(2, value) for name, value in statistics.items()}
    statistics |= {
        "columns": np.array([0, 0.1]),
        "rank": np.array([0, 0.1]),
        "flags": np.zeros(2),
        "network": np.zeros(2),
    }
    overlaps = np.einsum("aij,bij->ab", scores, scores) / len(y)
    totals = labels.sum(axis=0)
    evidence = Evidence(
        scores, labels, 0 * labels, totals, 0 * totals, overlaps, 1 / totals, statistics
    )
    return stack(NAMES, evidence, fitted_coefficients(), feature_weight, pin_labels=True)


def test_the_coefficients_are_those_of_the_learners():
    shipped = json.loads((files("skmbo._model") / "coefficients.json").read_text("utf-8"))
    assert list(shipped["learners"]) == list(LEARNERS)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_many_labels_find_the_learner_that_tells_and_nearly_the_true_posterior(order, noise):
    (classes, scores), rng = gaussian_scores(MIX, 4000, 0), np.random.default_rng(1)
    y = np.where(rng.random(len(classes)) < noise, rng.integers(3, size=len(classes)), classes)
    stacked = stack_of(scores[order], y)
    assert stacked.weights[order][0] > 5 * stacked.weights[order][1]
    assert stacked.noise == pytest.approx(noise, abs=0.1)
    assert_allclose(stacked.counts / len(y), MIX, atol=0.03)
    found = softmax(stacked.logits(scores[order]) + np.log(stacked.counts), axis=1)
    assert rel_entr(softmax(2 * scores[0] + np.log(MIX), axis=1), found).sum(axis=1).mean() < 0.03


@pytest.mark.parametrize("part", [0.0, 0.3, 1.0])
def test_a_feature_weight_fixes_the_part_of_the_feature_learners(part):
    classes, scores = gaussian_scores(MIX, 200, 0)
    weights = stack_of(scores, classes, part).weights
    assert weights[1] / weights.sum() == pytest.approx(part)


@pytest.mark.parametrize("mix", [MIX, [0.05, 0.15, 0.8], [0.5, 0.5, 0]])
def test_the_shares_of_the_unlabelled_rows_are_found_and_only_a_shift_gains(mix):
    y, left_out = gaussian_scores(MIX, 600, 0)
    stacked, weights = stack_of(left_out, y), np.full(10_000, 1e-4)
    logits = stacked.logits(gaussian_scores(mix, 10_000, 1)[1])
    calibration, shift = estimate_shares(
        logits, weights, 10_000, stacked, np.bincount(y), fitted_coefficients()
    )
    assert_allclose(calibration.shares, mix, atol=0.04)
    assert_allclose(weights @ calibration.probabilities(logits), calibration.shares, atol=1e-4)
    assert calibration.shares.min() > 1e-4
    assert shift.gain < 4 if mix is MIX else shift.gain > 20


def test_the_cut_is_the_normalised_cut_of_the_labelling():
    edges, truth = communities((50, 40, 30), across=0.5)
    task = task_on_edges(edges, label(truth, (3, 3, 3)))
    learned = run_learners(task, ["poisson"])
    winners = learned["poisson"].scores.argmax(axis=1)
    cuts = [
        edges[winners == k][:, winners != k].sum() / edges[winners == k].sum() for k in range(3)
    ]
    assert_allclose(Evidence.gather(task, learned).statistics["cut"], [sum(cuts) / 2])


@pytest.mark.parametrize(
    "bounds", [[[0.2, 0.3, 0.5]] * 2, [[0, 0, 0], [0.1, 1, 1]], [[0, 0.5, 0], [1, 0.6, 0.2]]]
)
def test_bounds_give_the_nearest_probabilities_that_meet_them(bounds):
    logits, (low, high) = np.random.default_rng(0).normal(size=(6, 3)), np.array(bounds, float)
    before, weights = softmax(logits, axis=1), np.arange(1, 7) / 21

    def rows(flat):
        return np.c_[flat.reshape(6, 2), 1 - flat.reshape(6, 2).sum(axis=1)]

    expected = minimize(
        lambda flat: weights @ rel_entr(rows(flat).clip(1e-12), before).sum(axis=1),
        before[:, :2].ravel(),
        constraints={
            "type": "ineq",
            "fun": lambda f: np.r_[weights @ rows(f) - low, high - weights @ rows(f)] + 1e-7,
        },
        tol=1e-12,
    )
    plain = Calibration(np.zeros(3), weights @ before, 0.0, 0.3)
    found = constrain(plain, Rows.of(logits), weights, np.array([low, high]))
    assert_allclose(found.probabilities(logits), rows(expected.x), atol=1e-4)
    assert_allclose(found.shares, weights @ rows(expected.x), atol=1e-4)


two_mixes = st.integers(2, 8).flatmap(
    lambda size: st.tuples(*[st.lists(st.integers(1, 500), min_size=size, max_size=size)] * 2)
)


@given(two_mixes)
def test_scaled_shares_end_inside_their_bounds_and_the_others_stay_in_proportion(case):
    centre, shares = (np.array(amounts) / sum(amounts) for amounts in case)
    low, high = 0.8 * centre, 1.3 * centre
    scaled = scale_into(shares, low, high)
    assert_allclose(scaled.sum(), 1)
    assert ((low - 1e-9 <= scaled) & (scaled <= high + 1e-9)).all()
    factors = (scaled / shares)[(low + 1e-9 < scaled) & (scaled < high - 1e-9)]
    assert_allclose(factors, factors[::-1])


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ([[0.3, 0.6], [0, 1]], [[0.3, 0.2], [0.6, 1]]),
        ([[0.05, 0.05], [0, 1]], [[0.1, 0.2], [0.1, 1]]),
        ([[0.9, 1], [0, 1]], [[0.8, 0.2], [0.8, 0.2]]),
    ],
)
def test_bounds_give_way_to_the_pins(ranges, expected):
    prior = Prior(None, ranges=np.array(ranges))
    assert_allclose(feasible_bounds(prior, np.array([0.1, 0.2])), expected)


@pytest.mark.parametrize("share", [0, 0.1, 0.6])
def test_the_share_of_rows_that_are_unlike_the_labelled_ones(share):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) - 6 * (np.arange(5000) < 5000 * share)
    excess, error = excess_below(values, np.ones(5000), rng.normal(size=400), np.ones(400))
    assert error < 0.03
    assert excess == pytest.approx(share, abs=2 * error)


def test_a_class_whose_picked_labels_lie_far_out_is_taken_to_be_rare():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(400, 3)), 2.0 * (rng.random((400, 4)) < 0.4)]
    y = np.full(400, -1)
    y[np.argsort(X[:, 0])[[198, 199, 200, 397, 398, 399]]] = [0, 0, 0, 1, 1, 1]
    task = task_on_rows(X, y)
    evidence = Evidence.gather(task, run_learners(task, ["poisson", "centroids"]))

    rows, variances = task.features.rows.gather(), task.features.variances
    assert task.features.flag_share == pytest.approx(
        variances[3:].sum() / variances.sum(), abs=1e-4
    )
    covariance = np.cov(rows.T, bias=True)
    precision = np.linalg.inv(covariance + RIDGE * variances.mean() * np.eye(7))
    gaps = np.array([rows[y == k].mean(axis=0) for k in (0, 1)]) - rows.mean(axis=0)
    expected = (gaps @ precision * gaps).sum(axis=1) / np.trace(precision @ covariance)
    assert evidence.remoteness == pytest.approx(expected, abs=1e-5)

    fitted = fitted_coefficients()
    stacked = stack(["poisson", "centroids"], evidence, fitted, None, pin_labels=True)
    silent = np.zeros((50, 2)), np.full(50, 1 / 50), 50, stacked, evidence.totals, fitted
    assert estimate_shares(*silent)[0].shares[1] < 0.48
