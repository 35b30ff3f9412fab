import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import kneighbors_graph

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import SkmboWarning
from skmbo.graph import knn_graph
from skmbo.model_selection import SemiSupervisedKFold
from tests.data import accuracy, blobs, digits, network
from tests.input.remedies import warning_of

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
        model.fit(cdist(X, X) if kind == "metric" else knn_graph(X), Y).predict(-cdist(X, X))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distances_that_rounding_made_negative_work(dtype):
    distances = 1 - cosine_similarity(X.astype(dtype))
    assert distances.min() < 0
    model = MBO(metric="precomputed").fit(distances, Y)
    assert_array_equal(
        model.transduction_, MBO(metric="cosine", feature_weight=0).fit_predict(X, Y)
    )
    assert_array_equal(model.predict(distances), model.transduction_)


@pytest.mark.parametrize("kind", ["metric", "affinity"])
def test_negative_similarities_are_refused_with_a_remedy_that_works(kind):
    similarities = cosine_similarity(X)
    with pytest.raises(ValueError, match=r"in row \d+, column \d+\..* X\.max\(\) - X"):
        MBO(**{kind: "precomputed"}).fit(similarities, Y)
    flipped = similarities.max() - similarities
    assert accuracy(MBO(metric="precomputed").fit(flipped, Y), TRUTH) > 0.9


SIMILARITIES = {
    "kernel": rbf_kernel(X, gamma=0.03),
    "no diagonal": 1 / (1 + cdist(X, X)) - np.eye(120),
    "sparse": knn_graph(X),
}


@pytest.mark.parametrize("weights", SIMILARITIES.values(), ids=SIMILARITIES)
def test_similarities_as_distances_are_pointed_out(weights):
    warning_of(MBO(metric="precomputed").fit, weights, Y, match="affinity='precomputed' in place")
    assert accuracy(MBO(affinity="precomputed").fit(weights, Y), TRUTH) > 0.85


def test_distances_as_weights_are_pointed_out():
    distances = DISTANCES["dense"]
    warning_of(MBO(affinity="precomputed").fit, distances, Y, match="metric='precomputed' in place")
    warning_of(MBO().fit, X, Y, adjacency=distances, match=r"knn_graph\(adjacency, metric=")
    edges = knn_graph(distances, metric="precomputed")
    assert accuracy(MBO().fit(X, Y, adjacency=edges), TRUTH) > 0.9


def test_a_warning_about_weights_points_at_the_caller():
    with pytest.warns(SkmboWarning) as caught:
        MBO(affinity="precomputed").fit(DISTANCES["dense"], Y)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("container", [sp.csr_array, np.asarray])
def test_a_huge_edge_is_named_with_a_cap_that_mends_it(container):
    rows, y, _ = digits()
    near = kneighbors_graph(rows, 10)
    plain = (near + near.T).sign().toarray()
    heavy, other = plain.copy(), plain[9].argmax()
    heavy[9, other] = heavy[other, 9] = 1e9
    model = MBO(affinity="precomputed")
    message = warning_of(model.fit, container(heavy), y, match=r"1e\+09, between the rows")
    mended = container(np.minimum(heavy, float(re.search(r"weights at (.*?):", message)[1])))
    assert_array_equal(model.fit_predict(mended, y), model.fit_predict(plain, y))


def test_uneven_weights_of_a_sound_network_draw_no_warning():
    _, y, truth, edges = network(inside=0.9)
    degrees, counts = edges.sum(axis=1) + 1, sp.triu(edges, format="csr")
    counts.data = np.random.default_rng(0).zipf(2.5, counts.nnz).astype(float)
    for weights in edges / np.sqrt(degrees) / np.sqrt(degrees[:, None]), counts + counts.T:
        assert accuracy(MBO(affinity="precomputed").fit(weights, y), truth) > 0.9


def test_knn_graph_is_the_classifiers_graph_where_rows_have_copies():
    rows, y = np.r_[X, X[:30], X[:5]], np.r_[Y, np.full(35, -1)]
    assert (knn_graph(rows) != MBO().fit(rows, y).graph_).nnz == 0


@pytest.mark.parametrize(("value", "message"), [(-1, "Negative"), (np.inf, "above all others")])
def test_a_stand_in_for_an_unknown_distance_is_refused_beside_a_huge_one(value, message):
    distances = cdist(X, X)
    distances[0, 1], distances[2, 3] = 1e6, value
    with pytest.raises(ValueError, match=message):
        MBO(metric="precomputed").fit(distances, Y)
