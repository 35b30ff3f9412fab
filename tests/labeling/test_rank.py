import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import roc_auc_score

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import read_labeled_graph
from skmbo.labeling import rank_labels
from tests.data import blobs, digits, skewed


def test_flipped_labels_rank_first(Classifier):
    X, y, truth = digits(1000, per_class=10)
    flipped = np.flatnonzero(y >= 0)[::10]
    y[flipped] = (y[flipped] + np.arange(10) % 9 + 1) % 10
    model = Classifier().fit(X, y)
    before = model.label_distributions_.copy()
    ranking = rank_labels(model)
    wrong = np.isin(ranking.rows, flipped)
    assert roc_auc_score(wrong, ranking.disagreement) > 0.97
    assert (np.diff(ranking.disagreement) <= 0).all()
    assert (np.diff(ranking.chance_wrong) <= 0).all()
    assert ranking.chance_wrong.sum() == pytest.approx(10, abs=3)
    assert wrong[ranking.chance_wrong > 0.5].mean() > 0.75
    assert_array_equal(ranking.given, y[ranking.rows])
    assert np.mean((ranking.suggested == truth[ranking.rows])[wrong]) >= 0.8
    assert_array_equal(model.label_distributions_, before)


def test_hidden_labels_are_predicted_under_the_models_masses():
    X, y, _ = blobs(sizes=(60, 60), spread=3, per_class=4)
    model = MBO(class_prior=[0.85, 0.15])
    ranking = rank_labels(model.fit(X, y), n_splits=8)
    for row, disagreement in zip(ranking.rows, ranking.disagreement, strict=True):
        model.update_labels(np.where(np.arange(120) == row, -1, y))
        assert disagreement == pytest.approx(
            read_labeled_graph(model).probabilities[row, 1 - y[row]]
        )


def test_an_only_label_is_not_judged():
    X, y, _ = blobs()
    y[np.flatnonzero(y == 0)[1:]] = -1
    ranking = rank_labels(MBO().fit(X, y))
    assert np.isnan(ranking.disagreement).tolist() == [False] * 6 + [True]
    assert np.isnan(ranking.chance_wrong[-1])
    assert ranking.given[-1] == 0


def test_right_labels_are_not_flagged_for_lying_where_the_classes_overlap():
    X, y, _ = skewed(share=0.3, n_labels=200)
    ranking = rank_labels(MBO().fit(X, y))
    assert np.sum(ranking.disagreement > 0.5) > 25
    assert np.sum(ranking.chance_wrong > 0.5) <= 2


def test_a_wrong_label_on_two_identical_rows_is_suspect():
    X, y, truth = blobs(spread=1.5, per_class=8)
    row = np.flatnonzero(y < 0)[0]
    y[row] = (truth[row] + 1) % 3
    model = MBO().fit(np.r_[X, X[[row]]], np.r_[y, y[row]])
    assert rank_labels(model, n_splits=10).rows[:2].tolist() == [row, 120]
    ranking = rank_labels(model)
    assert {row, 120} <= set(ranking.rows[ranking.disagreement > 0.8])
