import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from skmbo._runtime.threads import SERIAL
from skmbo.graph._duplicates import fingerprints, group_rows
from skmbo.graph._metrics import prepare


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_identical_rows_are_grouped(container):
    X = np.array([[1, 0], [0, 1], [1, -0.0], [0, 0], [0, 1], [1, 1e-300]])
    first, group = group_rows(fingerprints(prepare(container(X), "euclidean"), SERIAL))
    assert_array_equal(first, [0, 1, 3, 5])
    assert_array_equal(group, [0, 1, 0, 2, 1, 3])
