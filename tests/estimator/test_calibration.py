import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from skmbo import MassConservingMBOClassifier as MBO
from tests.data import blobs, digits, skewed


def test_the_same_rows_get_surer_probabilities_from_labels_that_agree():
    confidence = {}
    for noise in 0, 3:
        X, y, truth = skewed(3000, share=0.5, n_labels=300, noise=noise)
        model = MBO().fit(X[:1200], y[:1200])
        for probabilities, labels in (
            (model.label_distributions_[300:], truth[300:1200]),
            (model.predict_proba(X[1200:]), truth[1200:]),
        ):
            confidence[noise] = probabilities.max(axis=1).mean()
            right = np.mean(probabilities.argmax(axis=1) == labels)
            assert confidence[noise] == pytest.approx(right, abs=0.07)
    assert confidence[0] > confidence[3] + 0.2


@pytest.mark.parametrize("noise", [1, 2])
def test_a_skewed_table_does_not_lose_to_its_base_rate(noise):
    losses = []
    for seed in range(6):
        X, y, truth = skewed(share=0.15, n_labels=60, noise=noise, seed=seed)
        losses.append(log_loss(truth[60:], MBO().fit(X, y).label_distributions_[60:]))
    assert np.mean(losses) < -(0.15 * np.log(0.15) + 0.85 * np.log(0.85))


def test_clusters_have_a_lower_log_loss_than_a_linear_model(Classifier):
    X, _, truth = digits(1000)
    y = np.where(np.arange(800) % 7 == 0, truth[:800], -1)
    model = Classifier().fit(X[:800], y)
    linear = LogisticRegression(max_iter=1000).fit(X[:800][y >= 0] / 16, y[y >= 0])
    ours, theirs = model.predict_proba(X[800:]), linear.predict_proba(X[800:] / 16)
    assert log_loss(truth[800:], ours) < 0.8 * log_loss(truth[800:], theirs)


def test_the_mean_leaves_the_masses_only_where_they_are_estimated_and_the_classes_overlap():
    losses = []
    for seed in range(5):
        X, y, truth = skewed(share=0.15, n_labels=100, noise=3, seed=seed)
        model = MBO().fit(X, y)
        bound = MBO(class_prior=model.class_masses_).fit(X, y)
        losses.append([log_loss(truth[100:], m.label_distributions_[100:]) for m in (model, bound)])
    assert np.diff(np.mean(losses, axis=0)) > 0.005
    for prior in [0.95, 0.05], {1: (0.02, 0.05)}:
        model = MBO(class_prior=prior).fit(X, y)
        assert_allclose(model.label_distributions_.mean(axis=0), model.class_masses_, atol=1e-3)

    X, _, truth = blobs(sizes=(360, 40), spread=0.9)
    y = np.where(np.arange(400) < 30, truth, -1)
    assert MBO().fit(X, y).label_distributions_[:, 1].mean() == pytest.approx(0.1, abs=0.01)


def test_a_copy_of_a_labelled_row_is_not_certain(Classifier):
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(1200, 6))
    truth = (X[:, :2].sum(axis=1) + rng.normal(0, 0.7, 1200) > 1).astype(int)
    y = np.where(np.arange(1200) < 60, truth, -1)
    model = Classifier().fit(X[:400], y[:400])
    assert_array_equal(model.label_distributions_[:60], np.eye(2)[y[:60]])
    assert model.label_distributions_[60:].min() > 0.01
    assert log_loss(truth[400:], model.predict_proba(X[400:])) < np.log(2)


def test_without_copies_a_labelled_row_predicts_its_label():
    X, y, _ = skewed()
    model = MBO().fit(X, y)
    assert_allclose(model.predict_proba(X), model.label_distributions_)


def test_a_rare_class_with_one_label_is_not_talked_down():
    X, y, _ = skewed(share=0.03, n_labels=50, noise=3)
    y[:50] = np.arange(50) == 0
    assert MBO().fit(X, y).label_distributions_[:, 1].mean() > 0.02


@pytest.mark.parametrize("n_labels", [1000, 1195, 1200])
def test_new_rows_stay_calibrated_when_nearly_all_rows_are_labelled(n_labels):
    X, y, truth = skewed(2000, n_labels=n_labels)
    linear = LogisticRegression().fit(X[:n_labels], y[:n_labels])  # the true model
    ours, best = (m.predict_proba(X[1200:]) for m in (MBO().fit(X[:1200], y[:1200]), linear))
    assert log_loss(truth[1200:], ours) < 1.2 * log_loss(truth[1200:], best)


def test_rows_that_the_masses_put_in_a_rare_class_keep_their_low_probability():
    figures = []
    for seed in range(6):
        X, y, truth = skewed(4000, share=0.05, n_labels=300, noise=4, seed=seed)
        model = MBO(class_prior={1: 0.05}).fit(X[:2000], y[:2000])
        found = np.r_[model.transduction_[300:], model.predict(X[2000:])] == 1
        chances = np.r_[model.label_distributions_[300:], model.predict_proba(X[2000:])][:, 1]
        figures.append([found[1700:].mean(), chances[found].mean(), truth[300:][found].mean()])
    share_of_new_rows, chance, rate = np.mean(figures, axis=0)
    assert share_of_new_rows == pytest.approx(0.05, abs=0.015)
    assert chance == pytest.approx(rate, abs=0.1)
    assert chance < 0.25


@pytest.mark.parametrize("params", [{}, {"feature_weight": 0}, {"other_class": 2}], ids=str)
def test_the_probabilities_are_continuous_in_the_row(params):
    X, y, _ = skewed(400)
    model = MBO(**params).fit(X, y)
    for rows in X, X + 0.3:  # also at the training rows, labelled or not
        assert_allclose(model.predict_proba(rows + 1e-6), model.predict_proba(rows), atol=1e-3)
    # Between two rows the neighbours change many times. Ten times finer steps are smaller too.
    lines = (np.linspace(0.99 * X[200], 0.99 * X[201], count) for count in (1000, 10_000))
    coarse, fine = (np.abs(np.diff(model.predict_proba(line)[:, 1])).max() for line in lines)
    assert fine < coarse / 5


@pytest.mark.parametrize(("n_classes", "n_labels"), [(2, 200), (10, 100)])
def test_labels_of_other_rows_draw_a_warning(n_classes, n_labels):
    X, _, truth = digits(1000)
    y = np.where(np.arange(1000) < n_labels, truth % n_classes, -1)
    with pytest.warns(UserWarning, match="no better than chance.*order of the rows"):
        MBO().fit(X, np.random.default_rng(0).permutation(y))
    MBO().fit(X, y)
