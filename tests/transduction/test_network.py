import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import Ridge

from skmbo._constants import FITTED
from skmbo._runtime.threads import SERIAL
from skmbo._transduction import walked_means
from skmbo._transduction.feature_scores import Features
from skmbo._learners.task import Seeds
from skmbo._transduction.stacking import most_likely_weights
from skmbo._transduction.walked_means import Walk, ridge_weights
from skmbo.graph._index.rows import MemoryRows
from tests.data import network
from tests.transduction.cases import communities


def test_a_walk_averages_the_powers_of_the_transition_matrix():
    edges = np.pad(communities((10, 15))[0], (0, 1))  # the last vertex has no edge
    steps = edges + np.diag(np.arange(26) == 25)
    steps /= steps.sum(axis=1, keepdims=True)
    expected = np.mean([np.linalg.matrix_power(steps, power) for power in range(4)], axis=0)
    walk = Walk.along(sp.csr_array(edges), n_steps=3)
    assert_allclose(walk.average(np.eye(26)), expected)
    assert_allclose(walk.spread(np.eye(26)), expected.T)


def test_the_means_point_as_ridge_regression_on_averaged_features_does(monkeypatch):
    monkeypatch.setattr(walked_means, "_RIDGE_STEPS", 100)
    X, y, _, edges = network(per_class=8, n_nodes=150)
    seeds, walk = (
        Seeds(np.flatnonzero(y >= 0), np.eye(3)[y[y >= 0]], np.zeros(24, bool)),
        Walk.along(edges, 2),
    )
    features = Features.place(MemoryRows.split(X, SERIAL), np.ones(150), seeds, SERIAL, FITTED)
    averaged = walk.average(features.rows.gather())[y >= 0]
    weights = ridge_weights(features, seeds, walk, FITTED)
    ridge = Ridge(FITTED.network_penalty * features.radius**2).fit(averaged, seeds.counts)
    found = weights.T @ averaged - averaged.mean(axis=0)
    assert_allclose(weights.sum(axis=0), 1)
    assert_allclose(found / norm(found), ridge.coef_ / norm(ridge.coef_), atol=1e-4)


def test_many_labels_give_the_true_weights_and_none_the_prior():
    scores, prior = np.random.default_rng(0).standard_normal((20_000, 4, 3)), np.log([1, 2, 3])
    weights = np.array([2, 0.2, 0.7])
    found = most_likely_weights(scores, softmax(scores @ weights, axis=1), prior)
    assert_allclose(np.exp(found), weights, atol=0.005)
    assert_allclose(most_likely_weights(scores[:0], scores[:0, :, 0], prior), prior)
