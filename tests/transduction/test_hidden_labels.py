"""What is learned from each label while it is hidden, against dense solves and known models."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import check_grad
from scipy.special import softmax

from skmbo._constants import FITTED
from skmbo._transduction.calibration import Calibration, label_loss
from skmbo._transduction.novelty import excess_below
from skmbo._transduction.reach import Reach
from skmbo._transduction.shift import Shift
from tests.transduction.cases import communities, dense_laplacian, label, seeded_graph


@pytest.mark.parametrize(("counts", "error"), [((3, 2, 3), 0.02), ((20, 12, 9), 0.08)])
@pytest.mark.parametrize("exponent", [0, 1])
def test_the_held_out_reach_matches_a_dense_solve_without_that_label(counts, error, exponent):
    edges, truth = communities((80, 60, 40), across=0.2)
    seeded = seeded_graph(edges, y := label(truth, counts), exponent)
    green = np.linalg.inv(dense_laplacian(edges, exponent) + 0.05 * np.eye(180))
    between = (green / seeded.vertex_weights)[np.ix_(y >= 0, y >= 0)]
    np.fill_diagonal(between, 0)
    members = np.eye(3)[y[y >= 0]]
    expected = between @ members / (members.sum(axis=0) - members)
    found = Reach.spread(seeded.diffusion, seeded.seeds, 0.05)[1].held_out()
    assert np.abs(found - expected).mean() < error * expected.mean()
    assert (found * members).sum() == pytest.approx((expected * members).sum(), rel=0.02)


def gaussian_scores(mix, n_rows, seed):
    """Return classes, and scores whose double is their exact log-likelihood."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(mix), n_rows, p=mix)
    return classes, rng.normal(2 * np.eye(len(mix))[classes])


def on_a_path(y, pins_labels=True):
    path = sp.diags_array([1.0, 1], offsets=[-1, 1], shape=(len(y), len(y)))
    return seeded_graph(path, y, pins_labels=pins_labels)


@pytest.mark.parametrize("max_noise", [0, 0.5])
def test_the_gradient_of_the_loss(max_noise):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(30, 4)), rng.random((30, 4)), max_noise
    parts = [lambda values, k=k: label_loss(values, *arguments)[k] for k in (0, 1)]
    assert check_grad(*parts, rng.normal(size=6)) < 1e-4


@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_calibration_finds_the_slope_the_mix_and_the_noise(noise):
    mix, rng = np.array([0.6, 0.3, 0.1]), np.random.default_rng(1)
    classes, scores = gaussian_scores(mix, 20_000, 0)
    y = np.where(rng.random(len(classes)) < noise, rng.integers(3, size=len(classes)), classes)
    model = Calibration.fit(scores, on_a_path(y, pins_labels=not noise), FITTED)
    assert model.slope == pytest.approx(2, rel=0.08)
    assert model.noise == pytest.approx(noise, abs=0.02)
    assert_allclose(model.mix, mix, atol=0.015)
    assert_allclose(softmax(model.biases), mix, atol=0.03)


@pytest.mark.parametrize("mix", [[0.5, 0.3, 0.2], [0.05, 0.15, 0.8]])
def test_the_mix_of_the_unlabelled_rows_is_found_and_only_a_shift_gains(mix):
    y, held_out = gaussian_scores([0.5, 0.3, 0.2], 600, 0)
    scores = np.r_[held_out, gaussian_scores(mix, 10_000, 1)[1]]
    seeded = on_a_path(np.r_[y, np.full(10_000, -1)])
    shift = Shift.measure(seeded, scores, Calibration.fit(held_out, seeded, FITTED))
    assert_allclose(shift.shares, mix, atol=0.04)
    assert shift.gain < 4 if mix[0] == 0.5 else shift.gain > 100


@pytest.mark.parametrize("share", [0, 0.1, 0.6])
def test_the_share_of_rows_that_are_unlike_the_labelled_ones(share):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) - 6 * (np.arange(5000) < 5000 * share)
    excess, error = excess_below(values, np.ones(5000), rng.normal(size=400), np.ones(400))
    assert error < 0.03
    assert excess == pytest.approx(share, abs=2 * error)
