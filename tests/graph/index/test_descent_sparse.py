"""pynndescent compiles its sparse search in every process, so these share one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import pairwise_distances

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors
from skmbo.graph._index import descent
from tests.data import digits, hide

pytestmark = pytest.mark.xdist_group("sparse pynndescent")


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
