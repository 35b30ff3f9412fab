"""The paper's results, as the table in docs/dynamics.md lists them."""

from itertools import islice, pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

from skmbo.dynamics import allen_cahn_flow, ginzburg_landau, lyapunov, mass, step, trajectory
from tests.dynamics.cases import cases, product_force, ratios, threshold_by_levels, tied_cases

TAU = 0.4
wells = st.sampled_from(["quadratic", "product"])
class_counts = st.integers(3, 6)


def states(laplacian, start, n_steps, **options):
    return [
        start,
        *(each.state for each in islice(trajectory(laplacian, start, **options), n_steps)),
    ]


def assert_in_obstacle_set(beta, u):
    assert (beta[u == 0] >= 0).all()
    assert (beta[u == 1] <= 0).all()
    assert (beta[(u > 1e-15) & (u < 1 - 1e-15)] == 0).all()


@given(cases(), ratios)
def test_the_step_solves_the_scheme(case, ratio):
    start = case.vector()
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio)
    u, beta = result.state, result.obstacle
    assert_allclose(
        u - case.heat(start, TAU) - ratio * (u - case.mean(u)),
        ratio * (beta - case.mean(beta)),
        atol=1e-9,
    )
    assert_in_obstacle_set(beta, u)


@given(cases(), ratios)
def test_the_free_step_solves_the_plain_scheme(case, ratio):
    start = case.vector()
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio, conserve_mass=False)
    u, beta = result.state, result.obstacle
    assert_allclose((1 - ratio) * u - case.heat(start, TAU) + ratio / 2, ratio * beta, atol=1e-9)
    assert_in_obstacle_set(beta, u)


@given(cases(), ratios)
def test_the_multipliers_are_bounded(case, ratio):
    start = case.vector()
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio)
    centred, mean = result.obstacle - case.mean(result.obstacle), case.mean(start)
    assert mean - 1 - 1e-9 <= centred.min() <= centred.max() <= mean + 1e-9
    assert np.abs(result.obstacle).max() <= 1 + 1e-9
    diffused = case.heat(start, TAU)
    assert ratio * diffused.min() - 1e-9 <= result.multiplier <= ratio * diffused.max() + 1e-9
    assert 0 < result.multiplier < ratio


@given(cases(), ratios.filter(lambda ratio: ratio < 1))
def test_the_step_below_one_is_a_ramp(case, ratio):
    start = case.vector()
    diffused = case.heat(start, TAU)

    def ramp(nu):
        return np.clip((diffused - nu) / (1 - ratio), 0, 1)

    nu = brentq(lambda nu: case.mean(ramp(nu) - start), -1, 1, xtol=1e-15)
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio)
    assert_allclose(result.state, ramp(nu), atol=1e-8)
    assert_allclose(result.state, ramp(result.multiplier), atol=1e-8)


@given(cases())
def test_the_step_at_one_is_a_threshold(case):
    start = case.vector()
    expected = threshold_by_levels(case.heat(start, TAU), case.weights, case.weights @ start)
    assert_allclose(step(case.laplacian, start, tau=TAU, epsilon=TAU).state, expected, atol=1e-9)


@given(tied_cases(), st.sampled_from([1 - 1e-8, 1.0]))
def test_the_limit_shares_ties_equally(case_and_origin, ratio):
    case, origin = case_and_origin
    start = case.vector()[origin]
    expected = threshold_by_levels(case.heat(start, TAU), case.weights, case.weights @ start)
    assert np.count_nonzero((expected > 0) & (expected < 1)) != 1
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio)
    assert_allclose(result.state, expected, atol=1e-6)


@given(tied_cases(), class_counts)
def test_the_limit_holds_for_many_classes(case_and_origin, n_classes):
    case, origin = case_and_origin
    start = case.rows(n_classes)[origin]
    limit = step(case.laplacian, start, tau=TAU, epsilon=TAU / (1 - 1e-8))
    assert_allclose(step(case.laplacian, start, tau=TAU, epsilon=TAU).state, limit.state, atol=1e-6)


@given(cases(), ratios, st.booleans())
def test_the_lyapunov_functional_falls(case, ratio, conserve_mass):
    times = {"tau": TAU, "epsilon": TAU / ratio}
    path = states(case.laplacian, case.vector(), 6, conserve_mass=conserve_mass, **times)
    for old, new in pairwise(path):
        value = lyapunov(case.laplacian, old, **times)
        assert_allclose(
            value,
            case.weights @ (old * (ratio * (1 - old) + old - case.heat(old, TAU))),
            atol=1e-10,
        )
        fall = value - lyapunov(case.laplacian, new, **times)
        assert fall >= (1 - ratio) * case.squared_norm(new - old) - 1e-9


@given(cases(), st.sampled_from([0.1, 0.5, 0.8, 1.0]), wells, class_counts)
def test_many_classes_keep_their_masses_as_the_energy_falls(case, ratio, well, n_classes):
    options = {"tau": TAU, "epsilon": TAU / ratio, "well": well}
    path = states(case.laplacian, case.rows(n_classes), 5, **options)
    for old, new in pairwise(path):
        assert_allclose(mass(case.laplacian, new), case.weights @ path[0], atol=1e-9)
        assert lyapunov(case.laplacian, new, **options) <= (
            lyapunov(case.laplacian, old, **options) + 1e-9
        )


