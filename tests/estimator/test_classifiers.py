import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.semi_supervised import LabelSpreading

from skmbo import (
    AllenCahnClassifier,
    MassConservingMBOClassifier,
    MultiClassObstacleClassifier,
    dynamics,
)
from skmbo._learners import task
from skmbo.graph import knn_graph
from tests.data import accuracy, blobs, digits, hide, with_time

RELAXED = [AllenCahnClassifier, MultiClassObstacleClassifier]
cut_short = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def test_fitted_attributes_agree(Classifier):
    X, y, truth = digits()
    model = Classifier().fit(X, y)
    assert accuracy(model, truth) > 0.9
    assert_array_equal(model.transduction_[y >= 0], y[y >= 0])
    assert_array_equal(model.transduction_, model.state_.argmax(axis=1))
    assert np.mean(model.transduction_ == model.label_distributions_.argmax(axis=1)) > 0.95
    for rows in model.state_, model.label_distributions_:
        assert rows.min() >= 0
        assert_allclose(rows.sum(axis=1), 1)
    assert (model.graph_ != knn_graph(X)).nnz == 0
    assert len(model.energy_) == len(model.taus_) == model.n_iter_
    assert model.stop_reason_ == "tol"
    assert not model.unreached_.any()


@cut_short
@pytest.mark.parametrize("degree_exponent", [0, 0.5, 1])
def test_masses_hold_at_every_step(Classifier, degree_exponent):
    X, y, _ = blobs(sizes=(150, 100, 50), spread=2.5)
    for max_iter in range(1, 7):
        model = Classifier(degree_exponent=degree_exponent, max_iter=max_iter, tol=0).fit(X, y)
        weights = model.graph_.sum(axis=1) ** degree_exponent
        assert_allclose(weights @ model.state_ / weights.sum(), model.class_masses_, atol=1e-10)


@cut_short
@pytest.mark.parametrize("single_precision", [False, True])
def test_the_energy_never_rises_within_a_stage(Classifier, single_precision, monkeypatch):
    monkeypatch.setattr(task, "_SINGLE_PRECISION_FROM", 0 if single_precision else np.inf)
    X, y, _ = blobs(sizes=(300, 200, 100), spread=3)
    model = with_time(Classifier, [12, 4], tol=0, max_iter=30, feature_weight=0.1).fit(X, y)
    rises = np.diff(model.energy_)[np.diff(model.taus_) == 0]
    assert len(set(model.taus_)) == 2
    assert rises.min() < -0.1
    assert rises.max() < (1e-4 if single_precision else 1e-9)


def test_the_last_mbo_state_is_a_fixed_point_of_dense_diffusion():
    X, y, _ = blobs(sizes=(100, 60), spread=3)
    model = MassConservingMBOClassifier(tau=2, fidelity=0, tol=0).fit(X, y)
    weights = model.graph_.toarray()
    diffused = expm(-2 * (np.diag(weights.sum(axis=1)) - weights)) @ model.state_[:, 1]
    inside, outside = (diffused[(y < 0) & (model.transduction_ == k)] for k in (1, 0))
    assert inside.min() > outside.max() - 1e-4


@cut_short
@pytest.mark.parametrize(
    ("Classifier", "well"),
    [(AllenCahnClassifier, "quadratic"), (MultiClassObstacleClassifier, "product")],
)
def test_a_free_step_is_the_step_of_the_dynamics(Classifier, well):
    X, y, _ = blobs(spread=3)
    model = Classifier(epsilon=4, conserve_mass=False, fidelity=0, tol=0)
    first, second = (clone(model).set_params(max_iter=n).fit(X, y) for n in (1, 2))
    expected = dynamics.step(
        dynamics.Laplacian(first.graph_),
        first.state_,
        tau=2,
        epsilon=4,
        well=well,
        conserve_mass=False,
    )
    assert_allclose(second.state_[y < 0], expected.state[y < 0], atol=1e-3)
    assert_allclose(second.class_masses_, second.state_.mean(axis=0))
    assert np.abs(second.class_masses_ - first.class_masses_).max() > 1e-3


