"""Small problems that the tests share."""

from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import softmax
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


def assert_energy_falls(model, rounding=1e-8):
    """Require a step that lowers the energy, and none that raises it."""
    changes = np.diff(model.energy_)[np.diff(model.taus_) == 0]
    assert changes.min() < -rounding
    assert changes.max() <= rounding


def with_time(Classifier, time, **params):
    name = "tau" if Classifier is MassConservingMBOClassifier else "epsilon"
    return Classifier(**{name: time}, **params)


def assert_unchanged(model, attributes):
    assert {name: id(value) for name, value in vars(model).items()} == {
        name: id(value) for name, value in attributes.items()
    }


def table(n_rows=1200, n_columns=12, share=0.5, n_labels=100, seed=0):
    """Return X, y and the truth for one cloud, in which the first two columns decide the class."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_columns))
    risk = X[:, 0] + X[:, 1]
    truth = (risk > np.quantile(risk, 1 - share)).astype(int)
    return X, np.where(np.arange(n_rows) < n_labels, truth, -1), truth


def network(inside=0.45, apart=1.2, per_class=20, n_nodes=900, seed=0):
    """Return X, y, the truth and the edges of a block model with three classes.

    A share `inside` of the edges is drawn within a class, and the rest at random. Each class's
    features lie `apart` from the origin, in 30 dimensions of unit noise.
    """
    rng, truth = np.random.default_rng(seed), np.arange(n_nodes) % 3
    starts = np.arange(3 * n_nodes) % n_nodes
    ends = rng.integers(n_nodes, size=len(starts))
    ends = np.where(rng.random(len(ends)) < inside, ends - ends % 3 + starts % 3, ends)
    edges = sp.csr_array((np.ones(len(ends)), (starts, ends)), shape=(n_nodes, n_nodes))
    X = rng.standard_normal((n_nodes, 30)) + apart * np.eye(3, 30)[truth]
    return X, hide(truth, per_class, seed), truth, (edges + edges.T).sign()


def skewed(n_rows=1500, share=0.1, n_labels=120, noise=1.0, seed=0):
    """Return X, y and the truth for a table whose rare class overlaps the other."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 6))
    risk = X[:, 0] + X[:, 1] + noise * rng.standard_normal(n_rows)
    truth = (risk > np.quantile(risk, 1 - share)).astype(int)
    return X, np.where(np.arange(n_rows) < n_labels, truth, -1), truth


def orders(n_rows=300):
    """Return a raw frame, y and the truth. The weight, the items and the size tell the class."""
    rng, truth = np.random.default_rng(0), np.arange(n_rows) % 2
    rng.shuffle(truth)
    is_gap = rng.random((2, n_rows)) < 0.1
    minutes = pd.to_timedelta(rng.integers(10**6, size=n_rows), "min")
    columns = {
        "order": [f"A-{k:04}" for k in rng.permutation(n_rows)],
        "invoice": 5000 + np.cumsum(rng.integers(1, 4, n_rows)),
        "amount": rng.lognormal(7, 1, n_rows).round(2),
        "weight": np.where(is_gap[0], np.nan, rng.normal(2 + truth, 0.4).round(2)),
        "items": rng.poisson(3 + 4 * truth),
        "express": rng.random(n_rows) < 0.3,
        "region": np.where(is_gap[1], None, rng.choice(["north", "south", "far east"], n_rows)),
        "size": np.array(["1", "2", "XL", "XXL"])[truth + rng.integers(3, size=n_rows)],
        "placed": pd.Timestamp("2023-01-01") + minutes,
        "currency": "EUR",
        "year": 2024,
        "notes": np.nan,
    }
    return pd.DataFrame(columns), hide(truth, 15), truth


def outside_scores(truth, signal=1.5, seed=0):
    """Return the posterior of a model that sees each row's class through noise of its own."""
    noisy = np.random.default_rng(seed).normal(signal * np.eye(truth.max() + 1)[truth])
    return softmax(signal * noisy, axis=1)


def batches(offset=8.0, gain=1.0, mixes=((50, 50, 50), (50, 50, 50), (90, 40, 20)), spread=1.0):
    """Return X, y, the truth and the batches. The last batch has no label, and is moved.

    It lies where the first class looks like the second, and is also moved across the classes.
    """
    rng, centres = np.random.default_rng(0), 5 * np.eye(len(mixes[0]), 12)
    truth = np.concatenate([np.repeat(np.arange(len(mix)), mix) for mix in mixes])
    batch = np.repeat(np.arange(len(mixes)), np.sum(mixes, axis=1))
    X, is_new = rng.normal(centres[truth], spread), batch == batch.max()
    X[is_new] = gain * X[is_new] + offset * np.r_[-0.35, 0.35, 0, 0, np.full(8, 0.3)]
    return X, np.where(is_new | (np.arange(len(truth)) % 3 > 0), -1, truth), truth, batch
