import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from skmbo._backends.base import Backend
from skmbo.dynamics import Laplacian, diffuse, mass
from skmbo.dynamics._laplacian import Diffusion
from tests.devices import backend_on, limit_memory
from tests.dynamics.cases import cases


@given(cases())
def test_laplacian_matches_its_definition(case):
    assert_allclose(case.laplacian.matrix.toarray(), case.matrix, atol=1e-14)
    assert_allclose(case.laplacian.vertex_weights, case.weights)
    largest = np.linalg.eigvals(case.matrix).real.max()
    assert largest <= case.laplacian.norm_bound * (1 + 1e-12) <= 2.001 * largest


@given(cases(), st.sampled_from([0, 1e-6, 0.1, 3, 500]), st.sampled_from([1e-2, 1e-6, 1e-11]))
def test_diffusion_matches_expm_within_its_tolerance(case, time, tol):
    values = case.rng.normal(size=(case.size, 3))
    result = diffuse(case.laplacian, values, time, tol=tol)
    error = result - case.heat(values, time)
    assert case.squared_norm(error) <= tol**2 * case.squared_norm(values)
    assert_allclose(mass(case.laplacian, result), case.weights @ values, atol=1e-10)


@given(cases())
def test_a_coarse_series_stays_positive_semi_definite(case):
    operator = diffuse(case.laplacian, np.eye(case.size), 20.0, tol=0.05)
    assert np.linalg.eigvals(operator).real.min() >= -1e-12


@given(cases(), st.sampled_from([1e-3, 0.1, 10]))
def test_resolvent_matches_a_dense_solve(case, shift):
    values = case.rng.normal(size=(case.size, 2))
    expected = np.linalg.solve(case.matrix + shift * np.eye(case.size), values)
    assert_allclose(Diffusion(case.laplacian).resolvent(values, shift), expected, atol=1e-9 / shift)


@pytest.mark.parametrize("n_columns", [1, 3, 7, 10, 37])
def test_threads_and_row_order_change_no_bit_and_single_precision_little(n_columns):
    rng = np.random.default_rng(0)
    ends = rng.integers(20_000, size=(2, 300_000))
    graph = sp.coo_array((rng.random(300_000), ends), shape=(20_000, 20_000))
    laplacian = Laplacian(graph + graph.T, 1.0)
    values = rng.random((20_000, n_columns))
    expected = sp.linalg.expm_multiply(-laplacian.matrix, values)
    serial = Diffusion(laplacian, 1e-7, np.float32).heat(values, 1.0)
    with Backend.open(3) as pool:
        assert_array_equal(Diffusion(laplacian, 1e-7, np.float32, pool).heat(values, 1.0), serial)
    by_regions = Diffusion(laplacian, 1e-7, np.float32, regions=rng.integers(-1, 80, 20_000))
    assert_array_equal(by_regions.heat(values, 1.0), serial)
    assert_allclose(serial, expected, atol=2e-6)


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
def test_isolated_vertices_keep_their_values(exponent):
    graph = np.zeros((3, 3))
    assert_allclose(diffuse(Laplacian(graph, exponent), [1, 2, 3], 50), [1, 2, 3])
    graph[0, 1] = graph[1, 0] = 1
    assert_allclose(diffuse(Laplacian(graph, exponent), [1, 2, 3], 50), [1.5, 1.5, 3])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_fades_along_a_path_never_becomes_subnormal(dtype):
    path = sp.eye_array(1100, k=1) + sp.eye_array(1100, k=-1)
    laplacian, values = Laplacian(path), 0.5 ** np.arange(1100)[:, None]
    result = Diffusion(laplacian, 1e-7, dtype).heat(values, 1.0)
    assert np.abs(result[result != 0]).min() >= np.finfo(dtype).tiny
    assert_allclose(result, sp.linalg.expm_multiply(-laplacian.matrix, values), atol=1e-6)


def test_values_can_be_diffused_in_place():
    rng = np.random.default_rng(0)
    graph, values = rng.random((30, 30)), rng.random((30, 37))
    diffusion = Diffusion(Laplacian(graph + graph.T), regions=rng.integers(4, size=30))
    for operator in diffusion.heat, diffusion.resolvent:
        expected = operator(values, 0.1)
        assert operator(values, 0.1, out=values) is values
        assert_array_equal(values, expected)


@pytest.mark.parametrize("free_bytes", [2**30, 0], ids=["at once", "a column at a time"])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_a_device_matches_expm_and_a_dense_solve(device, dtype, error, free_bytes, monkeypatch):
    limit_memory(monkeypatch, free_bytes)
    rng = np.random.default_rng(0)
    graph = sp.random_array((200, 200), density=0.03, rng=rng)
    laplacian, values = Laplacian(graph + graph.T, 0.5), rng.random((200, 5))
    matrix, weights = laplacian.matrix.toarray(), laplacian.vertex_weights
    diffusion = Diffusion(laplacian, dtype=dtype, backend=backend_on(device))
    solved = np.linalg.solve(matrix + 0.5 * np.eye(200), values)
    assert_allclose(diffusion.resolvent(values[:, ::-1], 0.5), solved[:, ::-1], atol=error)
    assert_allclose(weights @ diffusion.loosened(0.1).heat(values, 3), weights @ values, error)
    expected = expm(-3 * matrix) @ values
    assert_allclose(diffusion.heat(values, 3, out=values), expected, atol=error)
    assert_allclose(values, expected, atol=error)
