import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import NearestNeighbors

from skmbo import AllenCahnClassifier, MassConservingMBOClassifier
from skmbo._estimator import base
from skmbo._estimator.seam import read_labeled_graph
from skmbo._messages import SkmboWarning
from skmbo.model_selection import SemiSupervisedKFold
from tests.data import assert_energy_falls, blobs, digits, hide, with_time

UNLABELED_SHARES = [[57 / 111, 37 / 111, 17 / 111]]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.mark.filterwarnings("ignore:.*outside the training rows")
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_far_and_zero_queries_get_the_average_of_their_nearest_rows(Classifier, metric):
    X, y, _ = blobs(sizes=(60, 40, 20))
    model = Classifier(metric=metric, feature_weight=0).fit(X, y)
    queries = np.r_[1e3 * np.eye(3, 12), np.zeros((1, 12))]
    distances, rows = NearestNeighbors(n_neighbors=15, metric=metric).fit(X).kneighbors(queries)
    kernels, fitted = 1 - (distances / distances[:, -1:]) ** 2 + 1e-4, read_labeled_graph(model)
    logits = np.einsum("qn,qnk->qk", kernels, fitted.tables[1][rows, :3])
    expected = fitted.rule.calibration.probabilities(logits / kernels.sum(axis=1)[:, None])
    assert_allclose(model.predict_proba(queries), expected, 1e-5)
    assert model.predict(queries[:3]).tolist() == [0, 1, 2]
    assert Classifier(metric=metric).fit(X, y).predict(queries[:3]).tolist() == [0, 1, 2]


def test_a_query_whose_distances_overflow_gets_the_shares(Classifier):
    X, y, _ = blobs(sizes=(60, 40, 20))
    model = Classifier().fit(X, y)
    with pytest.warns(SkmboWarning, match="outside the training rows"):
        assert_allclose(model.predict_proba(X[:1] * 1e200), UNLABELED_SHARES, atol=0.01)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * 255,
        lambda X: X[:1] / 255,
        lambda X: X * 2.5,
        lambda X: 16 - X,
        lambda X: (X - X.mean(axis=0)) / (X.std(axis=0) + 1),
        lambda X: np.c_[X[:, :-1], 100 + X[:, -1]],
    ],
    ids=["larger", "one smaller row", "a little larger", "inverted", "scaled", "one column"],
)
def test_a_batch_outside_the_training_rows_is_pointed_out(container, change):
    X, y, _ = digits()
    model = pickle.loads(
        pickle.dumps(MassConservingMBOClassifier().fit(container(X[:400]), y[:400]))
    )
    with pytest.warns(SkmboWarning, match="outside the training rows"):
        model.predict(container(change(X[400:])))
    model.predict(container(np.r_[X[400:], change(X[450:])]))  # some outliers are no other batch


@pytest.mark.filterwarnings("ignore:.*no path to a label")
def test_new_rows_are_not_outside_training_rows_that_come_in_near_copies():
    X, _, truth = digits(200)
    noise = 0.01 * np.random.default_rng(0).standard_normal((2000, 64))
    model = MassConservingMBOClassifier().fit(
        np.tile(X[:100], (20, 1)) + noise, np.tile(truth[:100], 20)
    )
    assert model.score(X[100:], truth[100:]) > 0.7


def test_no_batch_is_outside_where_its_scale_does_not_count():
    X, y, _ = digits(200)
    for metric in "cosine", "correlation":
        model = MassConservingMBOClassifier(metric=metric).fit(X, y)
        assert_array_equal(model.predict(X * 256), model.transduction_)


def test_given_distances_on_another_scale_are_pointed_out():
    X, y, _ = digits(200)
    model = MassConservingMBOClassifier(metric="precomputed").fit(cdist(X, X), y)
    with pytest.warns(SkmboWarning, match="far from every training row"):
        model.predict(cdist(X + 1, X, "sqeuclidean"))


def test_under_cosine_length_does_not_matter_and_a_zero_query_gets_the_shares(Classifier):
    X, y, _ = blobs(sizes=(60, 40, 20))
    model = Classifier(metric="cosine").fit(X, y)
    assert_allclose(model.predict_proba(X[:5] * 1e200), model.label_distributions_[:5])
    assert_allclose(model.predict_proba(X[:1] * 0), UNLABELED_SHARES, atol=0.01)


def test_a_row_is_predicted_alike_alone_in_a_batch_and_from_threads(Classifier):
    X, y, truth = digits(600)
    model = Classifier().fit(X[:500], y[:500])
    with ThreadPoolExecutor(4) as threads:
        alone = list(threads.map(model.predict_proba, X[500:, None]))
    assert_array_equal(np.concatenate(alone), model.predict_proba(X[500:]))
    assert model.score(X[500:], truth[500:]) > 0.75


@pytest.mark.filterwarnings("ignore:.*no better than chance")
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "correlation"])
def test_predicting_the_training_rows_gives_the_transduction(Classifier, metric):
    X, _, _ = digits()
    y = np.where(np.arange(500) < 40, np.arange(500) % 3, -1)  # labels at odds with the graph
    model = Classifier(metric=metric).fit(X, y)
    assert_array_equal(model.predict(X), model.transduction_)


def test_row_order_class_names_and_threads_change_no_label(Classifier):
    X, y, _ = blobs(sizes=(300, 200, 100), spread=2.5)
    expected = Classifier(n_jobs=1).fit_predict(X, y)
    order = np.random.default_rng(0).permutation(len(X))
    assert_array_equal(Classifier().fit_predict(X[order], y[order]), expected[order])
    names = np.array(["z", "a", "m", None])
    assert_array_equal(Classifier().fit_predict(X, names[y]), names[expected])
    assert_array_equal(Classifier(n_jobs=3).fit_predict(X, y), expected)


