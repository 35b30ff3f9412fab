import weakref

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends import dask_rows, dask_tasks
from skmbo.graph import knn_graph, nearest_neighbors
from skmbo.graph._index import blocks
from skmbo.graph._index.exact import MAX_TREE_FEATURES
from tests.chunks import X, chunked
from tests.data import digits

ROWS, FEW_LABELS, CLASSES = digits(1797)


def search_cells(rows, chunks=200, n_neighbors=15, **options):
    return nearest_neighbors(
        chunked(rows, chunks), n_neighbors, neighbors_algorithm="approximate", **options
    )


def recall(found, rows, metric="euclidean"):
    """Check that the lists are well formed, and return their share of true neighbours."""
    distances = cdist(rows, rows, metric)
    np.fill_diagonal(distances, np.inf)
    listed = np.take_along_axis(distances, found.indices, axis=1)
    assert_allclose(found.distances, listed, rtol=1e-5, atol=1e-7)
    assert (np.diff(np.sort(found.indices), axis=1) > 0).all()
    return np.mean(listed <= np.sort(distances)[:, [listed.shape[1] - 1]] * (1 + 1e-6))


@pytest.fixture
def cell_sizes(monkeypatch):
    sizes, search = [], blocks._search_cell
    monkeypatch.setattr(blocks, "_search_cell", lambda *a: sizes.append(len(a[3])) or search(*a))
    return sizes


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_exact_search_gives_the_in_memory_graph(metric):
    rows = X.copy()
    rows[[5, 251]] = 0
    assert (knn_graph(chunked(rows), metric=metric) != knn_graph(rows, metric=metric)).nnz == 0


@pytest.mark.parametrize("n_features", [5, 9])
def test_exact_search_among_many_ties(n_features):
    rows = np.random.default_rng(0).integers(3, size=(600, n_features))
    found, expected = nearest_neighbors(chunked(rows)), nearest_neighbors(rows)
    assert recall(found, rows) == 1
    assert_array_equal(found.distances, expected.distances)
    if n_features > MAX_TREE_FEATURES:  # a tree sees only some of the rows that tie for last place
        assert_array_equal(found.indices, expected.indices)


@pytest.mark.parametrize("order", ["shuffled", "by class"])
@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_cells_find_the_neighbours_without_seeing_all_rows(order, metric, cell_sizes):
    rows = ROWS[np.argsort(CLASSES)] if order == "by class" else ROWS
    assert recall(search_cells(rows, metric=metric), rows, metric) > 0.95
    assert max(cell_sizes) < len(rows) / 2


HARD_ROWS = {
    "heavy tails": lambda rows, rng: rows * rng.pareto(1, (len(rows), 1)),
    "far outlier": lambda rows, rng: np.r_[rows[1:], 1e30 * rows[:1]],
    "large offset": lambda rows, rng: rows + 1e9,
    "tiny scale": lambda rows, rng: rows * 1e-30,
    "half the same": lambda rows, rng: np.where(rng.random((len(rows), 1)) < 0.5, 0, rows),
    "all the same": lambda rows, rng: np.ones_like(rows),
}


@pytest.mark.parametrize("kind", HARD_ROWS)
def test_cells_stay_small_on_hard_rows(kind, cell_sizes):
    rng = np.random.default_rng(0)
    rows = HARD_ROWS[kind](rng.normal(size=(1600, 4)), rng)
    assert recall(search_cells(rows), rows) > 0.95
    assert max(cell_sizes) < len(rows) / 2  # identical rows crowd a cell, which is cut into blocks


@pytest.mark.parametrize("chunks", [1797, 7, (0, 900, 1, 0, 896)])
def test_the_lists_do_not_depend_on_the_chunks(chunks):
    assert_array_equal(search_cells(ROWS, chunks).indices, search_cells(ROWS).indices)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        pytest.param(dask_rows, "_WAVE_OF_MEMORY", 3e-5, id="in waves"),
        pytest.param(dask_tasks, "_MAX_BRANCHES", 3, id="in several rounds"),
        pytest.param(blocks, "_MAX_BLOCK", 0.5, id="by pairs of blocks"),
    ],
)
def test_the_lists_do_not_depend_on_how_the_work_is_cut(module, name, value, monkeypatch):
    expected = search_cells(ROWS)
    monkeypatch.setattr(module, name, value)
    found = search_cells(ROWS)
    assert_array_equal(found.indices, expected.indices)
    assert_array_equal(found.distances, expected.distances)


def test_poor_recall_is_reported(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_OVERLAP", 2)
    noise = np.random.default_rng(0).normal(size=(2000, 300))
    with pytest.warns(UserWarning, match="will find only about"):
        search_cells(noise, n_neighbors=5, metric="cosine")


@pytest.mark.parametrize("step", ["fit", "predict"])
def test_a_local_scheduler_holds_few_chunks_at_a_time(step, monkeypatch):
    held, counts = weakref.WeakValueDictionary(), []

    def read(position):
        held[position] = rows = ROWS[224 * position : 224 * (position + 1)].copy()
        counts.append(len(held))
        return rows

    source = da.concatenate(
        [da.from_delayed(dask.delayed(read)(position), (224, 64), float) for position in range(8)]
    )
    monkeypatch.setattr(dask_rows, "_SMALL_WAVE", 0)
    with dask.config.set(scheduler="synchronous"):
        model = MBO(neighbors_algorithm="approximate").fit(source, FEW_LABELS[:1792])
        if step == "predict":
            counts.clear()
            model.predict(chunked(X[:30], 10)).compute()
    assert max(counts) <= 3
