import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA

from skmbo._backends.base import SERIAL
from skmbo._learners.features import Features, Scaler, even_sample
from tests.data import blobs
from tests.learners.cases import task_on_rows

RNG = np.random.default_rng(0)
X = RNG.standard_normal((50, 6)) * (RNG.random((50, 6)) < [1, 1, 0.3, 0.3, 0.1, 0])


def placed(rows, n_landmarks=10):
    return Scaler.fit(rows[:n_landmarks]).transform(rows)


def test_entries_are_logarithms_of_their_distance_from_the_median():
    gaps = X - np.median(X[:10], axis=0)
    unit = 2 * np.median(np.abs(gaps[:10][gaps[:10] != 0]))
    assert_allclose(placed(X), np.sign(gaps) * np.log1p(np.abs(gaps) / unit), atol=1e-14)


@pytest.mark.parametrize(("scale", "offset"), [(1e-290, 0), (1e300, 0), (-3, 0), (0.1, 1e5)])
def test_scale_and_offset_do_not_matter(scale, offset):
    assert_allclose(placed(scale * X + offset), np.sign(scale) * placed(X), atol=1e-8)


@pytest.mark.parametrize("n_landmarks", [2, 9, 10])
def test_sparse_rows_gain_no_entry_and_are_the_dense_ones_shifted(n_landmarks):
    rows, dense = placed(sp.csr_array(X), n_landmarks), placed(np.r_[X, 0 * X[:1]], n_landmarks)
    assert_allclose(rows.toarray(), dense[:-1] - dense[-1], atol=1e-14)
    assert rows.nnz == np.count_nonzero(X)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_entry_that_overflows_stays_small(dtype):
    rows = Scaler.fit(1e-10 * X).transform(np.full((1, 6), -1e308), dtype)
    assert ((rows > -40) & (rows < -30)).all()


def test_landmarks_that_are_all_alike_give_no_frame():
    assert Scaler.fit(np.ones((4, 3))) is None


def test_a_sample_keeps_a_rare_class_and_covers_the_others_in_any_order():
    heights, classes = RNG.random(3000), np.repeat([0, 1, 2], [2000, 990, 10])
    chosen, order = even_sample(heights, classes, 210), RNG.permutation(3000)
    assert_allclose(np.bincount(classes[chosen]), [100, 100, 10], atol=2)
    assert np.diff(np.sort(heights[chosen][classes[chosen] == 0])).max() < 0.03
    assert_array_equal(np.sort(order[even_sample(heights[order], classes[order], 210)]), chosen)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_features", [12, 150])
def test_the_principal_components_keep_what_an_exact_pca_keeps(container, n_features):
    rows, y, _ = blobs(spread=2, n_features=n_features)
    features = task_on_rows(container(rows * 0.93 ** np.arange(n_features)), y).features
    placed = sp.csr_array(features.rows.gather()).toarray()
    expected = PCA(min(n_features, 64), svd_solver="full").fit_transform(placed)
    assert_allclose(pdist(features.principal_components), pdist(expected), rtol=0.03)


def test_wide_rows_of_low_rank_get_no_more_components_than_they_have():
    rows = np.random.default_rng(0).normal(size=(10, 200))
    features = task_on_rows(rows, np.arange(10) % 2).features
    assert features.principal_components.shape == (10, 9)
    assert_allclose(pdist(features.principal_components), pdist(features.rows.gather()))


def test_every_class_has_a_landmark():
    X, classes = np.random.default_rng(0).random((1200, 3)), np.arange(1200) % 600
    found = Features.of(SERIAL.split(X), np.ones(1200), np.arange(1200), classes)
    assert set(classes[found.landmark_seeds]) == set(range(600))
