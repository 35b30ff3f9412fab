import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skmbo._backends.base import SERIAL
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import exact
from skmbo.graph._index.exact import search_exactly
from skmbo.graph._neighbors import METRICS
from skmbo.graph._points import prepare
from tests.graph.cases import all_distances, assert_nearest, sample


@pytest.fixture(autouse=True, params=["by NumPy", "by kernels"])
def way(request, monkeypatch):
    if request.param == "by kernels":
        monkeypatch.setattr(exact, "_FEW_POINTS", 0)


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
def test_tied_points_are_listed_alike_for_a_query_alone_and_in_a_batch(n_features):
    points = prepare(np.round(3 * sample(n_features=n_features)), SERIAL, "euclidean")
    queries = np.round(3 * sample(20, n_features, seed=1))
    batch = search_exactly(queries, points, 9, "euclidean", SERIAL)
    assert_nearest(batch, cdist(queries, points))
    for row in range(20):
        alone = search_exactly(queries[[row]], points, 9, "euclidean", SERIAL)
        assert_array_equal(alone.indices[0], batch.indices[row])
        assert_array_equal(alone.distances[0], batch.distances[row])


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_ties_go_to_the_lower_index(container):
    X = np.unique(np.random.default_rng(0).integers(2, size=(400, 12)), axis=0) + 0.0
    distances = cdist(X, X) + np.diag(np.full(len(X), np.inf))
    expected = np.argsort(distances, axis=1, kind="stable")[:, :15]
    assert_array_equal(nearest_neighbors(container(X)).indices, expected)
