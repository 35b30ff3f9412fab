"""What every neighbour index must do. The references are by SciPy's `cdist`."""

import pickle
import weakref

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skmbo._runtime.dask_plan import DaskPlan
from skmbo.graph._index.choice import load_index, open_index
from skmbo.graph._neighbors import Neighbors, to_matrix
from tests.chunks import chunked
from tests.graph.cases import recall
from tests.graph.index.back_ends import N_NEIGHBORS, fitted, nearest_weights

RNG = np.random.default_rng(0)
X, QUERIES = np.split(RNG.normal(size=(430, 4)) @ RNG.normal(size=(4, 12)), [400])
VALUES = RNG.dirichlet(np.ones(3), len(X))


class Averaging:
    """A rule that averages under the weights of `nearest_weights`, and adds each row's length."""

    reads_points = True

    def score(self, points):
        return (points * points).sum(axis=1)[:, None] ** 0.5

    def combine(self, found, tables, scores):
        if isinstance(found, Neighbors):
            squares = (found.distances / found.distances[:, -1:]) ** 2
            is_known = squares[:, :1] < 1e-12
            found = to_matrix(found, np.where(is_known, squares < 1e-12, np.exp(-4 * squares)), 400)
        averages = found @ tables[0] / found.sum(axis=1)[:, None]
        return averages if scores is None else np.c_[averages, scores.round(9)]


def reference_average(rows, training, values):
    edges = nearest_weights(rows, training)
    return edges @ values / edges.sum(axis=1)[:, None]


def answer(index, back_end, rows):
    return index.answer(back_end.encode(rows, X), (VALUES,), Averaging(), back_end.pool)


def average(index, back_end, rows):
    return answer(index, back_end, rows)[:, :3]


@pytest.fixture
def index(back_end):
    return fitted(back_end.open(X), back_end.pool)


def test_the_settings_and_the_container_choose_the_class(back_end):
    assert type(back_end.open(X)).__name__ == back_end.class_name


def test_edges_join_each_row_to_its_nearest(back_end):
    index = back_end.open(X)
    edges = index.weigh(index.neighbors(back_end.pool), back_end.pool).toarray()
    near = nearest_weights(X, X).toarray() > 0
    assert_array_equal(edges, edges.T)
    assert_allclose(edges.sum(axis=1).mean(), 1)
    assert np.mean(edges[near] > 0) >= back_end.recall
    assert np.mean((near | near.T)[edges > 0]) >= back_end.recall


def test_new_rows_get_the_average_of_their_neighbours(index, back_end):
    expected = reference_average(QUERIES, X, VALUES)
    is_close = np.isclose(average(index, back_end, QUERIES), expected, rtol=1e-5, atol=0).all(
        axis=1
    )
    assert is_close.mean() >= back_end.query_recall**N_NEIGHBORS


def test_training_rows_get_their_own_values(index, back_end):
    assert_allclose(average(index, back_end, X[::7]), VALUES[::7], rtol=1e-12)


def test_a_row_is_answered_alike_alone_and_in_a_batch(index, back_end):
    alone = [average(index, back_end, row[None])[0] for row in QUERIES[:6]]
    assert_array_equal(alone, average(index, back_end, QUERIES)[:6])


def test_plain_arrays_give_an_index_with_the_same_answers(index, back_end):
    saved = pickle.dumps(index.to_arrays())
    assert b"skmbo" not in saved
    assert b"dask" not in saved
    rows = np.r_[QUERIES, X[:9]]
    loaded = load_index(pickle.loads(saved))
    assert_array_equal(average(loaded, back_end, rows), average(index, back_end, rows))


def test_the_index_lets_go_of_the_users_matrix(back_end):
    given = back_end.container(back_end.encode(X, X).copy())
    reference, settings = weakref.ref(given), back_end.open(X).settings
    index = fitted(open_index(given, settings, 0, back_end.pool))
    del given
    assert reference() is None
    assert len(index.vertex_of_row) == len(X)


def test_chunked_queries_are_answered_as_those_in_memory_or_refused(index, back_end):
    plan = DaskPlan()
    if not back_end.takes_features:
        with pytest.raises(ValueError, match="must be in memory"):
            index.plan_answer(plan, chunked(cdist(QUERIES, X), 8), (VALUES,), Averaging())
        return
    blocks = dask.compute(
        *plan.finish(index.plan_answer(plan, chunked(QUERIES, 8), (VALUES,), Averaging()))
    )
    assert_array_equal(np.concatenate(blocks), answer(index, back_end, QUERIES))


def test_a_rule_scores_the_rows_themselves(feature_back_end):
    index = fitted(feature_back_end.open(X), feature_back_end.pool)
    found = answer(index, feature_back_end, QUERIES)[:, 3]
    assert_allclose(found, np.linalg.norm(QUERIES, axis=1))


def test_unreached_rows_are_bridged_by_their_features_if_they_have_any(index, back_end):
    reached = X[:, 0] < 1
    distances = cdist(X, X) + np.where(reached, 0, np.inf)
    radii = np.sort(distances, axis=1)[:, [N_NEIGHBORS - 1]]
    expected = np.maximum(1 - (distances / radii) ** 2, 0)
    expected *= (~reached & back_end.takes_features)[:, None] / expected.sum(axis=1, keepdims=True)
    assert_allclose(index.bridges(reached, back_end.pool).toarray(), expected, atol=1e-3)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_queries_find_the_nearest_rows(feature_back_end, metric):
    found = fitted(feature_back_end.open(X, metric=metric)).query(QUERIES, feature_back_end.pool)
    assert found.indices.shape[1] == N_NEIGHBORS
    assert recall(found, cdist(QUERIES, X, metric)) >= feature_back_end.query_recall


def test_identical_rows_share_a_vertex(feature_back_end):
    rows = np.r_[np.arange(len(X)), 5, 5, 300]
    index = feature_back_end.open(X[rows])
    assert_array_equal(index.vertex_of_row, rows)
    assert len(index.neighbors(feature_back_end.pool).indices) == len(X)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_zero_row_among_unit_rows_is_near_nothing_but_its_like(feature_back_end, metric):
    rows = np.random.default_rng(0).normal(size=(60, 50))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[7] = 0
    index = feature_back_end.open(rows, metric=metric)
    own = index.neighbors(feature_back_end.pool).indices
    assert 7 not in own
    assert_array_equal(own < 0, np.tile(np.arange(60)[:, None] == 7, N_NEIGHBORS))
    found = fitted(index).query(rows[[7, 20]], feature_back_end.pool).indices
    assert found[0].tolist() == [7] + [-1] * (N_NEIGHBORS - 1)
    assert found[1, 0] == 20
    assert 7 not in found[1]
    bridges = index.bridges(np.arange(60) > 9, feature_back_end.pool)
    assert np.flatnonzero(bridges.sum(axis=1)).tolist() == [0, 1, 2, 3, 4, 5, 6, 8, 9]
