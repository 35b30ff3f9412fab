import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from skmbo._feature_models.rowwise import centre_rows, row_maxima, row_softmax, row_sums

pytestmark = pytest.mark.parametrize("n_classes", [2, 7, 70])


def table(n_classes):
    return np.random.default_rng(0).normal(-3, 2, size=(40, n_classes))


def test_sums_and_maxima_take_any_layout_and_precision(n_classes):
    values = np.asfortranarray(table(n_classes), np.float32)
    assert_array_equal(row_maxima(values), values.max(axis=1))
    assert_allclose(row_sums(values), values.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("slope", [0.5, 1e4])
def test_the_softmax_is_scipys_and_may_overwrite_its_scores(n_classes, slope):
    scores, offsets = table(n_classes), np.linspace(0, 3, n_classes)
    with np.errstate(under="ignore"):
        expected = softmax(slope * scores + offsets, axis=1)
        assert_allclose(row_softmax(scores, slope, offsets), expected, atol=1e-15)
        assert_array_equal(scores, table(n_classes))
        row_softmax(scores, slope, offsets, out=scores)
    assert_allclose(scores, expected, atol=1e-15)


def test_centring_returns_the_mean_of_the_maxima(n_classes):
    values = table(n_classes)
    expected = values - values.mean(axis=1, keepdims=True)
    assert centre_rows(values) == pytest.approx(expected.max(axis=1).mean())
    assert_allclose(values, expected, atol=1e-14)
