"""All of these hand pynndescent one dense array type, so that it compiles once."""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from skmbo import MassConservingMBOClassifier
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import descent, descent_guard

pytestmark = pytest.mark.xdist_group("pynndescent")
X = load_digits().data


def approximate(rows=X, **options):
    return nearest_neighbors(rows, neighbors_algorithm="pynndescent", random_state=0, **options)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-25, 0), (1e25, 0), (1, 1e8)])
def test_recall_is_high_at_any_scale_and_offset(metric, scale, offset):
    rows = X * scale + (offset if metric == "euclidean" else 0)
    exact, found = nearest_neighbors(rows, metric=metric), approximate(rows, metric=metric)
    assert np.mean(found.distances <= exact.distances[:, [-1]] * (1 + 1e-5)) > 0.98
    assert_allclose(np.median(found.distances / exact.distances), 1, rtol=1e-5)


def test_faulty_lists_are_redone_exactly(monkeypatch):
    exact = nearest_neighbors(X[:50], 3)
    indices = np.column_stack([np.arange(50), exact.indices])
    indices[0, -1], indices[1, -1] = -1, indices[1, -2]
    monkeypatch.setattr(descent, "descend", lambda *_: (indices, np.ones((50, 4))))
    assert_array_equal(approximate(X[:50], n_neighbors=3).indices, exact.indices)


def test_a_long_search_finds_the_same_lists_in_its_own_process(monkeypatch):
    expected = approximate(n_jobs=1).indices
    monkeypatch.setattr(descent_guard, "_LONG_SEARCH", 0)
    monkeypatch.delattr(descent_guard, "_descend")
    assert_array_equal(approximate(n_jobs=1).indices, expected)


def test_a_search_process_that_fails_is_reported(monkeypatch, capfd):
    monkeypatch.setattr(descent_guard, "_LONG_SEARCH", 0)
    monkeypatch.setattr(descent_guard, "_try_descent", math.sqrt)
    with pytest.raises(RuntimeError, match="ended with status 1"):
        approximate()
    assert "TypeError" in capfd.readouterr().err


def test_threads_do_not_collide_and_numba_is_left_as_found():
    before = numba.get_num_threads()
    expected = approximate(n_jobs=1).indices
    assert numba.get_num_threads() == before
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: approximate(n_jobs=1), range(3)):
            assert_array_equal(found.indices, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_search_fork_search():
    expected = approximate(n_jobs=1).indices
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(approximate, kwds={"n_jobs": 1}).get(timeout=240)
    assert_array_equal(found.indices, expected)


def test_the_cache_tells_numbers_of_threads_apart(tmp_path):
    y = np.where(np.arange(len(X)) < 50, load_digits().target, -1)
    for n_jobs in 1, 2:
        model = MassConservingMBOClassifier(neighbors_algorithm="pynndescent", n_jobs=n_jobs)
        expected = model.fit(X, y).graph_
        assert (model.set_params(memory=tmp_path).fit(X, y).graph_ != expected).nnz == 0
    assert len(list(tmp_path.rglob("output.pkl"))) == 2


def test_without_a_compile_cache_the_search_is_exact_and_says_so(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", "IPythonCacheLocator")
    monkeypatch.setattr(descent_guard, "_LONG_SEARCH", 0)  # a new process imports it anew
    with pytest.warns(UserWarning, match="searched exactly.*NUMBA_CACHE_DIR"):
        assert_array_equal(approximate().indices, nearest_neighbors(X).indices)


def test_ctrl_c_inside_a_kernel_comes_out_as_itself(monkeypatch):
    def interrupted(*_):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(descent_guard, "_descend", interrupted)
    with pytest.raises(KeyboardInterrupt):
        approximate()
