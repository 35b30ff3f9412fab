import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skmbo._constants import FITTED
from skmbo._feature_models.frame import Frame

RNG = np.random.default_rng(0)
X = RNG.standard_normal((50, 6)) * (RNG.random((50, 6)) < [1, 1, 0.3, 0.3, 0.1, 0])


def placed(rows, n_landmarks=10):
    return Frame.fit(rows[:n_landmarks], FITTED).place(rows)


def test_entries_are_logarithms_of_their_distance_from_the_median():
    gaps = X - np.median(X[:10], axis=0)
    unit = FITTED.linear_range * np.median(np.abs(gaps[:10][gaps[:10] != 0]))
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
    rows = Frame.fit(1e-10 * X, FITTED).place(np.full((1, 6), -1e308), dtype)
    assert ((rows > -40) & (rows < -30)).all()


def test_landmarks_that_are_all_alike_give_no_frame():
    assert Frame.fit(np.ones((4, 3)), FITTED) is None
