"""The search on a device, against the CPU's exact search and SciPy's `cdist`."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skmbo._backends import open_backend
from skmbo._backends.base import SERIAL
from skmbo.graph import knn_graph, nearest_neighbors
from skmbo.graph._index import exact
from skmbo.graph._index.exact import search_exactly
from tests.devices import ON_DEVICE, backend_on, limit_memory, spy

search = pytest.importorskip("skmbo._backends.torch_search")
Bounds, Screen = search.Bounds, search.Screen
pytestmark = ON_DEVICE

N_ROWS, N_FEATURES, N_NEIGHBORS = 1300, 20, 5


def cloud(n_rows=N_ROWS, n_features=N_FEATURES, seed=0):
    return np.random.default_rng(seed).standard_normal((n_rows, n_features))


def with_outliers(size, every=100):
    X = cloud()
    X[::every] *= size
    return X


def near_copies(gap, n_originals):
    return cloud(n_originals)[np.arange(N_ROWS) % n_originals] + gap * cloud(seed=1)


HARD_ROWS = {
    "plain": cloud(),
    "offset": cloud() + 1e9,
    "offset in single precision": (cloud() + 1e4).astype(np.float32),
    "tiny": cloud() * 1e-300,
    "subnormal": cloud() * 1e-316,
    "tiny in single precision": (cloud() * 1e-38).astype(np.float32),
    "huge": cloud() * 1e300,
    "huge in single precision": (cloud() * 5e37).astype(np.float32),
    "outliers at the edge of the range": with_outliers(np.geomspace(3, 30, 65)[:, None], 20),
    "outliers": with_outliers(1e3),
    "far outliers": with_outliers(1e12),
    "one far outlier": with_outliers(1e12, N_ROWS),
    "half are outliers": with_outliers(1e6, 2),
    "one wide column": cloud() * np.r_[1e6, np.ones(N_FEATURES - 1)],
    "lengths of all sizes": cloud() * np.geomspace(1e-9, 1e9, N_ROWS)[:, None],
    "heavy tails": np.random.default_rng(0).standard_cauchy((N_ROWS, N_FEATURES)),
    "a few near-copies of each": near_copies(1e-6, 100),
    "many near-copies of each": near_copies(1e-7, 5),
    "near-copies at half precision's step": near_copies(1e-3, 5),
    "copies": near_copies(0, 5),
    "all alike": np.ones((N_ROWS, N_FEATURES)),
    "ties": cloud() > 1.2,
    "all equally far": np.eye(300),
    "zero rows": cloud() * (np.arange(N_ROWS) % 9 > 0)[:, None],
    "sorted along a curve": cloud().cumsum(axis=0),
    "wide": cloud(200, 3000) + 5,
    "fewer than a list": cloud(4),
}


def assert_same_lists(found, expected):
    assert_array_equal(found.indices, expected.indices)
    assert_allclose(found.distances, expected.distances, rtol=2e-7)


def assert_as_on_the_cpu(X, device, **params):
    params = {"n_neighbors": N_NEIGHBORS} | params
    expected = nearest_neighbors(X, neighbors_algorithm="exact", **params)
    assert_same_lists(nearest_neighbors(X, device=device, **params), expected)


def count_queries(calls):
    return sum(len(queries) for _, queries, *_ in calls)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("name", HARD_ROWS)
def test_half_precision_costs_no_neighbour(device, name, metric, monkeypatch):
    calls = spy(monkeypatch, Screen, "sift")
    assert_as_on_the_cpu(HARD_ROWS[name], device, metric=metric)
    assert count_queries(calls) > 0


@pytest.mark.parametrize("name", ["plain", "far outliers", "many near-copies of each", "ties"])
def test_rows_that_do_not_fit_are_streamed(device, name, monkeypatch):
    X, free_bytes = HARD_ROWS[name][:500], 50_000
    limit_memory(monkeypatch, free_bytes)
    sent = spy(monkeypatch, type(backend_on(device)), "send")
    assert_as_on_the_cpu(X, device)
    assert (
        max(8 * array.size for _, array in sent if isinstance(array, np.ndarray))
        < free_bytes / 4
        < 8 * X.size
    )


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
def test_the_lists_are_those_of_cdist(device, metric):
    distances = cdist(cloud(), cloud(), metric) + np.diag(np.full(N_ROWS, np.inf))
    found = nearest_neighbors(cloud(), 40, metric=metric, device=device)
    assert_array_equal(found.indices, distances.argsort(axis=1)[:, :40])
    assert_allclose(found.distances, np.sort(distances, axis=1)[:, :40], rtol=1e-6)


def test_the_graph_is_that_of_the_cpu(device):
    X = np.r_[cloud(), cloud(9)]
    assert abs(knn_graph(X, device=device) - knn_graph(X)).max() < 1e-6


@pytest.mark.parametrize("name", ["plain", "offset", "tiny", "huge", "sorted along a curve"])
def test_half_precision_settles_ordinary_rows_and_leaves_little_to_measure(
    device, name, monkeypatch
):
    calls, offers = spy(monkeypatch, Screen, "sift"), spy(monkeypatch, exact._Lists, "offer")
    nearest_neighbors(HARD_ROWS[name], N_NEIGHBORS, device=device)
    assert count_queries(calls) == N_ROWS
    assert sum(len(owners) for _, owners, *_ in offers) < 1.5 * (N_NEIGHBORS + 1) * N_ROWS


@pytest.mark.parametrize(
    ("X", "most_on_host"),
    [
        (HARD_ROWS["outliers"], 13),
        (HARD_ROWS["one far outlier"], 1),
        (HARD_ROWS["near-copies at half precision's step"], 0),
        (HARD_ROWS["many near-copies of each"], 0),
        (np.c_[1e5 * np.exp(cloud(6000, 1)), 40 * cloud(6000, 9, seed=1)], 120),
    ],
    ids=["outliers", "one outlier", "near-copies", "nearer copies", "a table of mixed units"],
)
def test_centres_of_their_own_keep_hard_rows_on_the_device(device, X, most_on_host, monkeypatch):
    expected = nearest_neighbors(X, N_NEIGHBORS, neighbors_algorithm="exact")
    left = spy(monkeypatch, exact._ExactSearch, "_search_on_cpu")
    calls = spy(monkeypatch, Screen, "sift")
    assert_same_lists(nearest_neighbors(X, N_NEIGHBORS, device=device), expected)
    assert sum(len(rows) for _, _, rows, *_ in left) <= most_on_host
    assert {screen.rounded.dtype.itemsize for screen, *_ in calls} == {2}


def test_only_the_calling_thread_uses_the_device(device, monkeypatch):
    threads, multiply = [], Screen._multiply

    def note_thread(screen, queries):
        threads.append(threading.current_thread())
        return multiply(screen, queries)

    monkeypatch.setattr(Screen, "_multiply", note_thread)
    limit_memory(monkeypatch, 10**7)
    assert_as_on_the_cpu(cloud(), device, n_jobs=3)
    assert len(threads) > 4
    assert set(threads) == {threading.current_thread()}


@pytest.mark.parametrize("size", [1e-30, 1, 8, 1e4, 1e30, 1e200])
def test_queries_of_any_size_find_their_neighbours(device, size):
    given = size * cloud(30, seed=1), with_outliers(20).astype(np.float32), 7, "euclidean"
    with open_backend(2, device) as backend:
        assert_same_lists(search_exactly(*given, backend), search_exactly(*given, SERIAL))


@pytest.mark.parametrize("n_features", [9, 100, 2000])
def test_the_bounds_hold_for_every_pair(device, n_features):
    rng, on = np.random.default_rng(0), backend_on(device)
    # Entries of one sign that lie halfway between two numbers of half precision err the most.
    steps = rng.integers(100, size=(60, 1)) + rng.choice([0.499, 0.501], (60, 1))
    halfway = (1 + steps * 2.0**-10) * np.ones(n_features)
    clustered = rng.normal(size=n_features) + np.geomspace(1e-5, 1, 60)[:, None] * cloud(
        60, n_features
    )
    rows = np.r_[halfway, clustered, 1e-5 * clustered]
    with on.working():
        queries, lengths = search.round_queries(on.send(rows))
        products = (queries @ search.round_points(on.send(rows))[0].T).double()
    bounds, distances = (
        Bounds(n_features, lengths[:, None]),
        on.send(cdist(rows, rows)),
    )
    assert (distances <= bounds.farthest(products)).all()
    assert (products <= bounds.largest_product(distances)).all()


def test_a_device_that_adds_worse_than_assumed_is_found_out(device, monkeypatch):
    import torch

    def multiply_badly(screen, queries):
        return (queries.bfloat16().float() @ screen.rounded.bfloat16().float().T).to(torch.half)

    monkeypatch.setattr(Screen, "_multiply", multiply_badly)
    calls = spy(monkeypatch, Screen, "sift")
    assert_as_on_the_cpu(near_copies(0.1, 30), device)
    assert count_queries(calls) >= 2 * N_ROWS


def test_autocast_does_not_reach_the_search(device, monkeypatch):
    import torch

    calls = spy(monkeypatch, Screen, "sift")
    with torch.autocast(device, torch.bfloat16):
        assert_as_on_the_cpu(near_copies(0.1, 30), device, n_jobs=1)
    assert count_queries(calls) == N_ROWS
