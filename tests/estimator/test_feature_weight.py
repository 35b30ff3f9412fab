"""What the feature learners add to the classifiers, and what they must not disturb."""

import tracemalloc
from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles, make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, log_loss, roc_auc_score

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._learners import features
from skmbo.labeling import rank_labels
from tests.data import accuracy, assert_energy_falls, blobs, digits, hide, table

X, Y, TRUTH = table()
NEW, _, NEW_TRUTH = table(seed=1)


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_without_clusters_it_keeps_up_with_logistic_regression(Classifier, share):
    X, y, truth = table(share=share)
    new, _, new_truth = table(share=share, seed=1)
    model, graph_alone = (Classifier(feature_weight=w).fit(X, y) for w in ("auto", 0))
    peer = LogisticRegression().fit(X[y >= 0], y[y >= 0])
    assert model.feature_weight_ > 0.7
    for rows, classes in (X, truth), (new, new_truth):
        ours, old, theirs = (f1_score(classes, m.predict(rows)) for m in (model, graph_alone, peer))
        assert ours > max(old + 0.1, theirs - 0.05)
    ours, old = (m.predict_proba(new) for m in (model, graph_alone))
    assert log_loss(new_truth, ours) < log_loss(new_truth, old)
    assert roc_auc_score(ours.argmax(axis=1) == new_truth, ours.max(axis=1)) > 0.85


@pytest.mark.parametrize("per_class", [1, 3, 20])
@pytest.mark.parametrize("make", [make_moons, partial(make_circles, factor=0.5)])
def test_where_a_gap_parts_the_classes_the_graph_decides(Classifier, make, per_class):
    X, truth = make(600, noise=0.05, random_state=3)
    model = Classifier().fit(X, hide(truth, per_class))
    assert model.feature_weight_ < 1 / 3
    assert accuracy(model, truth) == 1


def test_labels_from_a_few_writers_do_not_overturn_the_clusters_of_digits():
    X, _, truth = digits(1797)
    scores = {"auto": [], 0: []}
    for weight, start in product(scores, range(0, 1500, 260)):
        y = np.where((np.arange(len(X)) - start) % len(X) < 100, truth, -1)
        scores[weight].append(accuracy(MBO(feature_weight=weight).fit(X, y), truth))
    assert np.mean(scores["auto"]) > np.mean(scores[0]) - 0.02


def test_unlabelled_rows_teach_the_means():
    rng, truth = np.random.default_rng(0), np.arange(1500) % 2
    X = rng.standard_normal((1500, 200))
    X += 3 * truth[:, None] / np.sqrt(200)
    y = hide(truth, 10)
    peer = LogisticRegression().fit(X[y >= 0], y[y >= 0]).score(X, truth)
    assert accuracy(MBO().fit(X, y), truth) > peer + 0.1


@pytest.mark.parametrize("weight", ["auto", 0.3, 1])
def test_the_masses_hold_and_the_energy_falls(Classifier, weight):
    model = Classifier(feature_weight=weight, class_prior=[0.7, 0.3], fidelity=0.01, tol=1e-5).fit(
        X, Y
    )
    assert weight in ("auto", model.feature_weight_)
    assert_allclose(model.state_.mean(axis=0), [0.7, 0.3])
    assert_energy_falls(model)
    assert np.mean(model.predict(NEW)) == pytest.approx(0.3, abs=0.06)


def test_a_weight_of_zero_is_the_graph_alone(Classifier):
    model = Classifier(feature_weight=0).fit(X, Y)
    given = Classifier(affinity="precomputed").fit(model.graph_, Y)
    assert model.feature_weight_ == given.feature_weight_ == 0
    assert_allclose(model.label_distributions_, given.label_distributions_, atol=1e-6)


def test_the_result_moves_smoothly_with_the_weight_and_with_one_more_label():
    alone, barely = (MBO(feature_weight=w).fit(X, Y) for w in (0, 1e-6))
    assert np.mean(alone.predict(NEW) == barely.predict(NEW)) > 0.995
    model = MBO().fit(X, Y)
    weight, classes = model.feature_weight_, model.transduction_
    model.update_labels(np.where(np.arange(len(X)) < 101, TRUTH, -1))
    assert model.feature_weight_ == pytest.approx(weight, abs=0.03)
    assert np.mean(model.transduction_ == classes) > 0.97


