import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skmbo._runtime.tensors import like
from skmbo._runtime.threads import thread_pool
from skmbo.graph._index import rows as rows_module
from tests.devices import DEVICES, limit_memory
from tests.graph.index.back_ends import BACK_ENDS

X = np.random.default_rng(0).standard_normal((2000, 5))
WEIGHTS = np.random.default_rng(1).random(len(X))


def dense(rows):
    return rows.toarray() if sp.issparse(rows) else rows


@pytest.fixture(params=["exact", "sparse", "chunked", *DEVICES])
def rows(request, monkeypatch):
    monkeypatch.setattr(rows_module, "_MAX_BLOCK_ROWS", 90)
    back_end = BACK_ENDS[request.param]
    if back_end.device:
        limit_memory(monkeypatch, 2**22)
    with thread_pool(2, back_end.pool.device) as pool:
        yield back_end.open(X).features(pool)


def weighted_sum(block, weights):
    return like(block, weights) @ block


def test_each_block_meets_its_own_part_of_the_values(rows):
    assert len(rows.blocks) > 7
    assert_array_equal(dense(rows.gather()), X)
    assert_allclose(rows.sum(weighted_sum, WEIGHTS), WEIGHTS @ X)
    scaled = rows.map(lambda block, weights: dense(block) * like(block, weights)[:, None], WEIGHTS)
    assert_array_equal(scaled.gather(), X * WEIGHTS[:, None])


def test_a_selection_can_be_selected_from_and_summed(rows):
    numbers = np.r_[3, 4, 500:700, 1999]
    selected = rows.select(numbers)
    assert_array_equal(dense(selected.select(np.array([1, 202])).gather()), X[[4, 1999]])
    total = selected.sum(weighted_sum, WEIGHTS[numbers])
    assert_allclose(total, WEIGHTS[numbers] @ X[numbers])
