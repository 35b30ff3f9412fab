"""The solvers work on a few classes of each row. Here they meet references that use all."""

import tracemalloc
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

from skmbo.dynamics import Laplacian, trajectory
from skmbo.dynamics._diffusion.operators import Diffusion
from skmbo.dynamics._scheme import Problem, Stage, run
from skmbo.dynamics._separation.descent import Descent
from skmbo.dynamics._separation.free_rows import FreeRows
from skmbo.dynamics._separation.newton import newton_step
from skmbo.dynamics._separation.projection import project
from skmbo.dynamics._separation.threshold import threshold
from skmbo.dynamics._wells import PRODUCT, QUADRATIC
from tests.dynamics.cases import product_force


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
    state, _ = threshold(scores, np.ones(500), np.full(250, 2.0), np.zeros(250), 1e-12)
    _, seats = linear_sum_assignment(np.repeat(scores, 2, axis=1), maximize=True)
    assert_allclose(state, np.eye(250)[seats // 2], atol=1e-9)


@pytest.mark.parametrize("scale", [0.05, 3])
def test_projection_is_optimal(scale):
    rng = np.random.default_rng(0)
    points, weights = scale * rng.normal(size=(600, 250)), rng.uniform(0.1, 2, 600)
    masses = weights.sum() * rng.dirichlet(np.ones(250))
    state, prices = project(points, weights, masses, np.zeros(250))
    assert_allclose(weights @ state, masses, atol=1e-8)
    assert_stationary(state, points - prices - state)


@pytest.mark.parametrize("band", [1, 300], ids=["chain", "complete"])
def test_a_newton_step_solves_the_damped_laplacian(band):
    rng = np.random.default_rng(0)
    traffic, excess = np.triu(np.tril(rng.random((300, 300)), -1), -band), rng.normal(size=300)
    rates = traffic + traffic.T
    hessian = np.diag(rates.sum(axis=1) + 1e-4) - rates
    assert_allclose(hessian @ newton_step(traffic, 1e-4, excess), excess, atol=2e-3)


@pytest.mark.parametrize("ratio", [0.3, 0.9])
@pytest.mark.parametrize("masses", ["held", "other", "free"])
def test_the_descent_finds_the_classes_that_a_bad_guess_of_the_prices_hides(ratio, masses):
    rng = np.random.default_rng(0)
    start, scores = np.eye(40)[rng.integers(40, size=150)], 0.3 * rng.normal(size=(150, 40))
    rows, weights = np.arange(10, 150), rng.uniform(0.1, 2, 140)
    wanted = {"held": weights @ start[rows], "other": np.full(40, weights.sum() / 40)}.get(masses)
    state, descent = start.copy(), Descent(PRODUCT, ratio, FreeRows(rows, weights, wanted), 1e-10)
    prices, solved = descent.solve(state, scores, rng.normal(size=40))
    assert solved
    assert_array_equal(state[:10], start[:10])
    assert_stationary(state[rows], (scores - prices + ratio * product_force(state) - state)[rows])
    if wanted is not None:
        assert_allclose(weights @ state[rows], wanted, atol=1e-8)


@pytest.mark.parametrize(("well", "ratio"), [(QUADRATIC, 1.0), (QUADRATIC, 0.5), (PRODUCT, 0.5)])
def test_a_run_needs_under_three_arrays_and_leaves_its_input_alone(well, ratio):
    pure = np.eye(150)[np.arange(3000) // 20]
    start, pull = pure.copy(), 0.1 * pure
    masses, pinned = start.sum(axis=0), np.arange(3000) % 20 == 10
    problem = Problem(Diffusion(ring(3000), 1e-4), well, ratio, masses, pinned, pull, 1e-4)
    run(problem, start, [Stage(3.0, 1)], 0, 1)  # compile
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
