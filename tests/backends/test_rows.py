"""Passes over the rows give the same in memory, on Dask and on a device."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skmbo._backends import base, open_backend
from skmbo._backends.arrays import dense, like, to_numpy
from skmbo._input.tables import read_features
from tests.chunks import chunked
from tests.devices import DEVICES, limit_memory

X = np.random.default_rng(0).standard_normal((2000, 5))
WEIGHTS = np.random.default_rng(1).random(len(X))
CONTAINERS = {"dense": np.asarray, "sparse": sp.csr_array, "Dask": lambda rows: chunked(rows, 90)}


@pytest.fixture(params=[*CONTAINERS, *DEVICES])
def rows(request, monkeypatch):
    monkeypatch.setattr(base, "_MAX_BLOCK_ROWS", 90)
    device = None if request.param in CONTAINERS else request.param
    if device:
        limit_memory(monkeypatch, 2**22)
    with open_backend(2, device) as backend:
        yield read_features(CONTAINERS.get(request.param, np.asarray)(X)).for_passes(backend)


def weighted_sum(block, weights):
    return to_numpy(like(block, weights) @ block)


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


def test_nothing_outside_the_backends_asks_which_one_it_has():
    package = Path(base.__file__).parents[1]
    others = [path for path in package.rglob("*.py") if path.parent.name != "_backends"]
    assert len(others) > 50
    asking = re.compile(r"is_tensor|is_dask|sys\.modules.*(torch|dask)|\.compute\(\)[^,.]")
    assert [path.name for path in others if asking.search(path.read_text("utf-8"))] == []
