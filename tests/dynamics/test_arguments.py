import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmbo.dynamics import Laplacian, allen_cahn_flow, diffuse, step, trajectory

GRAPH = np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
PATH = Laplacian(GRAPH)
U = [0.9, 0.5, 0.2]


@pytest.mark.parametrize(
    ("graph", "exponent", "message"),
    [
        (GRAPH[:2], 0, "square"),
        (-GRAPH, 0, "Negative"),
        (GRAPH * np.nan, 0, "NaN"),
        (np.triu(GRAPH), 0, "directed"),
        (GRAPH, 1.5, "degree_exponent"),
    ],
)
def test_a_bad_graph_is_refused(graph, exponent, message):
    with pytest.raises(ValueError, match=message):
        Laplacian(graph, exponent)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": [0, 1.2, 0]}, "off the simplex at vertex 1"),
        ({"state": np.ones((3, 3))}, "off the simplex"),
        ({"state": np.ones((3, 1))}, "plain vector"),
        ({"state": [0, 1]}, "3 vertices"),
        ({"state": [0, np.nan, 1]}, "NaN"),
        ({"tau": 2}, "exceeds epsilon"),
        ({"tau": 0}, "tau must be"),
        ({"epsilon": np.inf}, "epsilon must be"),
        ({"well": "double"}, "well must be"),
        ({"masses": 3.5}, "impossible"),
        ({"masses": [1, 1]}, "impossible"),
        ({"masses": [1, 1, 1]}, "one mass for each"),
        ({"masses": 0.5, "pinned": [0]}, "pinned vertices alone"),
        ({"masses": 1, "conserve_mass": False}, "no effect"),
        ({"pinned": [3]}, "pinned must be"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_step(change, message):
    with pytest.raises(ValueError, match=message):
        trajectory(PATH, **{"state": U, "tau": 0.5, "epsilon": 1, **change})


def test_a_plain_matrix_is_not_taken_for_a_laplacian():
    with pytest.raises(TypeError, match=r"Laplacian\(graph\)"):
        diffuse(GRAPH, U, 1)


def test_an_endless_diffusion_is_refused():
    with pytest.raises(ValueError, match="sparse products"):
        diffuse(PATH, U, 1e15)


@pytest.mark.parametrize("tau", [0.5, 1])
@pytest.mark.parametrize("target", [0, 0.4, 3])
def test_given_masses_are_met(tau, target):
    assert_allclose(step(PATH, U, tau=tau, epsilon=1, masses=target).state.sum(), target, atol=1e-9)


def test_nothing_moves_in_no_time_or_with_all_pinned():
    assert_array_equal(allen_cahn_flow(PATH, U, 0, tau=0.1, epsilon=1), U)
    assert_allclose(step(PATH, U, tau=1, epsilon=1, pinned=[0, 1, 2]).state, U)


def test_changing_a_yielded_state_does_not_disturb_the_trajectory():
    start = np.random.default_rng(0).dirichlet(np.ones(3), 3)
    steps = trajectory(PATH, start, tau=0.1, epsilon=1)
    next(steps).state[:] = 0
    assert_allclose(next(steps).state, allen_cahn_flow(PATH, start, 0.2, tau=0.1, epsilon=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pinned": [0, 0, 1]}, r"numpy.array\(pinned, bool\)"),
        ({"pinned": True}, "mask of length 3"),
        ({"conserve_mass": "False"}, "must be True or False"),
        ({"well": ["product"]}, "well must be"),
    ],
)
def test_options_that_would_be_misread_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        step(PATH, U, tau=0.1, epsilon=0.2, **options)


def test_weights_at_the_ends_of_the_range_of_doubles():
    # Nothing diffuses, so the free step is (u − λ/2)/(1 − λ).
    options = {"tau": 0.1, "epsilon": 0.2, "conserve_mass": 0}
    found = step(Laplacian(1e-320 * GRAPH), [0.9, 0.6, 0.3], **options).state
    assert_allclose(found, [1, 0.7, 0.1])
    with pytest.raises(ValueError, match="Divide them by their maximum"):
        Laplacian(5e307 * GRAPH)
