import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, nnls

from skmbo.dynamics import Laplacian, step
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.threshold import threshold
from tests.dynamics.cases import cases, seeds, tied_cases


def constraints(weights, n_classes):
    rows = sp.kron(sp.eye(len(weights)), np.ones((1, n_classes)))
    return sp.vstack([rows, sp.kron(weights[None], sp.eye(n_classes))])


def solve_by_linprog(scores, weights, masses, bounds=(0, None)):
    result = linprog(
        -(weights[:, None] * scores).ravel(),
        A_eq=constraints(weights, scores.shape[1]),
        b_eq=np.r_[np.ones(len(weights)), masses],
        bounds=bounds,
    )
    assert result.success
    return -result.fun


def random_instance(seed, max_rows, levels):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, max_rows), rng.integers(2, 8)
    scores = rng.integers(levels, size=shape) / levels
    weights = rng.uniform(0.05, 3, shape[0]) if rng.random() < 0.7 else np.ones(shape[0])
    shares = rng.dirichlet(np.ones(shape[1]))
    shares[0] *= rng.random() < 0.8
    return scores, weights, weights.sum() * shares / shares.sum(), rng.normal(size=shape[1])


@settings(max_examples=200)
@given(seeds, st.sampled_from([1, 2, 5, 10**6]))
def test_threshold_matches_linprog(seed, levels):
    scores, weights, masses, guess = random_instance(seed, 400, levels)
    state, prices = threshold(scores, weights, masses, guess, 1e-12)
    assert state.min() >= 0
    assert_allclose(state.sum(axis=1), 1)
    assert_allclose(weights @ state, masses, atol=1e-10 * weights.sum())
    assert_allclose(
        np.sum(weights @ (state * scores)), solve_by_linprog(scores, weights, masses), atol=1e-6
    )
    offers = scores - prices
    assert_allclose(np.sum(state * offers, axis=1), offers.max(axis=1), atol=1e-9)


@given(seeds, st.sampled_from([1, 2, 4]))
def test_ties_give_the_optimum_of_least_norm(seed, levels):
    scores, weights, masses, guess = random_instance(seed, 14, levels)
    state, _ = threshold(scores, weights, masses, guess, 1e-12)
    # The optimal face is a set of equalities. Weighted heavily, they leave the norm to decide.
    face = np.vstack(
        [constraints(weights, len(masses)).toarray(), (weights[:, None] * scores).ravel()]
    )
    target = np.r_[np.ones(len(weights)), masses, solve_by_linprog(scores, weights, masses)]
    norm = np.diag(np.repeat(np.sqrt(weights), len(masses)))
    expected, _ = nnls(
        np.vstack([1e6 * face, norm]), np.r_[1e6 * target, np.zeros(state.size)], maxiter=10_000
    )
    assert_allclose(state.ravel(), expected, atol=1e-5)


@given(seeds)
def test_neither_row_order_nor_the_first_guess_decides(seed):
    scores, weights, masses, guess = random_instance(seed, 300, 3)
    order = np.random.default_rng(seed).permutation(len(scores))
    state, _ = threshold(scores, weights, masses, guess, 1e-12)
    permuted, _ = threshold(scores[order], weights[order], masses, -guess, 1e-12)
    assert_allclose(permuted, state[order], atol=1e-7)


@given(st.one_of(cases().map(lambda case: (case, np.arange(case.size))), tied_cases()))
def test_step_with_pins_matches_linprog(case_and_origin):
    case, origin = case_and_origin
    start = case.rows(4)[origin]
    pinned = case.rng.random(case.size) < 0.3
    state = step(case.laplacian, start, tau=0.7, epsilon=0.7, pinned=pinned).state
    scores = case.heat(start, 0.7)
    lower = np.where(pinned[:, None], start, 0).ravel()
    bounds = np.column_stack([lower, np.ones(start.size)])
    best = solve_by_linprog(scores, case.weights, case.weights @ start, bounds)
    assert_allclose(np.sum(case.weights @ (state * scores)), best, atol=1e-6)
    assert_allclose(state[pinned], start[pinned], atol=1e-15)
    assert_allclose(case.weights @ state, case.weights @ start, atol=1e-9)


@settings(max_examples=200)
@given(seeds, st.sampled_from([1, 3, 10**6]), st.sampled_from([0.01, 1, 30, 1000]))
def test_projection_meets_its_optimality_conditions(seed, levels, scale):
    scores, weights, masses, guess = random_instance(seed, 200, levels)
    state, prices = project(scale * scores, weights, masses, guess)
    assert state.min() >= 0
    assert_allclose(state.sum(axis=1), 1)
    assert_allclose(weights @ state, masses, atol=1e-10 * weights.sum())
    descent = scale * scores - prices - state
    assert_allclose(np.sum(state * descent, axis=1), descent.max(axis=1), atol=1e-8)


def test_without_masses_a_tied_row_is_shared():
    start = [[0.4, 0.4, 0.2], [0.1, 0.2, 0.7]]
    result = step(Laplacian(np.zeros((2, 2))), start, tau=1, epsilon=1, conserve_mass=False)
    assert_array_equal(result.state, [[0.5, 0.5, 0], [0, 0, 1]])
