from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.neighbors import kneighbors_graph

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator import base
from skmbo._estimator.seam import read_labeled_graph
from skmbo.graph._build import knn_graph
from skmbo.model_selection._with_unlabeled import WithUnlabeled
from tests.data import accuracy, blobs, digits, hide


@pytest.mark.parametrize(("scale", "offset"), [(255 / 16, 0), (1e-25, 0), (1e25, 0), (1, 1e8)])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_scale_and_offset_change_no_label(Classifier, scale, offset, container):
    X, y, truth = digits()
    clean, moved = Classifier().fit(X, y), Classifier().fit(container(X * scale + offset), y)
    assert_array_equal(moved.transduction_, clean.transduction_)
    assert accuracy(moved, truth) > 0.9
    queries = X[:50] + 0.25
    assert_array_equal(moved.predict(container(queries * scale + offset)), clean.predict(queries))


@pytest.mark.parametrize("n_copies", [15, 100])
def test_identical_rows_get_identical_outputs(Classifier, n_copies):
    X, y, truth = blobs()
    row = np.flatnonzero(y < 0)[0]
    X, y = np.r_[X, np.tile(X[row], (n_copies, 1))], np.r_[y, np.full(n_copies, -1)]
    model = Classifier().fit(X, y)
    assert np.isfinite(model.graph_.data).all()
    assert model.graph_.shape == (len(X), len(X))
    assert (model.label_distributions_[120:] == model.label_distributions_[row]).all()
    assert_array_equal(model.transduction_[:120], truth)
    assert_allclose(model.state_.mean(axis=0), model.class_masses_)


def test_all_rows_identical(Classifier):
    model = Classifier().fit(np.ones((30, 4)), [0, 1, 1] + [-1] * 27)
    assert model.transduction_.tolist() == [0] + [1] * 29
    assert 1 / 3 <= model.predict_proba([[2, 2, 2, 2]])[0, 0] < 1 / 2


def test_identical_rows_keep_their_own_labels(Classifier):
    X, y, _ = blobs()
    model = Classifier().fit(np.r_[X, X[:1] + 0.1, X[:1] + 0.1], np.r_[y, 0, 2])
    assert model.transduction_[-2:].tolist() == [0, 2]


@pytest.mark.parametrize("prior", ["auto", "uniform"])
def test_a_blob_without_labels_follows_its_nearest_reached_rows(Classifier, prior):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2)) + np.repeat([0, 100, 150], 50)[:, None]
    y = np.full(150, -1)
    y[[0, 50]] = 0, 1
    with pytest.warns(UserWarning, match="50 rows have no path") as caught:
        model = Classifier(class_prior=prior).fit(X, y)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_array_equal(model.unreached_, np.arange(150) >= 100)
    assert_array_equal(model.transduction_, np.arange(150) >= 50)
    assert_allclose(model.class_masses_, 0.5)
    assert_allclose(model.label_distributions_.sum(axis=1), 1)


@pytest.mark.parametrize(("prior", "cut"), [("auto", 2500), ([0.3, 0.7], 1500)])
def test_a_chain_is_cut_once_in_the_right_place(Classifier, prior, cut):
    y = np.r_[0, np.full(4998, -1), 1]
    found = Classifier(class_prior=prior).fit_predict(np.arange(5000.0)[:, None], y)
    assert (np.diff(found) >= 0).all()
    assert abs(found.argmax() - cut) < 50


@pytest.mark.parametrize("per_class", [1, 10])
def test_a_labelled_outlier_spreads_its_label(Classifier, per_class):
    X, y, truth = blobs(sizes=(60, 60), per_class=per_class)
    y[y == 1] = -1
    outlier = 100 * np.eye(1, 12, 1)
    model = Classifier().fit(np.r_[X, outlier], np.r_[y, 1])
    assert_array_equal(model.transduction_[:-1], truth)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_empty_documents_are_no_hubs(Classifier, metric):
    rng = np.random.default_rng(0)
    truth = np.arange(600) % 3
    topics = rng.dirichlet(np.full(2000, 0.05), size=3)
    counts = np.array([rng.multinomial(25, topics[k]) for k in truth])
    empty = np.arange(600) % 50 == 7
    counts[empty] = 0
    y = np.where(empty, -1, hide(truth, 5))
    with pytest.warns(UserWarning, match="12 rows have no path"):
        model = Classifier(metric=metric).fit(TfidfTransformer().fit_transform(counts), y)
    assert sp.issparse(read_labeled_graph(model).graph.points.index.points)
    assert_array_equal(model.unreached_, empty)
    assert np.mean((model.transduction_ == truth)[~empty]) > 0.99
    assert_allclose(model.label_distributions_[empty], 1 / 3, atol=0.005)


def test_fewer_rows_than_neighbours(Classifier):
    model = Classifier().fit([[0], [0.1], [5], [5.1]], [0, -1, -1, 1])
    assert model.transduction_.tolist() == [0, 0, 1, 1]
    assert Classifier().fit([[0], [1]], [0, 1]).predict([[0.1], [0.9]]).tolist() == [0, 1]


def test_constant_columns_change_nothing(Classifier):
    X, y, truth = blobs(spread=2)
    padded = np.c_[X, np.full((len(X), 3), 7.0)]
    model = Classifier().fit(padded, y)
    assert_array_equal(model.transduction_, Classifier().fit_predict(X, y))
    assert accuracy(model, truth) > 0.8


def _read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def _wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


