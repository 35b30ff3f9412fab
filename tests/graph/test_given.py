import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors
from tests.graph.cases import sample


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


def test_of_two_vertices_with_the_same_edges_a_query_is_the_unlabelled_one():
    star = np.zeros((5, 5))
    star[2, [0, 1, 3]] = star[3, 4] = 1
    model = MBO(affinity="precomputed").fit(star + star.T, [0, -1, -1, -1, 1])
    found = model.predict_proba((star + star.T)[:2])
    assert_array_equal(found, model.label_distributions_[[1, 1]])
    assert 0.5 < found[0, 0] < 1
