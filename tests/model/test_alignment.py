"""The effects that are estimated are those that the batches were given."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skmbo._backends.base import Rows
from skmbo._learners.task import Seeds
from skmbo._model.alignment import Effects
from skmbo._model.origins import likeness
from tests.data import batches

MIXES = (200, 200, 200), (400, 150, 50)


def estimate(X, y, batch):
    seeds = Seeds(np.flatnonzero(y >= 0), np.eye(3)[y[y >= 0]])
    members = sp.csr_array(np.eye(2)[batch])
    effects = Effects.estimate(X - X.mean(axis=0), np.ones(len(X)), members, seeds)
    return effects, effects.remove(X - X.mean(axis=0), members)


@pytest.mark.parametrize("gain", [1, 0.6, 1.5])
def test_each_class_lies_in_one_place_afterwards(gain):
    X, y, truth, batch = batches(gain=gain, mixes=MIXES)
    effects, aligned = estimate(X, y, batch)
    assert effects.gains[1] / effects.gains[0] == pytest.approx(gain, rel=0.1)
    means = [[aligned[(truth == k) & (batch == b)].mean(axis=0) for k in range(3)] for b in (0, 1)]
    assert_allclose(*means, atol=0.5)


def test_another_class_mix_is_no_effect():
    X, y, _, batch = batches(offset=0, mixes=MIXES)
    assert np.linalg.norm(X[batch == 0].mean(axis=0) - X[batch == 1].mean(axis=0)) > 2
    assert_allclose(estimate(X, y, batch)[1], X - X.mean(axis=0), atol=0.1)


def test_a_batch_varies_like_the_classes_and_a_new_class_does_not():
    X, _, truth, batch = batches(mixes=((100, 100, 100), (100, 100, 100)))
    assert likeness(Rows.of(X), np.where(batch, 3, truth), 3) == pytest.approx(1, abs=0.15)
    assert likeness(Rows.of(X[:300]), truth[:300], 2) < 0.4
