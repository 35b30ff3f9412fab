import numpy as np
import pytest
import scipy.sparse as sp
from joblib import Memory
from numpy.testing import assert_array_equal

from skmbo._runtime.threads import SERIAL
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import exact
from skmbo.graph._index.choice import open_index
from skmbo.graph._index.chunked import points
from skmbo.graph._settings import GraphSettings
from tests.chunks import X, chunked
from tests.data import digits


def chosen(rows, algorithm, metric="euclidean"):
    settings = GraphSettings(n_neighbors=15, metric=metric, neighbors_algorithm=algorithm)
    return type(open_index(rows, settings, 0, SERIAL)).__name__


@pytest.mark.parametrize(
    ("word", "in_memory"), [("approximate", "CellIndex"), ("pynndescent", "DescentIndex")]
)
def test_both_words_ask_for_an_approximate_search(word, in_memory):
    assert (chosen(X, word), chosen(chunked(X), word)) == (in_memory, "ChunkedCellIndex")


def test_pynndescent_takes_what_cells_cannot():
    assert chosen(sp.csr_array(X), "approximate") == "DescentIndex"
    assert chosen(X, "approximate", "manhattan") == "DescentIndex"


@pytest.mark.parametrize(
    ("shape", "in_memory", "in_chunks"),
    [
        ((2000, 40), "ExactIndex", "ChunkedIndex"),
        ((100_000, 12), "CellIndex", "ChunkedCellIndex"),
        ((100_000, 3), "ExactIndex", "ChunkedCellIndex"),
    ],
)
def test_auto_goes_by_shape(shape, in_memory, in_chunks):
    rows = np.random.default_rng(0).random(shape)
    assert (chosen(rows, "auto"), chosen(chunked(rows, 50_000), "auto")) == (in_memory, in_chunks)


def test_auto_counts_identical_rows_once():
    assert chosen(np.tile(X[:, :20], (200, 1)), "auto") == "ExactIndex"


@pytest.mark.parametrize(("container", "module"), [(np.asarray, exact), (chunked, points)])
def test_a_bare_search_takes_no_fingerprints_and_keeps_copies(container, module, monkeypatch):
    monkeypatch.delattr(module, "fingerprints")
    found = nearest_neighbors(container(np.r_[X[:300], X[:300]]), 1)
    assert_array_equal(found.indices[:, 0], np.roll(np.arange(600), 300))


def test_the_cache_tells_searches_and_their_seeds_apart(tmp_path):
    def neighbors(algorithm, random_seed, memory):
        settings = GraphSettings(n_neighbors=15, metric="euclidean", neighbors_algorithm=algorithm)
        index = open_index(chunked(digits(1797)[0], 200), settings, random_seed, SERIAL)
        return index.neighbors(SERIAL, memory).indices

    searches = [("exact", 0), ("approximate", 0), ("approximate", 1)]
    expected = [neighbors(*search, None) for search in searches]
    assert len({lists.tobytes() for lists in expected}) == 3
    for search, lists in zip(searches, expected, strict=True):
        assert_array_equal(neighbors(*search, Memory(tmp_path, verbose=0)), lists)