CONTAINERS = {
    "uint8": lambda X: X.astype(np.uint8),
    "int64": lambda X: X.astype(np.int64),
    "bool": lambda X: X.astype(bool),
    "float16": lambda X: X.astype(np.float16),
    "object": lambda X: X.astype(object),
    "list": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "read-only": _read_only,
    "int64 indices": _wide_indices,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    **{name: getattr(sp, name) for name in ("csr_matrix", "csc_array", "coo_array", "lil_matrix")},
    **{name: getattr(sp, name) for name in ("dok_array", "bsr_array")},
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_give_the_same_labels(Classifier, container):
    X, y, _ = digits(200)
    X = (X > 8).astype(float)
    given = container(X)
    model = Classifier().fit(given, y)
    assert_array_equal(model.transduction_, Classifier().fit_predict(X, y))
    assert_array_equal(model.predict(given), model.transduction_)
    assert_array_equal(given.toarray() if sp.issparse(given) else np.asarray(given), X)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_model_keeps_its_own_copy_of_x(Classifier, metric, tmp_path):
    X, y, truth = blobs()
    mapped = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", X.dtype, X.shape)
    mapped[:] = X
    model = Classifier(metric=metric).fit(mapped, y)
    assert_array_equal(mapped, X)
    before = model.predict_proba(X + 0.1)
    mapped[:] = 0
    assert_array_equal(model.predict_proba(X + 0.1), before)
    assert_array_equal(before.argmax(axis=1), truth)


@pytest.mark.parametrize("value", [np.inf, "-inf"])
def test_infinity_is_refused(Classifier, value):
    X, y, _ = blobs()
    model = Classifier().fit(X, y)
    X = X.tolist()
    X[3][2] = value
    for call in model.predict, lambda rows: model.fit(rows, y):
        with pytest.raises(ValueError, match="infinity in column 2, at row 3"):
            call(X)


def test_a_given_graph_may_repeat_the_names_of_its_columns():
    X, y, truth = blobs()
    edges = kneighbors_graph(X, 10).toarray()
    edges = np.maximum(edges, edges.T) + 1e-3
    named = MBO().fit(X, y, adjacency=pd.DataFrame(edges, columns=truth))
    assert_array_equal(named.transduction_, MBO().fit(X, y, adjacency=edges).transduction_)


def test_an_arrow_batch_is_read_as_a_table_is():
    X, y, truth = blobs()
    batch = pa.RecordBatch.from_pandas(pd.DataFrame(X).add_prefix("x"))
    assert MBO().fit(batch, y).score(batch, truth) == MBO().fit(X, y).score(X, truth)


def test_a_frame_without_columns_is_refused(Classifier):
    with pytest.raises(ValueError, match="no columns"):
        Classifier().fit(pd.DataFrame(index=range(3)), [0, 1, -1])


def test_an_identifier_column_is_refused_before_the_search(Classifier, monkeypatch):
    monkeypatch.delattr(base, "build_graph")
    with pytest.raises(ValueError, match="the limit is 4,096"):
        Classifier().fit(np.zeros((50_000, 1)), np.arange(50_000))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2e9))
    with pytest.raises(ValueError, match="memory, 2 GB"):
        Classifier().fit(np.arange(50_000)[:, None], np.arange(50_000) % 1000)


def test_repeated_rows_are_not_refused_for_the_memory_of_distinct_ones(monkeypatch):
    X, y, truth = blobs()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2e6))
    rows, labels = np.tile(X, (100, 1)), np.tile(y, 100)
    assert accuracy(MBO().fit(rows, labels).update_labels(labels), np.tile(truth, 100)) == 1
    with pytest.raises(ValueError, match="machine's memory"):
        MBO().fit(rows + np.random.default_rng(0).random(rows.shape), labels)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, pd.DataFrame])
def test_assume_finite_lets_no_infinity_through(container):
    X, y, _ = blobs()
    model, rows = MBO().fit(X, y), X.copy()
    rows[3, 2] = np.inf
    for call in model.predict, model.add_rows, lambda rows: MBO().fit(rows, y), knn_graph:
        with config_context(assume_finite=True), pytest.raises(ValueError, match="at row 3"):
            call(container(rows))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda X: pl.Series("vector", X),
        lambda X: pl.DataFrame({"vector": X.tolist()}),
        lambda X: pd.Series(list(X)),
        lambda X: pd.DataFrame({"vector": X.tolist()}),
        lambda X: pa.table({"vector": X.tolist()}),
        lambda X: pa.array(X.tolist()),
        lambda X: pd.Series(list(X)).to_numpy(),
    ],
)
def test_a_lone_column_of_vectors_is_a_table(wrap):
    X, y, _ = blobs()
    expected = MBO().fit(X, y).predict_proba(X + 0.1)
    assert_array_equal(MBO().fit(wrap(X), y).predict_proba(wrap(X + 0.1)), expected)
    inside = WithUnlabeled(MBO(), wrap(X[y < 0])).fit(wrap(X[y >= 0]), y[y >= 0])
    assert_allclose(inside.predict_proba(wrap(X + 0.1)), expected, atol=1e-4)


@pytest.mark.parametrize("odd", [None, [1.0]])
def test_a_vector_that_is_missing_or_short_is_named(odd):
    with pytest.raises(ValueError, match="length 2, but has none such at row 1"):
        MBO().fit(pd.Series([[0, 1], odd, [2, 3]]), [0, -1, 1])


def test_a_short_identifier_column_is_pointed_out(Classifier):
    X, _, _ = blobs()
    with pytest.warns(UserWarning, match="looks like an identifier"):
        assert accuracy(Classifier().fit(X, np.arange(120)), np.arange(120)) == 1
