import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from skmbo.graph import Neighbors, affinity_graph, knn_graph, nearest_neighbors


@pytest.mark.parametrize("affinity", ["shared_neighbors", "gaussian", "connectivity"])
def test_weights_match_a_dense_reference(affinity):
    X = np.random.default_rng(0).normal(size=(150, 40))
    X[0] = 0.01  # a hub
    X[1] *= 3  # an outlier
    distances = cdist(X, X)
    radius = np.sort(distances, axis=1)[:, [6]]
    nearest = np.sort(distances, axis=1)[:, [1]]
    noise = 0.7 * np.minimum(nearest, nearest.T) ** 2
    near = (distances <= radius).astype(float)
    expected = {
        "connectivity": near,
        "gaussian": near * np.exp(-4 * (distances / radius) ** 2),
        "shared_neighbors": near
        * (near @ near.T)
        * np.exp(
            -4 * np.minimum((distances**2 - noise) / (np.minimum(radius, radius.T) ** 2 - noise), 5)
        ),
    }[affinity]
    np.fill_diagonal(expected, 0)
    expected = expected + expected.T
    expected /= expected.sum(axis=1).mean()
    lack = np.maximum(0.05 / expected.sum(axis=1), 1)
    expected *= np.maximum.outer(lack, lack)
    excess = np.maximum(expected.sum(axis=1) / 2, 1)
    assert excess[0] > 1
    assert lack[1] > 1 or affinity != "shared_neighbors"
    expected /= np.maximum.outer(excess, excess)
    expected /= expected.sum(axis=1).mean()
    assert_allclose(knn_graph(X, 6, affinity=affinity).toarray(), expected, rtol=2e-5)


def test_identical_rows_get_finite_weights():
    graph = affinity_graph(nearest_neighbors(np.ones((30, 2)), 5))
    assert_allclose(graph.sum() / 30, 1)


def test_given_weights_are_symmetrised_without_loops():
    graph = knn_graph([[5, 2, 0], [0, 0, 0], [0, 0, 0]], affinity="precomputed")
    assert_allclose(graph.toarray(), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])


def test_lists_that_point_outside_the_data_are_refused():
    with pytest.raises(ValueError, match="row numbers"):
        affinity_graph(Neighbors(np.array([[1], [2]]), np.ones((2, 1))))
