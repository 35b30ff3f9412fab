import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.fitted import read_labeled_graph
from skmbo.graph import knn_graph
from skmbo.labeling import rank_labels, suggest_rows
from skmbo.model_selection import TransductiveGridSearchCV
from tests.data import assert_energy_falls, blobs, digits, network

X, ALL, TRUTH = blobs(sizes=(150, 150, 100), spread=1.1, per_class=20)
Y = np.where(ALL == 2, -1, ALL)
FAR = -8 * np.ones((2, X.shape[1]))


@pytest.mark.parametrize("prior", ["auto", {2: 0.25}, {2: (0.2, 0.4)}, {0: 0.375, 1: 0.375}])
def test_it_takes_the_cluster_that_has_no_label(Classifier, prior):
    model = Classifier(other_class=2, class_prior=prior).fit(X, Y)
    assert model.classes_.tolist() == [0, 1, 2]
    assert np.mean(model.transduction_ == TRUTH) > 0.95
    assert_allclose(model.state_.mean(axis=0), model.class_masses_, atol=1e-9)
    assert np.mean(model.predict(X + 0.1) == TRUTH) > 0.95


@pytest.mark.parametrize("prior", ["auto", {2: 0.25}])
def test_the_energy_falls_where_the_classes_overlap(Classifier, prior):
    rows, y, _ = blobs(sizes=(150, 150, 100), spread=2.5, per_class=20)
    model = Classifier(other_class=2, class_prior=prior, fidelity=0.01)
    assert_energy_falls(model.fit(rows, np.where(y == 2, -1, y)))


def test_it_takes_few_rows_if_every_class_has_labels():
    assert np.mean(MBO(other_class=3).fit_predict(X, ALL) == 3) < 0.04


def test_hidden_digits_are_recalled():
    X, y, truth = digits(1000, per_class=8)
    model, recalls = MBO(other_class=10).fit(X, y), []
    for digit in range(10):
        model.set_params(class_prior={10: np.mean(truth == digit)})
        found = model.update_labels(np.where(y == digit, -1, y)).transduction_
        recalls.append(np.mean(found[truth == digit] == 10))
    assert np.mean(recalls) > 0.75


def test_a_part_of_the_graph_without_labels_goes_to_it_with_no_warning():
    model = MBO(other_class=2).fit(X + 50 * (TRUTH == 2)[:, None], Y)
    assert_array_equal(model.transduction_ == 2, TRUTH == 2)


@pytest.mark.parametrize("prior", ["auto", {1: 0.375}])
@pytest.mark.parametrize(("marker", "other"), [(-1, 0), (np.nan, 0), (-1, 2)])
def test_learning_from_positive_and_unlabelled_rows(prior, marker, other):
    model = MBO(other_class=other, class_prior=prior).fit(X, np.where(ALL == 1, 1, marker))
    assert np.mean(model.transduction_ == np.where(TRUTH == 1, 1, other)) > 0.95


def test_it_is_sorted_among_the_classes_and_keeps_their_kind():
    y = np.array(["a", "z", None], object)[Y]
    model = MBO(other_class="none of these").fit(X, y)
    assert model.classes_.tolist() == ["a", "none of these", "z"]
    assert np.mean(model.transduction_ == np.array(["a", "z", "none of these"])[TRUTH]) > 0.95


def test_it_may_have_labels_of_its_own_and_still_takes_what_they_do_not_explain():
    X, y, truth = blobs(sizes=(100,) * 4, spread=1.1, per_class=15)
    model = MBO(other_class=2).fit(X, np.where(y == 3, -1, y))
    assert np.mean(model.transduction_ == np.minimum(truth, 2)) > 0.95


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, da.from_array])
@pytest.mark.parametrize("y", [Y, ALL], ids=["a class is hidden", "none is"])
def test_far_new_rows_go_to_it_and_near_ones_do_not(container, y):
    model = MBO(other_class=7).fit(container(X), y)
    beyond_a_class = 40 * np.eye(2, X.shape[1])
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_array_equal(each.predict(container(np.r_[FAR, beyond_a_class])), 7)
        near = np.asarray(each.predict(container(X[TRUTH == 0] + 0.2)))
        assert np.mean(near == 0) > 0.9


def test_far_rows_by_given_distances():
    model = MBO(other_class=2, metric="precomputed").fit(cdist(X, X), Y)
    queries = cdist(np.r_[40 * np.eye(1, 12), 5 * np.eye(1, 12)], X)
    assert pickle.loads(pickle.dumps(model)).predict(queries).tolist() == [2, 0]


def test_on_given_edges_and_in_a_network():
    found = MBO(other_class=2, affinity="precomputed").fit_predict(knn_graph(X), Y)
    assert np.mean(found == TRUTH) > 0.95
    features, y, truth, edges = network(inside=0.9, apart=2)
    model = MBO(other_class=2, class_prior={2: 1 / 3})
    found = model.fit_predict(features, np.where(y == 2, -1, y), adjacency=edges)
    assert np.mean(found == truth) > 0.9


