"""The cells are made small here, so that a few rows fill many."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import blocks, ivf, load_index
from skmbo.graph._index.ivf import IVFIndex
from skmbo.graph._neighbors import take
from tests.chunks import chunked
from tests.data import digits
from tests.graph.cases import all_distances, points_of, recall

RNG = np.random.default_rng(0)
X, QUERIES = np.split(RNG.normal(size=(1600, 7)) @ RNG.normal(size=(7, 20)), [1500])


@pytest.fixture(autouse=True)
def small_cells(monkeypatch):
    monkeypatch.setattr(ivf, "_ROWS_PER_CELL", 25)
    monkeypatch.setattr(blocks, "_MAX_SHARE_PROBED", 0.5)


def approximate(rows, **options):
    return nearest_neighbors(rows, neighbors_algorithm="approximate", **options)


def index_of(rows, metric="euclidean"):
    return points_of(rows, metric).index


def extended(index, rows, backend=SERIAL):
    return IVFIndex(Rows.of(np.r_[index.points, rows]), "euclidean").extend(index, backend)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_part_of_the_cells_yields_nearly_all_neighbors(metric, dtype):
    rows = X.astype(dtype)
    index = index_of(rows, metric)
    assert index.n_probes < len(index.centroids) / 3
    if metric == "cosine":  # unit rows are rounded to their type
        rows = index.points.astype(float)
        assert recall(index.lists, all_distances(rows, "sqeuclidean") / 2) > 0.98
    else:
        assert recall(index.lists, all_distances(rows, metric)) > 0.98
        assert recall(index.query(QUERIES, SERIAL, 15), cdist(QUERIES, rows, metric)) > 0.98


def test_exploring_finds_what_the_cells_miss(monkeypatch):
    monkeypatch.setattr(IVFIndex, "_explore", lambda *_: None)
    assert 0.85 < recall(approximate(X), all_distances(X)) < 0.96


def test_the_lists_depend_on_the_seed_and_not_on_the_threads():
    found = approximate(X, n_jobs=1).indices
    assert_array_equal(approximate(X, n_jobs=3).indices, found)
    assert (approximate(X, n_jobs=1, random_state=1).indices != found).any()


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(1e-200, 0, "f8"), (1e200, 0, "f8"), (1, 1e8, "f8"), (1e-30, 0, "f4"), (1e30, 0, "f4")],
)
def test_scale_and_offset_cost_no_neighbors(scale, offset, dtype):
    rows = (X * scale + offset).astype(dtype)
    found = approximate(rows)
    found.distances[:] /= scale
    assert recall(found, all_distances(rows.astype(float) / scale)) > 0.98


def test_far_clusters_outliers_and_copies_keep_their_neighbors():
    rows = X.copy()
    rows[:300] += 1e7
    rows[300:303] -= 1e9  # too few for a list
    rows[400:500] = rows[400]
    rows[-1] = 1e30
    assert recall(approximate(rows), all_distances(rows)) > 0.98


@pytest.mark.parametrize("n_neighbors", [1, 4, 80])
def test_short_and_long_lists_are_found_as_well(n_neighbors):
    assert recall(approximate(X, n_neighbors=n_neighbors), all_distances(X)) > 0.98


@pytest.mark.parametrize("n_rows", [2, 3, 17, 60])
def test_few_rows_get_full_lists(n_rows):
    assert recall(approximate(X[:n_rows]), all_distances(X[:n_rows])) > 0.9


@pytest.mark.parametrize("container", [np.asarray, lambda rows: chunked(rows, 40)])
def test_a_query_is_answered_alike_alone_in_a_batch_and_after_saving(container):
    rows, queries = np.round(X / 2), np.round(QUERIES / 2)  # many distances tie
    index = index_of(container(rows))
    rows = index.points  # without the copies
    batch = index.query(queries, SERIAL, 15)
    assert 0.96 < recall(batch, cdist(queries, rows)) < 1
    loaded = load_index(rows=Rows.of(rows), metric="euclidean", **index.to_arrays())
    with Backend.open(3) as pool:
        others = [loaded.query(queries, pool, 15), index.query(sp.csr_array(queries), pool, 15)]
    for found in others:
        assert_array_equal(found.indices, batch.indices)
        assert_array_equal(found.distances, batch.distances)
    with ThreadPoolExecutor(3) as threads:
        alone = threads.map(lambda row: loaded.query(row[None], SERIAL, 15).indices[0], queries)
    assert_array_equal(list(alone), batch.indices)
    assert_array_equal(index.query(rows[::5], SERIAL, 15).distances[:, 0], 0)


def test_chunks_are_queried_exactly_where_cells_would_save_little(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_SHARE_PROBED", 0.05)
    index = index_of(chunked(X, 500))
    assert index.kind == "exact"
    assert recall(index.query(QUERIES, SERIAL, 15), cdist(QUERIES, X)) == 1


def test_a_far_query_is_answered_without_a_warning():
    found = index_of(X).query(np.r_[QUERIES[:1] * 1e25, QUERIES[:1] * 1e300], SERIAL, 15)
    assert (found.indices >= 0).all(axis=1).tolist() == [True, False]


def test_rows_that_are_added_in_steps_are_linked_as_well_as_in_a_fresh_search():
    index = first = index_of(X[:1100])
    with Backend.open(2) as pool:
        for rows in np.split(X[1100:], 8):
            index = extended(index, rows, pool)
    assert index.centroids is first.centroids
    assert recall(index.lists, all_distances(X)) > 0.98
    assert recall(index.query(QUERIES, SERIAL, 15), cdist(QUERIES, X)) > 0.98
    assert recall(first.lists, all_distances(X[:1100])) > 0.98


def test_a_batch_from_a_new_region_finds_the_neighbors_within_it():
    rows = X[np.argsort(X[:, 0])]
    lists = extended(index_of(rows[:1050]), rows[1050:]).lists
    assert recall(take(lists, slice(1050, None)), all_distances(rows)[1050:]) > 0.99


def test_crowded_cells_are_placed_anew():
    assert extended(index_of(X[:800]), X[800:]) is None


def test_the_classifier_answers_nearly_as_with_the_exact_search():
    rows, y, _ = digits(1797)
    exact, cells = (
        MBO(neighbors_algorithm=word).fit(rows[:1500], y[:1500])
        for word in ("exact", "approximate")
    )
    assert np.mean(cells.transduction_ == exact.transduction_) > 0.98
    assert np.mean(cells.predict(rows[1500:]) == exact.predict(rows[1500:])) > 0.98
    assert_allclose(
        cells.predict_proba(rows[:1500])[y[:1500] < 0], cells.label_distributions_[y[:1500] < 0]
    )
