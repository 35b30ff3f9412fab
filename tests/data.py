"""Small problems that the tests share."""

from functools import cache

import numpy as np
from sklearn.datasets import load_digits, make_blobs

from skmbo import AllenCahnClassifier, MassConservingMBOClassifier, MultiClassObstacleClassifier

CLASSIFIERS = [MassConservingMBOClassifier, AllenCahnClassifier, MultiClassObstacleClassifier]


def hide(truth, per_class, seed=0):
    rng = np.random.default_rng(seed)
    y = np.full(len(truth), -1)
    for k in np.unique(truth):
        y[rng.choice(np.flatnonzero(truth == k), per_class, replace=False)] = k
    return y


def blobs(sizes=(40, 40, 40), spread=0.8, per_class=3, n_features=12):
    """Return X, y and the truth for blobs whose centres are 7 apart."""
    centres = 5 * np.eye(len(sizes), n_features)
    X, truth = make_blobs(list(sizes), centers=centres, cluster_std=spread, random_state=0)
    return X, hide(truth, per_class), truth


@cache
def _digits():
    return load_digits(return_X_y=True)


def digits(n_rows=500, per_class=3):
    X, truth = (values[:n_rows].copy() for values in _digits())
    return X, hide(truth, per_class), truth


def accuracy(model, truth):
    return np.mean(model.transduction_ == truth)


def assert_unchanged(model, attributes):
    assert {name: id(value) for name, value in vars(model).items()} == {
        name: id(value) for name, value in attributes.items()
    }
