import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import f_classif
from sklearn.gaussian_process.kernels import Matern
from sklearn.neighbors import NearestCentroid

from skmbo._constants import FITTED
from skmbo._feature_models.kernel import KernelModel
from skmbo._feature_models.means import MeanModel
from skmbo._runtime.threads import SERIAL
from skmbo.graph._index.rows import MemoryRows
from tests.data import blobs

X, _, TRUTH = blobs(sizes=(30, 15, 6), spread=3, n_features=5)
X, QUERIES, TARGETS = X / 7, np.random.default_rng(0).standard_normal((20, 5)), np.eye(3)[TRUTH]
KERNEL = Matern(length_scale=np.sqrt(3), nu=1.5)
VOTES = np.bincount(TRUTH)[TRUTH] ** -FITTED.class_balance
VOTES = VOTES / VOTES.mean()

containers = pytest.mark.parametrize("container", [np.asarray, sp.csr_array])


def in_blocks(rows):
    return MemoryRows([rows[:20], rows[20:]], [20, len(X) - 20], X.shape[1], SERIAL)


def fit_kernel(container, chosen):
    return KernelModel.fit(in_blocks(container(X)), TARGETS, chosen, 1.0, FITTED)[0]


@containers
def test_with_every_label_a_landmark_it_is_kernel_ridge_with_an_intercept(container):
    model = fit_kernel(container, np.arange(len(X)))
    rows, ones = X * model.column_scales, np.ones((len(X), 1))
    gram = KERNEL(rows) + np.diag(FITTED.kernel_penalty / VOTES)
    solved = np.linalg.solve(
        np.block([[gram, ones], [ones.T, 0]]), np.r_[TARGETS, np.zeros((1, 3))]
    )
    expected = KERNEL(QUERIES * model.column_scales, rows) @ solved[:-1] + solved[-1]
    assert_allclose(model.scores(container(QUERIES)), expected, atol=0.01)


@containers
def test_with_fewer_landmarks_it_still_fits_all_labels(container):
    chosen = np.arange(0, len(X), 4)
    model = fit_kernel(container, chosen)
    rows = X * model.column_scales
    design = np.c_[KERNEL(rows, rows[chosen]), np.ones(len(X))]
    penalty = np.linalg.cholesky(FITTED.kernel_penalty * KERNEL(rows[chosen])).T
    roots = np.sqrt(VOTES)[:, None]
    solved = np.linalg.lstsq(
        np.r_[roots * design, np.c_[penalty, np.zeros(len(chosen))]],
        np.r_[roots * TARGETS, np.zeros((len(chosen), 3))],
        rcond=None,
    )[0]
    assert_allclose(model.scores(container(X)), design @ solved, atol=1e-3)


@containers
def test_columns_count_by_the_share_of_their_variance_that_the_classes_explain(container):
    weights = (FITTED.kernel_width * fit_kernel(container, np.arange(len(X))).column_scales) ** 2
    f_values, (n_rows, n_classes) = f_classif(X, TRUTH)[0], TARGETS.shape
    explained = f_values / (f_values + (n_rows - n_classes) / (n_classes - 1))
    expected = explained * (n_rows - 1) / (n_classes - 1) + FITTED.relevance_floor
    assert_allclose(weights, expected / np.average(expected, weights=X.var(axis=0)))


@containers
def test_the_highest_score_is_that_of_the_nearest_mean(container):
    model = MeanModel.fit(in_blocks(container(X)), TARGETS / TARGETS.sum(axis=0))
    expected = NearestCentroid().fit(X, TRUTH).predict(QUERIES)
    assert_array_equal(model.scores(container(QUERIES)).argmax(axis=1), expected)
    assert sp.issparse(model.means) == (container is sp.csr_array)


@containers
def test_the_leverages_are_the_diagonal_of_the_hat_matrix(container):
    model, leverages = KernelModel.fit(
        in_blocks(container(X)), TARGETS, np.arange(len(X)), 1, FITTED
    )
    kernel, ones = KERNEL(X * model.column_scales), np.ones((len(X), 1))
    system = np.block([[kernel + np.diag(FITTED.kernel_penalty / VOTES), ones], [ones.T, 0]])
    assert_allclose(leverages, np.diag(np.c_[kernel, ones] @ np.linalg.inv(system)), atol=0.005)


def test_with_fewer_landmarks_theirs_and_the_sum_are_still_exact():
    chosen = np.arange(0, len(X), 4)
    model, leverages = KernelModel.fit(in_blocks(X), TARGETS, chosen, 1, FITTED)
    rows = X * model.column_scales
    design = np.sqrt(VOTES)[:, None] * np.c_[KERNEL(rows, rows[chosen]), np.ones(len(X))]
    penalty = np.pad(FITTED.kernel_penalty * KERNEL(rows[chosen]), (0, 1))
    expected = np.diag(design @ np.linalg.solve(design.T @ design + penalty, design.T))
    assert_allclose(leverages[chosen], expected[chosen], atol=0.005)
    assert leverages.sum() == pytest.approx(expected.sum(), abs=0.02)