@given(cases(), st.integers(2, 5))
def test_mbo_becomes_constant(case, n_classes):
    path = states(case.laplacian, case.rows(n_classes), 40, tau=TAU, epsilon=TAU)
    assert_allclose(path[-1], path[-10], atol=1e-10)
    assert_allclose(path[-1], path[-2], atol=1e-10)


@given(cases())
def test_the_lyapunov_functional_tends_to_ginzburg_landau(case):
    u = case.vector()
    expected = case.weights @ (u * (case.matrix @ u) / 2 + u * (1 - u) / (2 * 0.3))
    assert_allclose(ginzburg_landau(case.laplacian, u, epsilon=0.3), expected)
    assert_allclose(lyapunov(case.laplacian, u, tau=1e-5, epsilon=0.3) / 2e-5, expected, rtol=1e-3)


@settings(max_examples=15)
@given(cases())
def test_the_steps_converge_away_from_the_obstacles(case):
    start = case.rng.uniform(0.45, 0.55, case.size)
    mean = case.mean(start)
    exact = mean + np.exp(0.5 / 0.5) * case.heat(start - mean, 0.5)
    errors = [
        np.abs(allen_cahn_flow(case.laplacian, start, 0.5, tau=tau, epsilon=0.5) - exact).max()
        for tau in (0.05, 0.005)
    ]
    assert errors[1] < min(errors[0] / 9, 2e-3)


@settings(max_examples=10)
@given(cases())
def test_the_steps_converge_on_the_obstacles(case):
    start, epsilon, time = case.vector(), 0.1, 0.2
    # The reference is projected Euler with a dense Laplacian and fine steps.
    reference = start
    for _ in range(2000):
        moved = reference + time / 2000 * (reference / epsilon - case.matrix @ reference)
        shift = brentq(lambda c, x=moved: case.mean(np.clip(x - c, 0, 1) - start), -2, 2)
        reference = np.clip(moved - shift, 0, 1)
    assert np.isin(reference, [0, 1]).any()
    errors = [
        case.squared_norm(
            allen_cahn_flow(case.laplacian, start, time, tau=tau, epsilon=epsilon) - reference
        )
        ** 0.5
        for tau in (0.02, 0.001)
    ]
    assert errors[1] <= min(errors[0] / 4 + 1e-3, 0.03)


@settings(max_examples=15)
@given(cases())
def test_the_flow_lowers_ginzburg_landau(case):
    tau, epsilon = 1e-3, 0.3
    path = states(case.laplacian, case.vector(), 300, tau=tau, epsilon=epsilon)[::100]
    for old, new in pairwise(path):
        before, after = (ginzburg_landau(case.laplacian, u, epsilon=epsilon) for u in (old, new))
        assert before - after >= case.squared_norm(new - old) / (2 * 100 * tau) - tau**2


@given(cases(), st.sampled_from([0.1, 0.5, 0.8, 1.0]), class_counts, st.booleans())
def test_the_product_well_solves_the_multi_class_scheme(case, ratio, n_classes, conserve_mass):
    start = case.rows(n_classes)
    options = {"well": "product", "conserve_mass": conserve_mass}
    result = step(case.laplacian, start, tau=TAU, epsilon=TAU / ratio, **options)
    state, beta = result.state, result.obstacle
    drift = product_force(state) + beta - beta.mean(axis=1, keepdims=True)
    if conserve_mass:
        assert_allclose(result.multiplier, ratio * case.mean(drift), atol=1e-9)
        drift -= case.mean(drift)
    assert_allclose(state, case.heat(start, TAU) + ratio * drift, atol=1e-9)
    assert beta.min() >= 0
    assert (beta[state > 0] == 0).all()


@settings(max_examples=10)
@given(cases())
def test_the_product_well_step_is_the_minimiser_and_not_the_quadratic_one(case):
    start = case.rows(3)
    diffused = case.heat(start, 3.0)

    def objective(flat):
        state = flat.reshape(start.shape)
        return case.weights @ (np.prod(1 - state, 1) + np.sum((state - diffused) ** 2, 1)) / 2

    def violation(flat):
        change = flat.reshape(start.shape) - start
        return np.r_[change.sum(axis=1), (case.weights @ change)[1:]]

    expected = minimize(
        objective,
        start.ravel(),
        method="SLSQP",
        bounds=[(0, None)] * start.size,
        constraints={"type": "eq", "fun": violation},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x.reshape(start.shape)
    product = step(case.laplacian, start, tau=3, epsilon=6, well="product").state
    assert_allclose(product, expected, atol=1e-4)
    assert np.abs(product - step(case.laplacian, start, tau=3, epsilon=6).state).max() > 1e-3


@given(cases(), ratios, wells)
def test_for_two_classes_both_wells_give_the_vector_step(case, ratio, well):
    u = case.vector()
    times = {"tau": TAU, "epsilon": TAU / ratio}
    result = step(case.laplacian, np.column_stack([u, 1 - u]), well=well, **times)
    assert_allclose(result.state[:, 0], step(case.laplacian, u, **times).state, atol=1e-9)
    drift = product_force(result.state) + result.obstacle - result.obstacle.mean(axis=1)[:, None]
    assert_allclose(result.state, result.diffused + ratio * (drift - case.mean(drift)), atol=1e-9)
