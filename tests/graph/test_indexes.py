"""What every neighbour index must do. The references are by SciPy's `cdist`."""

import pickle
import weakref
from functools import partial, reduce
from itertools import permutations, product
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL
from skmbo._input.tables import read_features
from skmbo.graph._build import nearest_neighbors
from skmbo.graph._index import INDEXES
from skmbo.graph._neighbors import Neighbors, merge, stack_lists
from skmbo.graph._points import merge_copies, read_points
from tests.chunks import chunked
from tests.devices import DEVICES, backend_on
from tests.graph.cases import all_distances, points_of, recall

RNG = np.random.default_rng(0)
X, QUERIES = np.split(RNG.normal(size=(430, 4)) @ RNG.normal(size=(4, 12)), [400])
N_NEIGHBORS = 7


def _cases():
    """Pair each index with an algorithm and a container that lead to it."""
    seen = set()
    for algorithm, container in product(INDEXES, [np.asarray, partial(chunked, chunks=90)]):
        rows = read_features(container(X))
        for Index in [each for each in INDEXES[algorithm] if each(rows, "l2").is_suited][:1]:
            if Index not in seen:
                seen.add(Index)
                marks = [pytest.mark.xdist_group("pynndescent")] * (algorithm == "pynndescent")
                yield pytest.param((algorithm, container, None), id=Index.__name__, marks=marks)
    yield pytest.param(("exact", sp.csr_array, None), id="sparse")
    for device in DEVICES:
        yield pytest.param(("exact", np.asarray, *device.values), id="device", marks=device.marks)


@pytest.fixture(params=list(_cases()))
def case(request):
    algorithm, container, device = request.param
    backend = backend_on(device)
    return SimpleNamespace(
        params={"neighbors_algorithm": algorithm, "n_neighbors": N_NEIGHBORS, "device": device},
        container=container,
        least_recall=1 if algorithm == "exact" else 0.95,
        points=lambda rows, metric="euclidean": points_of(
            container(rows), metric, algorithm, N_NEIGHBORS, backend
        ),
        query=lambda points, rows: points.query(
            points.prepare(read_features(rows), backend), N_NEIGHBORS, backend
        ).collect(),
    )


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_it_finds_the_nearest_points_of_its_own_and_of_queries(case, metric):
    points = case.points(X, metric)
    (found,) = case.query(points, QUERIES)
    assert found.indices.shape[1] == points.lists.indices.shape[1] == N_NEIGHBORS
    assert recall(found, cdist(QUERIES, X, metric)) >= case.least_recall
    listed = np.take_along_axis(distances := all_distances(X, metric), points.lists.indices, 1)
    assert_allclose(points.lists.distances, listed, rtol=1e-3)
    assert np.mean(listed <= np.sort(distances)[:, [N_NEIGHBORS - 1]]) >= case.least_recall


def test_it_finds_them_far_from_the_origin(case):
    (found,) = case.query(points := case.points(X + 1e9), QUERIES + 1e9)
    assert recall(found, cdist(QUERIES, X)) >= case.least_recall
    assert recall(points.lists, all_distances(X, "euclidean")) >= case.least_recall


def test_queries_are_answered_alike_in_a_batch_in_pairs_sparse_and_on_dask(case):
    points = case.points(X)
    (batch,) = case.query(points, QUERIES)
    assert_array_equal(case.query(points, sp.csr_array(QUERIES))[0].indices, batch.indices)
    pairs = [found for rows in np.split(QUERIES[:6], 3) for found in case.query(points, rows)]
    assert_array_equal(stack_lists(pairs).indices, batch.indices[:6])
    assert_array_equal(stack_lists(case.query(points, chunked(QUERIES, 8))).indices, batch.indices)


def test_a_model_predicts_its_own_rows_and_the_same_after_saving(case):
    y = np.where(np.arange(len(X)) < 40, X[:, 0] > 0, -1)
    model = MBO(**case.params).fit(case.container(X), y)
    assert_array_equal(model.predict(X), model.transduction_)
    saved = pickle.dumps(model)
    assert saved.count(b"skmbo") == 1
    assert b"dask" not in saved
    assert_array_equal(pickle.loads(saved).predict_proba(QUERIES), model.predict_proba(QUERIES))
    assert np.mean(model.add_rows(QUERIES).transduction_[-30:] == (QUERIES[:, 0] > 0)) > 0.8


def test_a_model_lets_go_of_the_users_matrix(case):
    given = case.container(X.copy())
    reference, model = weakref.ref(given), MBO(**case.params).fit(given, X[:, 0] > 0)
    del given
    assert reference() is None
    assert model.n_features_in_ == 12


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_zero_row_among_unit_rows_is_near_nothing_but_its_like(case, metric):
    rows = normalize(np.random.default_rng(0).normal(size=(60, 50)))
    rows[7] = 0
    points = case.points(rows, metric)
    own, (found,) = points.lists.indices, case.query(points, rows[[7, 20]])
    assert 7 not in own
    assert_array_equal(own < 0, np.tile(np.arange(60)[:, None] == 7, N_NEIGHBORS))
    assert found.indices[0].tolist() == [7] + [-1] * (N_NEIGHBORS - 1)
    assert found.indices[1, 0] == 20
    assert 7 not in found.indices[1]


def test_some_points_are_searched_for_among_others(case):
    lost, reached = np.flatnonzero(X[:, 0] >= 1), np.flatnonzero(X[:, 0] < 1)
    found = case.points(X).nearest(lost, reached, N_NEIGHBORS, SERIAL)
    assert recall(found, cdist(X[lost], X) + np.where(X[:, 0] < 1, 0, np.inf)) == 1


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_identical_rows_share_a_vertex(container):
    rows = read_features(container([[1, 0], [0, 1], [1, -0.0], [0, 0], [0, 1], [1, 1e-300]]))
    points, vertices = merge_copies(*read_points(rows, "euclidean", SERIAL), "euclidean")
    assert vertices.tolist() == [0, 1, 0, 2, 1, 3]
    assert points.rows.shape == (4, 2)


def test_merging_lists_keeps_the_nearest_in_any_order():
    parts = [
        Neighbors(np.array([[5, 7, -1]]), np.array([[1, 2, np.inf]])),
        Neighbors(np.array([[5, 3, 9]]), np.array([[1.5, 2, 2]])),
        Neighbors(np.array([[8, 4, 3]]), np.array([[0.5, 2, 2]])),
    ]
    for ordered in permutations(parts):
        merged = reduce(merge, ordered)
        assert (merged.indices.tolist(), merged.distances.tolist()) == ([[8, 5, 3]], [[0.5, 1, 2]])


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "braycurtis", "hamming"])
def test_a_zero_row_is_blank_only_if_the_metric_puts_it_equally_far_from_all(metric, norm):
    rng = np.random.default_rng(0)
    X = rng.random((30, 8)) * (rng.random((30, 8)) < 0.7)
    X = np.r_[X / np.linalg.norm(X, norm, axis=1, keepdims=True), np.zeros((1, 8))]
    distances = cdist(X[-1:], X[:-1], metric.replace("manhattan", "cityblock"))[0]
    found = nearest_neighbors(X, 1, metric=metric).distances[-1, 0]
    assert found == (np.inf if np.ptp(distances) < 1e-9 else pytest.approx(distances.min()))
