import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.special import softmax

from skmbo._constants import FITTED
from skmbo._transduction.probabilities import class_probabilities
from skmbo._transduction.tilt import Tilt, put_first
from tests.transduction.cases import communities, dense_laplacian, label, seeded_graph


@pytest.mark.parametrize(("n_classes", "per_class"), [(2, 1), (2, 110), (3, 4), (5, 2)])
def test_probabilities_match_the_formula_of_the_manual(n_classes, per_class):
    edges, truth = communities([130] * n_classes, across=0.05)
    y, state = label(truth, [per_class] * n_classes), np.eye(n_classes)[truth]
    potential = (state - 1 / n_classes) * np.random.default_rng(0).uniform(1, 4, (len(y), 1))

    surroundings = expm(-10 * dense_laplacian(edges)) @ state + 0.01 / n_classes
    draw = potential / (1 + np.abs(potential).max(axis=1, keepdims=True) / 3)
    a, b = 0.025 + 0.05 * np.log(min(per_class, 100)), 1.7 * np.log(n_classes - 0.5)
    expected = surroundings**a * np.exp(b * draw)
    expected /= expected.sum(axis=1, keepdims=True)
    expected[y >= 0] = state[y >= 0]

    found = class_probabilities(seeded_graph(edges, y), potential, state, FITTED)
    assert_allclose(found, expected, atol=1e-3)


@given(st.integers(0, 2**32 - 1), st.integers(2, 6))
def test_the_states_class_comes_first_by_sharing_with_those_above_it(seed, n_classes):
    rng = np.random.default_rng(seed)
    edges, truth = communities([12] * n_classes, seed)
    y = label(truth, [1] * n_classes, seed)
    winners = np.where(y >= 0, y, rng.integers(n_classes, size=len(y)))
    potential = rng.normal(size=(len(y), n_classes))
    seeded, state = seeded_graph(edges, y), np.eye(n_classes)[winners]
    found = class_probabilities(seeded, potential, state, FITTED)
    assert_array_equal(found.argmax(axis=1), winners)
    assert_allclose(found.sum(axis=1), 1)
    assert found[y < 0].min() > 0
    # Where the potential clearly prefers another class, the winner leads by a hair and no more.
    overruled = (y < 0) & (potential.max(axis=1) > (potential * state).sum(axis=1) + 2)
    second, first = np.sort(found[overruled], axis=1)[:, -2:].T
    assert_allclose(first, second, rtol=2e-3)


@given(st.integers(0, 2**32 - 1), st.integers(2, 6), st.floats(0.7, 3), st.floats(0, 0.1))
def test_a_tilt_meets_the_shares_and_changes_no_class(seed, n_classes, power, floor):
    rng = np.random.default_rng(seed)
    probabilities = softmax(rng.normal(size=(300, n_classes)) + np.linspace(0, 2, n_classes), 1)
    weights, winners = rng.uniform(1, 2, 300), probabilities.argmax(axis=1)
    shares = (np.bincount(winners, weights, n_classes) + 1) / (weights.sum() + n_classes)
    tilt = Tilt(np.ones(n_classes), power, floor * shares).fit(probabilities, weights, shares)
    tilted = tilt.apply(probabilities)
    assert_array_equal(tilted.argmax(axis=1), winners)
    assert_allclose(tilted.sum(axis=1), 1)
    assert_allclose(np.average(tilted, axis=0, weights=weights), shares, rtol=0.01)


def test_a_tilt_follows_its_formula_and_leaves_a_certain_row():
    rows = np.array([[0.8, 0.2], [0.0, 1.0]])
    found = Tilt(np.array([1, 2.0]), power=2, floor=np.array([0.06, 0.04])).apply(rows)
    assert_allclose(found, [0.9 * np.array([0.64, 0.08]) / 0.72 + [0.06, 0.04], [0, 1]])


def test_rows_that_are_put_first_keep_their_order():
    rare = np.linspace(0.01, 0.7, 50)
    probabilities = np.c_[1 - rare, rare]
    put_first(probabilities, np.ones(50, int))
    assert (np.diff(probabilities[:, 1]) > 0).all()
    assert probabilities[0, 1] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("n_classes", [2, 5, 40])
def test_a_winner_shares_at_the_level_that_a_sort_finds(n_classes):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 6, size=(200, n_classes))  # with many ties
    given, winners = counts / counts.sum(axis=1, keepdims=True), rng.integers(n_classes, size=200)
    found = given.copy()
    put_first(found, winners, lead=0)
    assert_array_equal(found.argmax(axis=1), winners)
    for before, after, winner in zip(given, found, winners, strict=True):
        pooled = before[winner] + np.sort(before)[::-1].cumsum()
        level = (pooled / np.arange(2, n_classes + 2)).max()
        expected = np.minimum(before, level)
        expected[winner] = level
        assert_allclose(after, expected, rtol=1e-5)
