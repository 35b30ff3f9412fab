import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skmbo._backends import threads
from skmbo._backends.base import Backend


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize(
    ("n_jobs", "limit", "expected"), [(None, "", 8), (None, "3", 3), (5, "3", 5), (-2, "", 7)]
)
def test_n_jobs_counts_as_in_joblib(n_jobs, limit, expected, monkeypatch):
    monkeypatch.setattr(threads, "_count_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert threads.count_threads(n_jobs) == expected


def test_blas_has_one_thread_until_the_last_pool_ends():
    with threadpool_limits(2, "blas"):
        with Backend.open(2):
            with Backend.open(1):
                assert blas_threads() <= {1}
            assert blas_threads() <= {1}
        assert 1 not in blas_threads()


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_threads_keep_the_order_ignore_underflow_and_raise_the_rest(n_jobs):
    with np.errstate(all="raise"), Backend.open(n_jobs) as pool:
        assert pool.map(np.exp, [0.0, -1e4, 1.0]) == [1, 0, np.e]
        with pytest.raises(FloatingPointError, match="overflow"):
            pool.map(np.exp, [0.0, 1e4])


@pytest.fixture
def two_threads():
    """Leave all libraries at two threads, and under no thread's control."""
    with ThreadPoolExecutor(1) as other:
        limiter = other.submit(threadpool_limits, 2).result()
    yield
    with ThreadPoolExecutor(1) as other:
        other.submit(limiter.restore_original_limits).result()


@pytest.mark.usefixtures("two_threads")
def test_blas_is_restored_when_the_first_thread_to_come_is_not_the_last_to_leave():
    pools = [Backend.open(1), Backend.open(1)]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(pools[0].__enter__).result()
        second.submit(pools[1].__enter__).result()
        first.submit(pools[0].__exit__, None, None, None).result()
        second.submit(pools[1].__exit__, None, None, None).result()
        assert 1 not in blas_threads()


@pytest.mark.usefixtures("two_threads")
def test_afterwards_another_thread_can_set_limits_and_no_thread_is_left():
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    before = set(threading.enumerate())
    with Backend.open(2) as pool:
        pool.map(abs, [1, 2])
    assert set(threading.enumerate()) <= before
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() <= {1}


def test_openmp_has_one_thread_in_the_caller_and_in_each_worker():
    def all_threads(_=None):
        return {library["num_threads"] for library in threadpool_info()}

    machine_threads = all_threads()
    threads._libraries.cache_clear()  # other tests may have loaded more libraries
    with Backend.open(2) as pool:
        assert [all_threads(), *pool.map(all_threads, [0, 1])] == [{1}] * 3
    assert all_threads() == machine_threads


def test_apples_blas_is_switched_to_one_thread_and_back(monkeypatch):
    modes, controller = [0], object.__new__(threads._Accelerate)
    controller.dynlib = SimpleNamespace(
        BLASGetThreading=lambda: modes[-1], BLASSetThreading=modes.append
    )
    monkeypatch.setattr(threads, "_count_cores", lambda: 8)
    before = controller.num_threads
    controller.set_num_threads(1)
    assert (before, controller.num_threads) == (8, 1)
    controller.set_num_threads(before)
    assert modes == [0, 1, 0]
