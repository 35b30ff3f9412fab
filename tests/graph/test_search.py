import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from skmbo._runtime.threads import SERIAL
from skmbo.graph import nearest_neighbors
from skmbo.graph._duplicates import fingerprints, group_rows
from skmbo.graph._index.exact import choose_algorithm, search_for
from skmbo.graph._metrics import METRICS, prepare

SCIPY_NAMES = {"l1": "cityblock", "manhattan": "cityblock", "l2": "euclidean"}


def sample(n_rows=300, n_features=20, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_features)) * (rng.random((n_rows, n_features)) < 0.6)
    X[:, 0] += rng.random(n_rows)
    return X


def all_distances(X, metric="euclidean"):
    X = X != 0 if metric in ("dice", "jaccard") else X
    distances = cdist(X, X, SCIPY_NAMES.get(metric, metric))
    np.fill_diagonal(distances, np.inf)
    return distances


def assert_nearest(found, distances):
    expected = np.sort(distances, axis=1)[:, : found.indices.shape[1]]
    assert_allclose(found.distances, expected, rtol=1e-6, atol=1e-12)
    assert_allclose(
        np.take_along_axis(distances, found.indices, 1), expected, rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_features", [5, 40])
@pytest.mark.parametrize("metric", sorted(METRICS - {"precomputed"}))
def test_exact_search_matches_all_pairs(metric, n_features, container):
    X = sample(n_features=n_features)
    assert_nearest(nearest_neighbors(container(X), 7, metric=metric), all_distances(X, metric))


def test_search_spans_tiles_and_threads():
    X = sample(2500, 12)
    found = nearest_neighbors(X, n_jobs=3)
    assert_nearest(found, all_distances(X))
    assert_array_equal(found.indices, nearest_neighbors(X, n_jobs=1).indices)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_features", [4, 30])
@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e8)])
def test_scale_and_offset_keep_the_neighbors(scale, offset, n_features, container):
    X = sample(n_features=n_features)
    clean, found = nearest_neighbors(X), nearest_neighbors(container(X * scale + offset))
    assert_array_equal(found.indices, clean.indices)
    assert_allclose(found.distances / scale, clean.distances, rtol=1e-5)


def test_far_clusters_and_outliers_keep_their_neighbors():
    X = sample()
    X[:100] += 1e7
    X[-1] = 1e30
    assert_nearest(nearest_neighbors(X), all_distances(X))


@pytest.mark.parametrize("n_features", [3, 30])
def test_a_query_has_the_same_list_alone_and_in_a_batch(n_features):
    points = prepare(np.round(3 * sample(n_features=n_features)), "euclidean")
    queries = np.round(3 * sample(20, n_features, seed=1))
    batch = search_for(queries, points, 9, "euclidean", SERIAL)
    for row in range(20):
        alone = search_for(queries[[row]], points, 9, "euclidean", SERIAL)
        assert_array_equal(alone.indices[0], batch.indices[row])
        assert_array_equal(alone.distances[0], batch.distances[row])


@pytest.mark.parametrize("include_self", [False, True])
def test_given_distances_give_the_same_lists(include_self):
    X = sample()
    expected = nearest_neighbors(X, 6).indices
    for given in cdist(X, X), kneighbors_graph(X, 9, mode="distance", include_self=include_self):
        assert_array_equal(nearest_neighbors(given, 6, metric="precomputed").indices, expected)


def test_short_given_lists_are_padded_and_a_stored_zero_counts():
    given = sp.csr_array(([0.0, 2.0, 1.0], ([0, 0, 1], [1, 2, 2])), shape=(3, 3))
    found = nearest_neighbors(given, metric="precomputed")
    assert_array_equal(found.indices, [[1, 2], [2, -1], [-1, -1]])


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_a_zero_row_among_unit_rows_is_nobodys_neighbor(metric, container):
    X = np.random.default_rng(0).normal(size=(60, 50))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    X[7] = 0
    found = nearest_neighbors(container(X), metric=metric)
    assert 7 not in found.indices
    assert (found.indices[7] == -1).all()
    assert (np.delete(found.indices, 7, axis=0) >= 0).all()


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((10_000, 784), "exact"), ((70_000, 784), "pynndescent"), ((10**6, 3), "exact")],
)
def test_auto_goes_by_shape(shape, expected):
    assert choose_algorithm("auto", np.broadcast_to(0.0, shape), "euclidean") == expected


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_identical_rows_are_grouped(container):
    X = np.array([[1, 0], [0, 1], [1, -0.0], [0, 0], [0, 1], [1, 1e-300]])
    first, group = group_rows(fingerprints(prepare(container(X), "euclidean"), SERIAL))
    assert_array_equal(first, [0, 1, 3, 5])
    assert_array_equal(group, [0, 1, 0, 2, 1, 3])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.eye(3), {"n_neighbors": 0}, "n_neighbors"),
        (np.eye(3), {"metric": "taxi"}, "metric must be one of"),
        (np.eye(3), {"neighbors_algorithm": "annoy"}, "neighbors_algorithm"),
        (np.eye(3), {"n_jobs": 0}, "n_jobs"),
        (-np.eye(3), {"metric": "precomputed"}, "Negative"),
        (np.ones((3, 2)), {"metric": "precomputed"}, "square"),
        ([[np.nan], [1]], {}, "NaN"),
    ],
)
def test_bad_input_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        nearest_neighbors(X, **options)
