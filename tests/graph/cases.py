"""Rows to search, and their neighbours by SciPy."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from skmbo._backends.base import SERIAL
from skmbo._input.tables import read_features
from skmbo.graph._points import merge_copies, read_points

SCIPY_NAMES = {"l1": "cityblock", "manhattan": "cityblock", "l2": "euclidean"}


def sample(n_rows=300, n_features=20, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_features)) * (rng.random((n_rows, n_features)) < 0.6)
    X[:, 0] += rng.random(n_rows)
    return X


def all_distances(X, metric="euclidean"):
    X = X != 0 if metric in ("dice", "jaccard") else X
    distances = cdist(X, X, SCIPY_NAMES.get(metric, metric))
    np.fill_diagonal(distances, np.inf)
    return distances


def assert_nearest(found, distances):
    expected = np.sort(distances, axis=1)[:, : found.indices.shape[1]]
    assert_allclose(found.distances, expected, rtol=1e-6, atol=1e-12)
    assert_allclose(
        np.take_along_axis(distances, found.indices, 1), expected, rtol=1e-6, atol=1e-12
    )


def recall(found, distances):
    """Check that the lists are sound, and return the share of the nearest that they hold."""
    assert (np.diff(np.sort(found.indices), prepend=-1) > 0).all()
    assert (np.diff(found.distances) >= 0).all()
    listed = np.take_along_axis(distances, found.indices, 1)
    assert_allclose(found.distances, listed, rtol=1e-6, atol=1e-12)
    last = found.indices.shape[1] - 1
    return np.mean(listed <= np.partition(distances, last)[:, [last]] * (1 + 1e-6))


def points_of(X, metric="euclidean", algorithm="approximate", n_neighbors=15, backend=SERIAL):
    """Return the points and their index, as a fitted model keeps them."""
    points, _ = merge_copies(*read_points(read_features(X), metric, backend), metric)
    points = points.searched(n_neighbors, algorithm, 0, backend)
    return replace(points, index=points.index.for_queries(n_neighbors, 0, backend))
