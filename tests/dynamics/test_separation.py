"""The second half of a step, against linear programs and optimality conditions."""

import tracemalloc
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment, linprog, nnls

from skmbo.dynamics import Laplacian, step, trajectory
from skmbo.dynamics._descent import Descent
from skmbo.dynamics._laplacian import Diffusion
from skmbo.dynamics._projection import FreeRows, newton_step, project
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._wells import PRODUCT, QUADRATIC
from tests.dynamics.cases import cases, product_force, seeds, solve_threshold, tied_cases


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
    state, duals = solve_threshold(scores, weights, masses, guess)
    assert state.min() >= 0
    assert_allclose(state.sum(axis=1), 1)
    assert_allclose(weights @ state, masses, atol=1e-10 * weights.sum())
    assert_allclose(
        np.sum(weights @ (state * scores)), solve_by_linprog(scores, weights, masses), atol=1e-6
    )
    offers = scores - duals
    assert_allclose(np.sum(state * offers, axis=1), offers.max(axis=1), atol=1e-9)


@pytest.mark.parametrize("noise", ["none", "small", "on a few rows", "of every size"])
def test_threshold_is_optimal_when_thousands_of_rows_must_cross_a_gap(noise):
    rng, shape = np.random.default_rng(0), (6000, 1)
    sizes = {"none": 0, "small": 1e-3, "on a few rows": 0.3 * (rng.random(shape) < 0.1)}
    scores = sizes.get(noise, 10 ** rng.uniform(-12, 0, shape)) * rng.normal(size=(6000, 6))
    scores += np.eye(6)[rng.integers(6, size=6000)]
    masses = 6000 * np.array([0.4, 0.3, 0.2, 0.05, 0.05, 0])
    state, duals = solve_threshold(scores, np.ones(6000), masses, np.zeros(6))
    assert_allclose(state.sum(axis=0), masses, atol=1e-7)
    assert_stationary(state, scores - duals)


@given(seeds, st.sampled_from([1, 2, 4]))
def test_ties_give_the_optimum_of_least_norm(seed, levels):
    scores, weights, masses, guess = random_instance(seed, 14, levels)
    state, _ = solve_threshold(scores, weights, masses, guess)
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
    state, _ = solve_threshold(scores, weights, masses, guess)
    permuted, _ = solve_threshold(scores[order], weights[order], masses, -guess)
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
    state, duals = project(scale * scores, weights, masses, guess)
    assert state.min() >= 0
    assert_allclose(state.sum(axis=1), 1)
    assert_allclose(weights @ state, masses, atol=1e-10 * weights.sum())
    descent = scale * scores - duals - state
    assert_allclose(np.sum(state * descent, axis=1), descent.max(axis=1), atol=1e-8)


def test_without_masses_a_tied_row_is_shared():
    start = [[0.4, 0.4, 0.2], [0.1, 0.2, 0.7]]
    result = step(Laplacian(np.zeros((2, 2))), start, tau=1, epsilon=1, conserve_mass=False)
    assert_array_equal(result.state, [[0.5, 0.5, 0], [0, 0, 1]])


def assert_stationary(state, slopes):
    assert state.min() >= 0
    assert_allclose(state.sum(axis=1), 1)
    assert_allclose(np.sum(state * slopes, axis=1), slopes.max(axis=1), atol=1e-8)


def ring(size):
    edges = sp.eye_array(size, k=1) + sp.eye_array(size, k=size - 1)
    return Laplacian(edges + edges.T)


