import numpy as np
from numpy.testing import assert_array_equal

from skmbo._feature_models.landmarks import MAX_LANDMARKS, choose_landmarks
from skmbo._runtime.threads import SERIAL
from skmbo.graph._index.rows import MemoryRows

X = np.random.default_rng(0).standard_normal((3000, 4))
CLASSES = np.repeat([0, 1, 2], [2000, 990, 10])


def chosen(rows, classes=CLASSES):
    return choose_landmarks(MemoryRows.split(rows, SERIAL), classes)


def test_the_classes_take_turns_and_each_is_sampled_evenly():
    landmarks = chosen(X)
    assert np.bincount(CLASSES[landmarks]).tolist() == [251, 251, 10]
    assert np.abs(X[landmarks].mean(axis=0)).max() < 0.15
    assert np.abs(X[landmarks].std(axis=0) - 1).max() < 0.1


def test_order_scale_and_offset_do_not_matter():
    order = np.random.default_rng(1).permutation(len(X))
    assert_array_equal(np.sort(order[chosen(7 * X[order] - 100, CLASSES[order])]), chosen(X))


def test_one_more_label_changes_few_landmarks():
    assert len(np.intersect1d(chosen(X), chosen(X[:-1], CLASSES[:-1]))) > 0.9 * MAX_LANDMARKS
