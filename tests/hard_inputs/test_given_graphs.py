import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import kneighbors_graph

from skmbo.model_selection import SemiSupervisedKFold
from tests.data import blobs

X, Y, TRUTH = blobs(spread=1.8, per_class=5)
DISTANCES = {
    "dense": cdist(X, X),
    "without self": kneighbors_graph(X, 15, mode="distance"),
    "with self": kneighbors_graph(X, 16, mode="distance", include_self=True),
    "longer lists": kneighbors_graph(X, 40, mode="distance").tocoo(),
}


@pytest.mark.parametrize("distances", DISTANCES.values(), ids=DISTANCES)
def test_given_distances_give_the_graph_of_the_features(Classifier, distances):
    model = Classifier(metric="precomputed").fit(distances, Y)
    expected = Classifier(feature_weight=0).fit(X, Y)
    assert model.feature_weight_ == 0
    assert_allclose(model.graph_.toarray(), expected.graph_.toarray(), atol=1e-6)
    assert_array_equal(model.transduction_, expected.transduction_)
    assert_array_equal(model.predict(distances), model.transduction_)
    queries = X[:20] + 0.3
    assert_allclose(
        model.predict_proba(cdist(queries, X)), expected.predict_proba(queries), atol=1e-5
    )


@pytest.mark.parametrize("kind", ["metric", "affinity"])
def test_lists_shortened_by_cross_validation_are_used(Classifier, kind):
    graph = kneighbors_graph(X, 10, mode="distance" if kind == "metric" else "connectivity")
    model = Classifier(**{kind: "precomputed"})
    assert cross_val_score(model, graph, TRUTH, cv=3).mean() > 0.85
    assert cross_val_score(model, graph, Y, cv=SemiSupervisedKFold()).mean() > 0.8


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("degree_exponent", [0, 1])
def test_a_directed_graph_with_loops_and_an_isolated_vertex(Classifier, container, degree_exponent):
    weights = np.diag([1, 1, 0.1, 1, 1, 0], k=1) + 9 * np.eye(7)
    model = Classifier(affinity="precomputed", degree_exponent=degree_exponent)
    with pytest.warns(UserWarning, match="take the class prior"):
        model.fit(container(weights), [0, -1, -1, -1, -1, 1, -1])
    assert model.transduction_[:6].tolist() == [0, 0, 0, 1, 1, 1]
    assert model.unreached_.tolist() == [False] * 6 + [True]
    assert_allclose(model.label_distributions_[6], model.class_masses_)
    assert (model.graph_ != model.graph_.T).nnz == 0
    assert not model.graph_.diagonal().any()
    assert_array_equal(model.predict(container(weights)), model.transduction_)
    assert_allclose(model.predict_proba(np.zeros((1, 7)))[0], model.class_masses_)


@pytest.mark.parametrize("kind", ["metric", "affinity"])
def test_a_given_graph_must_be_square_and_not_negative(Classifier, kind):
    model = Classifier(**{kind: "precomputed"})
    with pytest.raises(ValueError, match="square"):
        model.fit(np.abs(X), Y)
    with pytest.raises(ValueError, match="Negative"):
        model.fit(-cdist(X, X), Y)
    with pytest.raises(ValueError, match="Negative"):
        model.fit(cdist(X, X), Y).predict(-cdist(X, X))
