import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skmbo._runtime import machine
from skmbo._runtime.threads import thread_pool


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize(
    ("n_jobs", "limit", "expected"), [(None, "", 8), (None, "3", 3), (5, "3", 5), (-2, "", 7)]
)
def test_n_jobs_counts_as_in_joblib(n_jobs, limit, expected, monkeypatch):
    monkeypatch.setattr(machine, "_count_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert machine.count_threads(n_jobs) == expected


def test_blas_has_one_thread_until_the_last_pool_ends():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with thread_pool(2):
            with thread_pool(1):
                assert blas_threads() <= {1}
            assert blas_threads() <= {1}
        assert blas_threads() == before


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_threads_keep_the_order_ignore_underflow_and_raise_the_rest(n_jobs):
    with np.errstate(all="raise"), thread_pool(n_jobs) as pool:
        assert pool.map(np.exp, [0.0, -1e4, 1.0]) == [1, 0, np.e]
        with pytest.raises(FloatingPointError, match="overflow"):
            pool.map(np.exp, [0.0, 1e4])
