import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL
from skmbo._input.tables import read_features
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import choose_index
from skmbo.graph._points import merge_copies, read_points
from tests.chunks import X, chunked


def chosen(X, algorithm, metric="euclidean"):
    points, _ = merge_copies(*read_points(read_features(X), metric, SERIAL), metric)
    return type(choose_index(algorithm, points.rows, metric, SERIAL)).__name__


@pytest.mark.parametrize(
    ("word", "in_memory"), [("approximate", "IVFIndex"), ("pynndescent", "DescentIndex")]
)
def test_both_words_ask_for_an_approximate_search(word, in_memory):
    assert (chosen(X, word), chosen(chunked(X), word)) == (in_memory, "BlockIVFIndex")


def test_pynndescent_takes_what_an_inverted_file_cannot():
    assert chosen(sp.csr_array(X), "approximate") == "DescentIndex"
    assert chosen(X, "approximate", "manhattan") == "DescentIndex"


@pytest.mark.parametrize(
    ("shape", "in_memory", "in_chunks"),
    [
        ((2000, 40), "ExactIndex", "BlockIndex"),
        ((100_000, 12), "IVFIndex", "BlockIVFIndex"),
        ((100_000, 3), "ExactIndex", "BlockIVFIndex"),
    ],
)
def test_auto_goes_by_shape(shape, in_memory, in_chunks):
    rows = np.random.default_rng(0).random(shape)
    assert (chosen(rows, "auto"), chosen(chunked(rows, 50_000), "auto")) == (in_memory, in_chunks)


def test_auto_counts_identical_rows_once():
    assert chosen(np.tile(X[:, :20], (200, 1)), "auto") == "ExactIndex"


@pytest.mark.parametrize("container", [np.asarray, chunked])
def test_a_bare_search_keeps_copies(container):
    found = nearest_neighbors(container(np.r_[X[:300], X[:300]]), 1)
    assert_array_equal(found.indices[:, 0], np.roll(np.arange(600), 300))


def test_the_cache_tells_searches_and_their_seeds_apart(tmp_path):
    rows = np.random.default_rng(0).normal(size=(4000, 30))

    def graph(algorithm, seed, memory):
        model = MBO(neighbors_algorithm=algorithm, random_state=seed, memory=memory)
        return model.set_params(feature_weight=0).fit(rows, rows[:, 0] > 0).graph_.indices.tobytes()

    searches = [("exact", 0), ("approximate", 0), ("approximate", 1)]
    expected = [graph(*search, None) for search in searches]
    assert len(set(expected)) == 3
    for _ in range(2):
        assert [graph(*search, tmp_path) for search in searches] == expected
