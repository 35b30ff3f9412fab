"""A learner, or an index, takes one file and one line. These are what a contributor would write."""

import pickle
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import BallTree

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.arrays import dense, like
from skmbo._learners import LEARNERS, Learner
from skmbo._learners.features import RowModel
from skmbo._learners.task import Scores
from skmbo._model.stacking import fitted_coefficients
from skmbo.graph._index import INDEXES
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._neighbors import Neighbors, from_base, without_self
from tests.chunks import chunked
from tests.data import accuracy, digits, table


@dataclass(frozen=True)
class Linear(RowModel):
    kind = "example"
    slopes: np.ndarray

    def scores(self, rows):
        return rows @ like(rows, self.slopes)


def learn_linear(task, start):
    features = task.features
    rows, targets = dense(features.labeled), task.seeds.state[features.sampled]
    solver = np.linalg.solve(rows.T @ rows + np.eye(rows.shape[1]), rows.T)
    model, leverages = Linear(solver @ targets), np.einsum("ij,ji->i", rows, solver)[:, None]
    values = features.rows.map(model.scores).gather()
    left_out = values[task.seeds.vertices]
    left_out[features.sampled] = targets - (targets - model.scores(rows)) / (1 - leverages)
    return Scores(values, left_out, model)


@dataclass(frozen=True)
class BallTreeIndex(NeighborIndex):
    leaf_size: Any = None
    kind = "example"

    def build(self, n_neighbors, random_seed, backend):
        index = replace(self, leaf_size=1 + len(self.points) // 20)
        found = index.query(self.points, backend, n_neighbors + 1)
        return replace(index, lists=without_self(found))

    def query(self, queries, backend, n_neighbors):
        tree = BallTree(self.points, self.leaf_size)
        distances, indices = tree.query(dense(queries), n_neighbors)
        return Neighbors(indices, from_base(distances, self.metric))


@pytest.fixture
def with_linear_learner(monkeypatch):
    monkeypatch.setitem(LEARNERS, "linear", Learner(learn_linear, uses_features=True))
    fitted_coefficients.cache_clear()
    yield
    fitted_coefficients.cache_clear()


def test_a_new_learner_counts_at_once_and_is_saved(request):
    X, y, truth = table()
    before = MBO().fit(X, y)
    request.getfixturevalue("with_linear_learner")
    model = MBO().fit(X, y)
    assert np.abs(model.label_distributions_ - before.label_distributions_).max() > 0.01
    assert accuracy(model, truth) > 0.9
    expected = model.predict_proba(X + 0.3)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X + 0.3), expected)
    assert_allclose(MBO().fit(chunked(X, 300), y).predict_proba(X + 0.3), expected, atol=1e-5)


def test_a_new_index_serves_fits_queries_added_rows_caches_and_saving(monkeypatch, tmp_path):
    monkeypatch.setitem(INDEXES, "ball_tree", [BallTreeIndex])
    X, y, _ = digits()
    X += np.random.default_rng(0).random(X.shape)  # so that no distances tie
    models = MBO(neighbors_algorithm="ball_tree", memory=tmp_path), MBO()
    found, expected = (each.fit(X[:450], y[:450]).add_rows(X[450:], y[450:]) for each in models)
    assert_allclose(found.label_distributions_, expected.label_distributions_, atol=1e-4)
    loaded = pickle.loads(pickle.dumps(found))
    assert_array_equal(loaded.predict(chunked(X + 1, 200)).compute(), expected.predict(X + 1))
    for rows, metric in (chunked(X, 200), "l2"), (sp.csr_array(X), "l2"), (X, "manhattan"):
        with pytest.raises(ValueError, match="'ball_tree' cannot search"):
            found.set_params(metric=metric).fit(rows, y)


def test_a_model_that_could_not_be_told_from_another_when_loaded_is_refused():
    with pytest.raises(TypeError, match="needs a `kind` of its own"):
        type("Copy", (Linear,), {})