@pytest.mark.parametrize("scale", [1, 1e-160, 1e150])
def test_no_floating_point_error_is_raised(Classifier, scale):
    X, y, _ = digits()
    X, queries = X * scale, (X + 1) * scale
    with np.errstate(all="raise"):
        assert Classifier().fit(X, y).score(queries, y) > 0.9


def test_the_global_random_state_is_untouched(Classifier):
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    Classifier().fit(*blobs()[:2])
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.xdist_group("processes")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_grid_search(Classifier, backend):
    X, y, _ = digits(per_class=5)
    search = GridSearchCV(Classifier(), {"fidelity": [0, 1]}, cv=SemiSupervisedKFold(2))
    expected = search.fit(X, y).cv_results_["mean_test_score"]
    with joblib.parallel_config(
        backend=backend, **({"max_nbytes": 1} if backend == "loky" else {})
    ):
        found = search.set_params(n_jobs=2).fit(X, y).cv_results_["mean_test_score"]
    assert_array_equal(found, expected)
    assert found.min() > 0.7


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_fit_fork_fit(Classifier):
    X, y, truth = digits()
    expected = Classifier(n_jobs=2).fit_predict(X, y)
    assert np.mean(expected == truth) > 0.9
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert_array_equal(
            child.apply_async(Classifier(n_jobs=2).fit_predict, (X, y)).get(120), expected
        )


@pytest.mark.parametrize("max_iter", [1, 2])
def test_masses_hold_when_max_iter_is_reached(Classifier, max_iter):
    X, y, _ = blobs(sizes=(300, 200, 100), spread=4)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = Classifier(max_iter=max_iter, tol=0, class_prior="uniform", fidelity=0).fit(X, y)
    assert (model.n_iter_, model.stop_reason_) == (max_iter, "max_iter")
    assert_allclose(model.state_.mean(axis=0), 1 / 3)


@posix_only
def test_ctrl_c_stops_a_long_fit_and_leaves_no_model():
    program = """
import logging, sys
from skmbo import AllenCahnClassifier
from tests.data import digits
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("skmbo").setLevel("DEBUG")
model = AllenCahnClassifier(step_ratio=1e-6, tol=0, max_iter=10**9)
try:
    model.fit(*digits()[:2])
except KeyboardInterrupt:
    print("stopped", hasattr(model, "n_features_in_"))
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True
    ) as fit:
        try:
            next(line for line in fit.stdout if line.startswith("shares"))
            fit.send_signal(signal.SIGINT)
            assert fit.communicate(timeout=120)[0].strip() == "stopped False"
        finally:
            fit.kill()


def test_short_steps_stop_only_when_the_flow_has_settled():
    X, y, _ = blobs(sizes=(150, 150), spread=3)
    params = {"epsilon": 3, "feature_weight": 0, "max_iter": 3000}
    short = AllenCahnClassifier(step_ratio=0.01, **params).fit(X, y)
    settled = AllenCahnClassifier(step_ratio=0.01, tol=1e-4, **params).fit(X, y)
    long = AllenCahnClassifier(step_ratio=0.5, **params).fit(X, y)
    assert short.taus_.sum() > long.taus_.sum() / 2
    assert np.abs(short.state_ - settled.state_).mean() < 0.02


@pytest.mark.parametrize("fidelity", [1e4, 1e6, 1e300])
@pytest.mark.filterwarnings("ignore:.*(no path|not settled|no better than chance)")
def test_the_energy_falls_under_any_fidelity(Classifier, fidelity):
    X, truth = make_blobs(600, 5, centers=30, cluster_std=2.5, random_state=1)
    params = {"class_prior": "uniform", "feature_weight": 0, "tol": 0, "max_iter": 8}
    model = with_time(Classifier, 3, fidelity=fidelity, n_neighbors=1, **params)
    assert_energy_falls(model.fit(X, hide(truth, 2)), 1e-9 * np.abs(model.energy_[0]))
    assert_allclose(model.state_[~model.unreached_].mean(axis=0), model.class_masses_, atol=1e-8)


@pytest.mark.parametrize("method", ["predict", "score"])
def test_a_refit_in_the_middle_of_a_prediction_does_not_mix_into_it(method, monkeypatch):
    X, y, truth = blobs()
    model, check = MassConservingMBOClassifier().fit(X, y), base.read_features

    def refit_and_check(*arguments, **options):
        model.fit(X[:, :5], np.where(y < 0, -1, 9 - y))
        return check(*arguments, **options)

    monkeypatch.setattr(base, "read_features", refit_and_check)
    found = model.predict(X) if method == "predict" else model.score(X, truth)
    assert_array_equal(found, truth if method == "predict" else 1)


class NeedsAName(MassConservingMBOClassifier):
    def __init__(self, name, n_neighbors=7):
        super().__init__(n_neighbors=n_neighbors)
        self.name = name


def test_a_subclass_with_a_required_argument_loads():
    X, y, truth = blobs()
    loaded = pickle.loads(pickle.dumps(NeedsAName("mine").fit(X, y)))
    assert loaded.get_params() == {"name": "mine", "n_neighbors": 7}
    assert_array_equal(loaded.predict(X), truth)


def test_verbose_works_without_a_standard_error_stream(monkeypatch):
    X, y, truth = blobs()
    monkeypatch.setattr(sys, "stderr", None)
    assert_array_equal(MassConservingMBOClassifier(verbose=1).fit_predict(X, y), truth)