@pytest.mark.parametrize("n_landmarks", [400, 30])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-30, 0), (1e30, 0), (3, 1e4)])
def test_order_scale_and_offset_do_not_matter(scale, offset, n_landmarks, monkeypatch):
    monkeypatch.setattr(features, "N_LANDMARKS", n_landmarks)
    order, expected = np.random.default_rng(0).permutation(len(X)), MBO().fit(X, Y)
    model = MBO().fit(scale * X[order] + offset, Y[order])
    assert_allclose(model.label_distributions_, expected.label_distributions_[order], atol=1e-4)
    assert_allclose(
        model.predict_proba(scale * NEW + offset), expected.predict_proba(NEW), atol=1e-4
    )


def test_an_outlier_does_not_blind_the_models():
    model = MBO().fit(np.r_[X, np.full((1, 12), 1e12)], np.r_[Y, -1])
    assert np.mean(model.transduction_[:-1] == TRUTH) > accuracy(MBO().fit(X, Y), TRUTH) - 0.02


def test_single_precision_gives_the_same_model(monkeypatch):
    expected = MBO().fit(X, Y).predict_proba(NEW)
    monkeypatch.setattr(features, "_SINGLE_PRECISION_FROM", 0)
    assert_allclose(MBO().fit(X, Y).predict_proba(NEW), expected, atol=1e-3)


def test_sparse_and_dense_rows_give_one_model():
    rows, new = (np.where(np.abs(values) > 0.8, values, 0) for values in (X, NEW))
    rows[:, 5], new[:, 5] = X[:, 5] + 50, NEW[:, 5] + 50
    expected = MBO().fit(rows, Y)
    for model in expected, MBO().fit(sp.csr_array(rows), Y):
        assert model.feature_weight_ == pytest.approx(expected.feature_weight_, abs=1e-4)
        for queries in new, sp.csr_array(new):
            assert_allclose(model.predict_proba(queries), expected.predict_proba(new), atol=1e-4)


def test_wide_sparse_rows_are_never_made_dense():
    wide = sp.hstack([sp.csr_array(X), sp.csr_array((len(X), 200_000))], format="csr")
    expected = MBO().fit(sp.csr_array(X), Y)
    tracemalloc.start()
    model = MBO().fit(wide, Y)
    predictions = model.predict(wide[:50] * 1.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 50 * wide.shape[1]
    assert_array_equal(predictions, expected.predict(X[:50] * 1.1))


def test_a_long_curve_with_a_label_at_each_end_is_cut_near_its_middle():
    place = np.linspace(-1, 1, 9000)
    X = np.c_[np.sin(7 * place), place * np.cos(7 * place), np.sinh(place)]
    found = MBO().fit_predict(X, np.r_[0, np.full(8998, -1), 1])
    assert np.mean(found == (place > 0)) > 0.9


def test_rows_that_no_label_reaches_follow_the_features_too():
    island = 0.05 * NEW[:40] + np.r_[0.5, 0.5, np.zeros(9), 8]
    with pytest.warns(UserWarning, match="40 rows have no path"):
        model = MBO(feature_weight=1).fit(np.r_[X, island], np.r_[Y, np.full(40, -1)])
    assert (model.transduction_[-40:] == 1).all()
    assert (model.label_distributions_[-40:, 1] > 0.5).all()


def test_wrong_labels_are_found_by_the_combined_model():
    flipped = np.flatnonzero((Y >= 0) & (np.abs(X[:, 0] + X[:, 1]) > 1))[:8]
    y = Y.copy()
    y[flipped] = 1 - y[flipped]
    found = [
        np.isin(rank_labels(MBO(feature_weight=w).fit(X, y)).rows[:10], flipped).sum()
        for w in ("auto", 0)
    ]
    assert found[0] >= max(7, found[1] + 1)


@pytest.mark.parametrize("metric", ["correlation", "canberra", "hamming"])
def test_a_metric_unlike_the_models_leaves_them_out_unless_they_are_asked_for(metric):
    X, y, _ = blobs(spread=2.5)
    assert MBO(metric=metric).fit(X.round(), y).feature_weight_ == 0
    assert MBO(metric=metric, feature_weight=0.5).fit(X.round(), y).feature_weight_ == 0.5


def test_a_weight_that_can_have_no_effect_draws_a_warning():
    X, y, _ = blobs(spread=2)
    with pytest.warns(UserWarning, match="feature_weight=0.5 has no effect"):
        assert (
            MBO(metric="precomputed", feature_weight=0.5).fit(cdist(X, X), y).feature_weight_ == 0
        )
