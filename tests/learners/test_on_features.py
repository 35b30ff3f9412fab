import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist, pdist
from scipy.stats import rankdata
from sklearn.feature_selection import f_classif
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import roc_auc_score

from skmbo._constants import RIDGE
from skmbo._learners import LEARNERS, centred, features, kernel_ridge, ranks, run_learners
from skmbo._learners.centroids import Centroids, leave_out
from tests.data import blobs, hide, table
from tests.learners.cases import task_on_rows

X, _, TRUTH = blobs(sizes=(60, 30, 12), spread=3, n_features=5)
Y = np.where(np.arange(len(X)) % 2, TRUTH, -1)
CODES, START = Y[Y >= 0], np.zeros((len(X), 3))
WEIGHTS = np.bincount(CODES)[CODES] ** -0.5
WEIGHTS /= WEIGHTS.mean()
TARGETS = np.eye(3)[CODES] - np.average(np.eye(3)[CODES], axis=0, weights=WEIGHTS)

containers = pytest.mark.parametrize("container", [np.asarray, sp.csr_array])


def fit(learn, container=np.asarray):
    """Return the scores, and the kernel between all rows by other code than the learner's."""
    task = task_on_rows(container(X), Y)
    found, rows = learn(task, START), sp.csr_array(task.features.rows.gather()).toarray()
    if learn is kernel_ridge.learn:
        return found, Matern(np.sqrt(3), nu=1.5)(rows * found.model.column_scales) + 1
    ramps = ranks.AdditiveModel.basis(found.model, rows)
    if learn is ranks.learn_kernel:
        return found, Matern(1.0, nu=0.5)(ramps) + 1
    return found, 2 * RIDGE * ramps @ ramps.T + 1


@containers
@pytest.mark.parametrize("learn", [kernel_ridge.learn, ranks.learn_kernel, ranks.learn_additive])
def test_it_is_kernel_ridge_and_its_leave_one_out_scores_are_those_of_refits(learn, container):
    found, kernel = fit(learn, container)
    labeled = np.flatnonzero(Y >= 0)

    def predict(shown):
        gram, model = kernel[:, labeled[shown]], KernelRidge(RIDGE, kernel="precomputed")
        return model.fit(gram[labeled[shown]], TARGETS[shown], WEIGHTS[shown]).predict(gram)

    assert_allclose(found.values, predict(labeled >= 0), atol=0.01)
    assert_allclose(found.left_out, [predict(labeled != row)[row] for row in labeled], atol=0.02)


def test_with_fewer_landmarks_it_still_fits_all_labels(monkeypatch):
    monkeypatch.setattr(features, "N_LANDMARKS", 15)
    found, kernel = fit(kernel_ridge.learn)
    landmarks = np.flatnonzero(Y >= 0)[task_on_rows(X, Y).features.landmarks]
    basis = np.c_[kernel[:, landmarks] - 1, np.ones(len(X))]
    penalty = np.linalg.cholesky(RIDGE * block_diag(basis[landmarks, :-1], 1)).T
    roots = np.sqrt(WEIGHTS)[:, None]
    design = np.r_[roots * basis[Y >= 0], penalty]
    solved = np.linalg.lstsq(design, np.r_[roots * TARGETS, np.zeros((16, 3))], rcond=None)[0]
    assert_allclose(found.values, basis @ solved, atol=5e-3)


def test_a_label_beyond_the_sample_is_left_out_already(monkeypatch):
    monkeypatch.setattr(features, "N_SAMPLED", 30)
    task = task_on_rows(X, Y)
    found = kernel_ridge.learn(task, START)
    is_same = (found.left_out == found.values[Y >= 0]).all(axis=1)
    assert_array_equal(np.flatnonzero(~is_same), task.features.sampled)
    assert is_same.sum() == len(CODES) - 30


@containers
def test_relevance_is_the_variance_that_the_classes_explain_over_chance(container):
    f_values, n_rows = f_classif(X, TRUTH)[0], len(X)
    expected = 1 + f_values / (f_values + (n_rows - 3) / 2) * (n_rows - 1) / 2
    assert_allclose(kernel_ridge.relevance(container(X), np.eye(3)[TRUTH]), expected)


@pytest.mark.parametrize("name", ["kernel_ridge", "rank_kernel", "rank_additive"])
def test_many_columns_do_not_leak_a_label_into_its_leave_one_out_scores(name):
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    tasks = [task_on_rows(rng.standard_normal((200, 300)), y) for _ in range(10)]
    aucs = [roc_auc_score(y, run_learners(task, [name])[name].scores[:, 1]) for task in tasks]
    assert np.mean(aucs) < 0.55


def test_the_ramps_of_a_column_measure_the_distance_between_ranks(monkeypatch):
    monkeypatch.setattr(ranks, "relevance", lambda rows, _: np.ones(rows.shape[1]))
    column = np.random.default_rng(0).lognormal(size=(400, 1))
    task = task_on_rows(column, np.arange(400) % 2)
    ramps = ranks.learn_kernel(task, np.zeros((400, 2))).model.landmarks
    assert np.corrcoef(pdist(ramps) ** 2, pdist(rankdata(column)[:, None]))[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore:.*of the distance")
def test_the_rank_kernel_ignores_units_and_finds_the_columns_that_tell():
    rows, y, truth = table(n_columns=30)
    scores = [
        run_learners(task_on_rows(each, y), ["rank_kernel"])["rank_kernel"].scores.argmax(axis=1)
        for each in (rows, rows * np.geomspace(1e-2, 1e2, 30))
    ]
    assert np.mean(scores[0] == scores[1]) > 0.98
    assert np.mean(scores[1] == truth) > 0.85


def test_a_row_is_left_out_of_its_centroid():
    members = np.eye(3)[TRUTH] / np.bincount(TRUTH)
    found = leave_out(Centroids(members.T @ X).scores(X), (X**2).sum(axis=1), members)
    for row in range(0, len(X), 7):
        others = np.arange(len(X)) != row
        means = [X[others & (k == TRUTH)].mean(axis=0) for k in range(3)]
        assert_allclose(found[row], -cdist(X[[row]], means, "sqeuclidean")[0] / 2)


def test_the_discriminant_sees_past_a_wide_direction_that_misleads_the_centroids():
    rng, truth = np.random.default_rng(0), np.arange(800) % 2
    rows = rng.standard_normal((800, 2)) * [2, 0.3] + truth[:, None] * [0.5, 1.8]
    learned = run_learners(task_on_rows(rows @ [[1, 1], [1, -1]], hide(truth, 20)), LEARNERS)
    right = {name: np.mean(each.scores.argmax(axis=1) == truth) for name, each in learned.items()}
    assert right["discriminant"] > 0.97 > right["centroids"]


@containers
def test_each_model_gives_a_row_the_scores_that_its_vertex_has(container):
    task = task_on_rows(container(X), Y)
    with_models = [each for each in run_learners(task, LEARNERS).values() if each.found.model]
    assert len(with_models) >= 4
    for each in with_models:
        found = (
            centred(each.found.model.scores(task.features.scaler.transform(container(X))))
            / each.scale
        )
        assert_allclose(found[Y < 0], each.scores[Y < 0], atol=1e-6)
        assert_allclose(found[Y >= 0], each.at_seeds, atol=1e-6)