def test_a_labelling_loop_starts_before_every_class_is_found():
    X, _, truth = digits(600)
    y = np.where(np.arange(600) < 2, truth, -1)
    model = MBO(other_class=99, class_prior=dict(enumerate(np.bincount(truth)))).fit(X, y)
    assert_allclose(model.class_masses_, [0.1, 0.1, 0.8], atol=0.01)
    for _ in range(6):
        rows = suggest_rows(model, 8)
        y[rows] = truth[rows]
        model.update_labels(y)
    assert model.classes_.tolist() == [*range(10), 99]
    assert np.mean(model.transduction_ == truth) > 0.9
    assert 99 not in model.transduction_


def test_the_tools_work_with_it():
    search = TransductiveGridSearchCV(MBO(other_class=2, class_prior={2: 0.25}), {"tau": [1, 3]})
    assert search.fit(X, Y).best_score_ > 0.9
    assert np.nanmedian(rank_labels(search).disagreement) < 0.3


@pytest.mark.parametrize("pin_labels", [True, False])
def test_with_every_row_labelled_it_takes_only_far_new_rows(pin_labels):
    model = MBO(other_class=3, pin_labels=pin_labels).fit(X, TRUTH)
    assert np.mean(model.transduction_ == TRUTH) > 0.99
    assert_array_equal(model.predict(FAR), 3)


def test_one_label_a_class_cannot_tell_its_share():
    X, y, truth = blobs(spread=1.3, per_class=1)
    y[y == 2] = -1
    with pytest.warns(UserWarning, match="cannot be estimated.*Give its share"):
        MBO(other_class=2).fit(X, y)
    assert np.mean(MBO(other_class=2, class_prior={2: 1 / 3}).fit_predict(X, y) == truth) > 0.85


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"other_class": "other"}, Y, "same kind.*whole number"),
        ({"other_class": -1}, Y, "marks an unlabelled row"),
        ({"other_class": 0, "unlabeled": 0}, Y + 1, "marks an unlabelled row"),
        ({"other_class": 1}, np.where(Y == 1, 1, -1), "only one class, which is other_class"),
        ({}, np.where(Y == 0, 0, -1), "only one class.*other_class="),
    ],
)
def test_refusals(params, y, message):
    with pytest.raises(ValueError, match=message):
        MBO(**params).fit(X, y)


def test_near_copies_among_the_training_rows_do_not_make_new_rows_far():
    twins = X + 1e-3 * np.random.default_rng(0).standard_normal(X.shape)
    model = MBO(other_class=3, class_prior={3: 0}).fit(np.r_[X, twins], np.r_[ALL, 0 * Y - 1])
    fresh = 5 * np.eye(3, 12)[TRUTH] + np.random.default_rng(1).normal(0, 1.1, X.shape)
    assert np.mean(model.predict(fresh) == 3) < 0.03


def plane_with_islands(n_islands):
    X, truth = make_blobs(300, centers=[[0, 0], [5, 0], [0, 5]], random_state=0)
    centres = [[100 * (k + 1), 100 * (-1) ** k] for k in range(n_islands)]
    islands = make_blobs(20 * n_islands, centers=centres, cluster_std=0.1, random_state=0)[0]
    truth = np.r_[truth, np.full(len(islands), 9)]
    return np.r_[X, islands], np.where(np.arange(len(truth)) < 45, truth, -1), truth


@pytest.mark.filterwarnings("ignore:.*no path to a label")
def test_many_far_islands_do_not_blur_the_labelled_classes():
    X, y, truth = plane_with_islands(25)
    assert np.mean((MBO(other_class=9).fit_predict(X, y) == truth)[:300]) > 0.93


def test_islands_that_it_has_no_room_for_are_still_pointed_out():
    X, y, truth = plane_with_islands(3)
    with pytest.warns(UserWarning, match="no path to a label"):
        model = MBO(other_class=9, class_prior={9: 0.02}).fit(X, y)
    assert_array_equal(model.unreached_, (truth == 9) & (model.transduction_ != 9))


def test_heavy_rows_do_not_pass_for_unexplained_ones():
    model = MBO(other_class=3).fit(X, ALL, np.where(TRUTH == 0, 100, 1))
    assert model.class_masses_[3] < 0.1


def test_a_percentage_for_the_only_labelled_class_is_refused():
    with pytest.raises(ValueError, match=r"pass 0\.05 for 5%"):
        MBO(other_class=0, class_prior={1: 33}).fit(X, np.where(Y == 1, 1, -1))


def test_a_search_scores_probabilities_and_says_when_it_can_only_measure_recall():
    search = TransductiveGridSearchCV(MBO(), {"other_class": [2]}, scoring="neg_log_loss")
    assert -0.3 < search.fit(X, Y).best_score_ < 0
    with pytest.warns(UserWarning, match="every score is a recall"):
        search.set_params(scoring=None).fit(X, np.where(Y == 1, 1, -1))
    assert search.classes_.tolist() == [1, 2]


def test_the_radius_for_far_rows_goes_by_the_other_rows():
    X = np.c_[np.arange(200.0)]
    y = np.where(X[:, 0] % 20 == 0, X[:, 0] // 100, -1)
    model = MBO(other_class=9, class_prior={9: 0}, n_neighbors=4).fit(X, y)
    given = MBO(**model.get_params() | {"metric": "precomputed"}).fit(abs(X - X.T), y)
    radii = [read_labeled_graph(each).rule.novelty.radius for each in (model, given)]
    assert radii[0] == pytest.approx(radii[1])
    assert 3 < radii[0] < 3.5  # the second row from an end has its fourth neighbour 3 away
