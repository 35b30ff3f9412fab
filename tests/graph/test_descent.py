"""The search by pynndescent. All these tests share a process, so that it compiles once."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import pairwise_distances

from skmbo import MassConservingMBOClassifier
from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import descent
from tests.data import digits, hide

pytestmark = pytest.mark.xdist_group("pynndescent")
X = load_digits().data


def approximate(rows=X, **options):
    return nearest_neighbors(rows, neighbors_algorithm="pynndescent", random_state=0, **options)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-25, 0), (1e25, 0), (1, 1e8)])
def test_recall_is_high_at_any_scale_and_offset(metric, scale, offset):
    rows = X * scale + (offset if metric == "euclidean" else 0)
    exact, found = nearest_neighbors(rows, metric=metric), approximate(rows, metric=metric)
    assert np.mean(found.distances <= exact.distances[:, [-1]] * (1 + 1e-5)) > 0.98
    assert_allclose(np.median(found.distances / exact.distances), 1, rtol=1e-5)


def test_faulty_lists_are_redone_exactly(monkeypatch):
    exact = nearest_neighbors(X[:50], 3)
    indices = np.column_stack([np.arange(50), exact.indices])
    indices[0, -1], indices[1, -1] = -1, indices[1, -2]
    found = SimpleNamespace(neighbor_graph=(indices, np.ones((50, 4))))
    monkeypatch.setattr("pynndescent.NNDescent", lambda *_, **__: found)
    assert_array_equal(approximate(X[:50], n_neighbors=3).indices, exact.indices)


def test_threads_do_not_collide_and_numba_is_left_as_found():
    before = numba.get_num_threads()
    expected = approximate(n_jobs=1).indices
    assert numba.get_num_threads() == before
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: approximate(n_jobs=1), range(3)):
            assert_array_equal(found.indices, expected)


def test_the_cache_tells_numbers_of_threads_apart(tmp_path):
    y = np.where(np.arange(len(X)) < 50, load_digits().target, -1)
    for n_jobs in 1, 2:
        model = MassConservingMBOClassifier(neighbors_algorithm="pynndescent", n_jobs=n_jobs)
        expected = model.fit(X, y).graph_
        assert (model.set_params(memory=tmp_path).fit(X, y).graph_ != expected).nnz == 0
    assert len(list(tmp_path.rglob("output.pkl"))) == 2


@pytest.fixture
def searched(monkeypatch):
    """Gather what pynndescent is given, and forbid the exact search to mend more than a little."""
    given, descend, mend = [], descent.descend, descent.search_exactly

    def mend_few(queries, *arguments):
        assert queries.shape[0] < 10
        return mend(queries, *arguments)

    monkeypatch.setattr(descent, "descend", lambda *a: given.append(a[0]) or descend(*a))
    monkeypatch.setattr(descent, "search_exactly", mend_few)
    return given


@pytest.mark.parametrize(
    ("metric", "scale"), [("euclidean", 1), ("euclidean", 1e-25), ("cosine", 1e25)]
)
def test_recall_is_high_and_the_rows_stay_sparse(metric, scale, searched):
    X = digits(1000)[0]
    found = nearest_neighbors(
        sp.csr_array(X * scale), metric=metric, neighbors_algorithm="pynndescent"
    )
    distances = pairwise_distances(X, metric=metric) * (scale if metric == "euclidean" else 1)
    np.fill_diagonal(distances, np.inf)
    listed = np.take_along_axis(distances, found.indices, axis=1)
    assert_allclose(found.distances, listed, rtol=1e-4)
    assert np.mean(listed <= np.sort(distances)[:, [14]] * (1 + 1e-6)) > 0.98
    assert [sp.issparse(rows) for rows in searched] == [True]


def test_documents_are_classified_and_empty_ones_are_kept_from_the_search(searched):
    rng, truth = np.random.default_rng(0), np.arange(600) % 3
    topics = rng.dirichlet(np.full(2000, 0.05), size=3)
    counts = np.array([rng.multinomial(25, topics[k]) for k in truth])
    empty = np.arange(600) % 50 == 7
    counts[empty] = 0
    X, y = TfidfTransformer().fit_transform(counts), np.where(empty, -1, hide(truth, 5))
    with pytest.warns(UserWarning, match="12 rows have no path"):
        model = MBO(metric="cosine", neighbors_algorithm="approximate").fit(X, y)
    assert np.mean((model.transduction_ == truth)[~empty]) > 0.99
    assert [rows.shape[0] for rows in searched] == [588]