def test_allen_cahn_at_step_ratio_one_is_mbo():
    X, y, truth = digits()
    relaxed, mbo = AllenCahnClassifier(step_ratio=1), MassConservingMBOClassifier()
    assert_array_equal(relaxed.fit(X, y).state_, mbo.fit(X, y).state_)
    assert_array_equal(relaxed.label_distributions_, mbo.label_distributions_)
    assert accuracy(mbo, truth) > 0.9


@pytest.mark.parametrize(("sizes", "same"), [((60, 60), True), ((40, 40, 40), False)])
def test_the_two_wells_agree_for_two_classes_only(sizes, same):
    X, y, _ = blobs(sizes, spread=3)
    quadratic, product = (Classifier(feature_weight=0).fit(X, y).state_ for Classifier in RELAXED)
    assert np.allclose(quadratic, product, atol=1e-3) == same


def test_the_graphs_probabilities_are_soft_rank_errors_and_beat_label_spreading(Classifier):
    X, _, truth = digits(1797)
    gains, excesses, aucs = [], [], []
    for y in (hide(truth, 3, seed) for seed in range(4)):
        held = (np.arange(len(X)) % 4 == 0) & (y < 0)
        model = Classifier(feature_weight=0).fit(X[~held], y[~held])
        peer = LabelSpreading(kernel="knn", n_neighbors=10, alpha=0.9, max_iter=200)
        peer.fit(X[~held], y[~held])
        ours, theirs = model.predict_proba(X[held]), peer.predict_proba(X[held])
        right = ours.argmax(axis=1) == truth[held]
        assert model.label_distributions_[y[~held] < 0].max() < 1
        aucs.append(roc_auc_score(right, ours.max(axis=1)))
        excesses.append(ours.max(axis=1).mean() - right.mean())
        gains.append(log_loss(truth[held], theirs) - log_loss(truth[held], ours))
    assert np.median(aucs) > 0.8
    assert np.mean(gains) > 0
    assert -0.04 < np.mean(excesses) < 0.02


def test_update_labels_equals_a_fresh_fit(Classifier):
    X, y, truth = digits()
    names = np.array([*"abcdefghij", None])[digits(per_class=6)[1]]
    updated = Classifier().fit(X, y).set_params(fidelity=0.5).update_labels(names)
    fresh = Classifier(fidelity=0.5).fit(X, names)
    for name in "classes_", "state_", "label_distributions_", "energy_":
        assert_array_equal(getattr(updated, name), getattr(fresh, name))
    assert accuracy(updated, updated.classes_[truth]) > 0.9
    with pytest.raises(ValueError, match="Call fit"):
        updated.set_params(n_neighbors=5).update_labels(y)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        fresh.update_labels(y[1:])


def test_score_weighs_the_labelled_rows_alone(Classifier):
    X, y, truth = blobs()
    model = Classifier().fit(X, y)
    labels = [truth[0], (truth[1] + 1) % 3, -1, -1]
    assert model.score(X[:4], labels) == 0.5
    assert model.score(X[:4], labels, sample_weight=[3, 1, 9, 9]) == 0.75
    with pytest.raises(ValueError, match="SemiSupervisedKFold"):
        model.score(X[:2], [-1, -1])
    with pytest.raises(ValueError, match="type used in fit"):
        model.score(X[:2], ["0", "1"])


@pytest.mark.parametrize("verbose", [0, 1])
def test_only_verbose_shows_progress(Classifier, verbose, capsys):
    Classifier(verbose=verbose).fit(*blobs()[:2])
    out, err = capsys.readouterr()
    assert out == ""
    assert all(stage in err for stage in ("neighbours", "scheme", "100%")) if verbose else err == ""


def test_a_small_fit_imports_nothing_heavy():
    program = """
import sys
from skmbo import MassConservingMBOClassifier, plotting
from tests.data import hide, digits
X, y, _ = digits(1797)
MassConservingMBOClassifier().fit(X, y).predict(X)
print({"dask", "matplotlib", "pynndescent", "tqdm"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