@pytest.mark.parametrize("rank", [1, 3, 250])
def test_threshold_matches_an_assignment(rank):
    rng = np.random.default_rng(rank)
    scores = rng.normal(size=(500, rank)) @ rng.normal(size=(rank, 250))
    state, _ = solve_threshold(scores, np.ones(500), np.full(250, 2.0), np.zeros(250))
    _, seats = linear_sum_assignment(np.repeat(scores, 2, axis=1), maximize=True)
    assert_allclose(state, np.eye(250)[seats // 2], atol=1e-9)


@pytest.mark.parametrize("scale", [0.05, 3])
def test_projection_is_optimal(scale):
    rng = np.random.default_rng(0)
    points, weights = scale * rng.normal(size=(600, 250)), rng.uniform(0.1, 2, 600)
    masses = weights.sum() * rng.dirichlet(np.ones(250))
    state, duals = project(points, weights, masses, np.zeros(250))
    assert_allclose(weights @ state, masses, atol=1e-8)
    assert_stationary(state, points - duals - state)


@pytest.mark.parametrize("band", [1, 300], ids=["chain", "complete"])
def test_a_newton_step_solves_the_damped_laplacian(band):
    rng = np.random.default_rng(0)
    rates, excess = np.triu(np.tril(rng.random((300, 300)), -1), -band), rng.normal(size=300)
    hessian = np.diag((rates + rates.T).sum(axis=1) + 1e-4) - rates - rates.T
    assert_allclose(hessian @ newton_step(rates, 1e-4, excess), excess, atol=2e-3)


@pytest.mark.parametrize("ratio", [0.3, 0.9])
@pytest.mark.parametrize("masses", ["held", "other", "free"])
def test_the_descent_finds_the_classes_that_a_bad_guess_of_the_duals_hides(ratio, masses):
    rng = np.random.default_rng(0)
    start, scores = np.eye(40)[rng.integers(40, size=150)], 0.3 * rng.normal(size=(150, 40))
    rows, weights = np.arange(10, 150), rng.uniform(0.1, 2, 140)
    wanted = {"held": weights @ start[rows], "other": np.full(40, weights.sum() / 40)}.get(masses)
    state, descent = start.copy(), Descent(PRODUCT, ratio, FreeRows(rows, weights, wanted), 1e-10)
    duals, solved = descent.solve(state, scores, rng.normal(size=40))
    assert solved
    assert_array_equal(state[:10], start[:10])
    assert_stationary(state[rows], (scores - duals + ratio * product_force(state) - state)[rows])
    if wanted is not None:
        assert_allclose(weights @ state[rows], wanted, atol=1e-8)


@pytest.mark.parametrize(("well", "ratio"), [(QUADRATIC, 1.0), (QUADRATIC, 0.5), (PRODUCT, 0.5)])
def test_a_run_needs_under_three_arrays_and_leaves_its_input_alone(well, ratio):
    pure = np.eye(150)[np.arange(3000) // 20]
    start, pull = pure.copy(), 0.1 * pure
    masses, pinned = start.sum(axis=0), np.arange(3000) % 20 == 10
    problem = Problem(Diffusion(ring(3000), 1e-4), well, ratio, masses, pinned, pull, 1e-4)
    tracemalloc.start()
    try:
        run(problem, start, [Stage(3.0, 1), Stage(1.0, 1)], 0, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * start.nbytes
    assert_array_equal(start, pure)
    assert_array_equal(pull, 0.1 * pure)


@pytest.mark.parametrize("shape", [(12,), (12, 3)])
def test_a_later_step_leaves_an_earlier_one_alone(shape):
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 12)
    start = rows if len(shape) == 2 else rows[:, 0]
    alone = next(trajectory(ring(12), start, tau=0.1, epsilon=0.2))
    first, _ = islice(trajectory(ring(12), start, tau=0.1, epsilon=0.2), 2)
    assert_array_equal(first.state, alone.state)
    assert_array_equal(first.diffused, alone.diffused)


@pytest.mark.parametrize("well", ["quadratic", "product"])
@pytest.mark.parametrize("epsilon", [0.1, 0.2])
def test_a_state_in_column_order_takes_the_same_step(well, epsilon):
    start = np.random.default_rng(0).dirichlet(np.ones(3), 12)
    by_rows, by_columns = (
        next(trajectory(ring(12), state, tau=0.1, epsilon=epsilon, well=well)).state
        for state in (start, np.asfortranarray(start))
    )
    assert_allclose(by_columns, by_rows, atol=1e-12)
