import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import SkmboWarning
from skmbo._estimator.fitted import read_labeled_graph
from skmbo.graph._index.exact import ExactIndex
from tests.chunks import chunked
from tests.data import blobs

ORDER = np.random.default_rng(0).permutation(150)
X, Y, TRUTH = (values[ORDER] for values in blobs(sizes=(50, 50, 50), spread=4, n_features=12))
N_OLD = 120


def assert_same_fit(model, fresh):
    assert (model.graph_ != fresh.graph_).nnz == 0
    assert model.classes_.dtype == fresh.classes_.dtype
    for name in "classes_", "transduction_", "label_distributions_", "state_", "class_masses_":
        assert_array_equal(getattr(model, name), getattr(fresh, name))
    assert_array_equal(model.predict_proba(X[:9] + 1), fresh.predict_proba(X[:9] + 1))


def check_against_fresh(model, rows, y=Y, n_old=N_OLD):
    model.fit(rows[:n_old], y[:n_old])
    assert model.add_rows(rows[n_old:], y[n_old:]) is model
    assert_same_fit(model, clone(model).fit(rows, y))


def test_the_result_is_that_of_a_fresh_fit(Classifier):
    check_against_fresh(Classifier(), X)


@pytest.mark.filterwarnings("ignore:. rows have no path")
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "correlation", "jaccard"])
def test_ties_copies_and_blank_rows_are_joined_as_in_a_fresh_fit(metric, container):
    rows = np.round(X / 4)
    rows[[125, 126, 140]] = rows[[3, 3, 130]]
    if metric != "correlation":
        rows[[7, 135]] = 0
    y = Y.copy()
    y[[3, 7, 125, 126, 130, 135, 140]] = -1
    check_against_fresh(MBO(metric=metric), container(rows), y)


@pytest.mark.filterwarnings("ignore:.*outside the training rows")
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_a_new_row_of_another_size_is_joined_as_in_a_fresh_fit(scale):
    rows = np.r_[(X[:-1] - X[:-1].mean(axis=0)) * scale, np.full((1, 12), 1e-160)]
    check_against_fresh(MBO(), rows, n_old=149)


@pytest.mark.parametrize("size", [1e5, 1e30, 1e200])
def test_a_huge_new_row_is_joined_as_in_a_fresh_fit(size):
    check_against_fresh(MBO(feature_weight=0), np.r_[X[:-1], X[-1:] * size], n_old=149)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_copies_in_another_type_are_merged_under_the_cosine(dtype):
    rows = np.round(X * 100).astype(np.float32)
    model = MBO(metric="cosine").fit(rows, Y).add_rows(rows[:20].astype(dtype))
    assert_same_fit(model, clone(model).fit(np.r_[rows, rows[:20]], np.r_[Y, [-1] * 20]))


@pytest.mark.parametrize(("n_neighbors", "n_old"), [(15, 70), (125, 120), (119, 120)])
def test_many_new_rows_and_lists_that_grow(n_neighbors, n_old):
    check_against_fresh(MBO(n_neighbors=n_neighbors), X, n_old=n_old)


def test_the_old_rows_are_not_searched_again_even_after_saving(monkeypatch):
    model, fresh = pickle.loads(pickle.dumps(MBO().fit(X[:N_OLD], Y[:N_OLD]))), MBO().fit(X, Y)
    monkeypatch.setattr(ExactIndex, "build", None)
    for rows in np.split(np.arange(N_OLD, len(X)), [1, 10]):
        model.add_rows(X[rows], Y[rows])
    assert_same_fit(model, fresh)


def test_an_older_saved_model_takes_rows():
    path = Path(__file__).parents[1] / "saved_models" / "v1_MassConservingMBOClassifier.pickle"
    model = pickle.loads(path.read_bytes())
    with np.load(path.with_suffix(".npz")) as saved:
        rows, y = saved["queries"] - 0.5, saved["y"]
    fresh = clone(model).fit(np.r_[rows, rows[:5] + 0.3], np.r_[y, [""] * 5])
    assert_allclose(model.add_rows(rows[:5] + 0.3).state_, fresh.state_, atol=1e-6)


@pytest.mark.parametrize(
    ("names", "blank"),
    [([5, 7, 1], -1), (["b", "c", "a longer name"], None), ([1.0, 2, 0], np.nan)],
)
def test_new_rows_may_bring_a_class(names, blank):
    codes = np.where((Y == 2) & (np.arange(len(Y)) < N_OLD), -1, Y)
    codes[N_OLD:][TRUTH[N_OLD:] == 2] = 2
    check_against_fresh(MBO(), X, [[*names, blank][code] for code in codes])


def test_without_y_the_rows_are_unlabelled_even_if_minus_one_is_a_class():
    y = np.array([-1, 1, 1, np.nan])[Y]
    y[N_OLD:] = np.nan
    model = MBO(unlabeled=None).fit(X[:N_OLD], y[:N_OLD]).add_rows(X[N_OLD:])
    assert_same_fit(model, MBO(unlabeled=None).fit(X, y))


@pytest.mark.parametrize("params", [{"other_class": 2}, {"pin_labels": False}])
def test_other_parameters_hold(params):
    check_against_fresh(MBO(**params), X, np.where(Y == 2, -1, Y))


@pytest.mark.parametrize("weighted", [slice(0, N_OLD), slice(N_OLD, None), slice(None)])
def test_weights_are_joined(weighted):
    weights = np.ones(len(X))
    weights[weighted] = (np.where(Y < 0, np.arange(len(X)) % 3, 2))[weighted]
    old, new = (None if (part == 1).all() else part for part in np.split(weights, [N_OLD]))
    model = MBO().fit(X[:N_OLD], Y[:N_OLD], old).add_rows(X[N_OLD:], Y[N_OLD:], sample_weight=new)
    assert_same_fit(model, MBO().fit(X, Y, weights))


@pytest.mark.parametrize("algorithm", ["exact", "approximate"])
@pytest.mark.parametrize("weight", [0, 1])
def test_rows_that_add_no_vertex(algorithm, weight):
    model = MBO(neighbors_algorithm=algorithm).fit(X, Y).add_rows(X[:3], sample_weight=weight)
    weights = np.r_[np.ones(len(X)), [weight] * 3]
    assert_same_fit(model, clone(model).fit(np.r_[X, X[:3]], np.r_[Y, -1, -1, -1], weights))


@pytest.mark.parametrize("old", [np.asarray, sp.csr_array, lambda rows: chunked(rows, 50)])
@pytest.mark.parametrize("new", [np.asarray, sp.csr_array, lambda rows: chunked(rows, 20)])
def test_the_new_rows_may_come_in_another_container(old, new):
    model = MBO(feature_weight=0).fit(old(X[:N_OLD]), Y[:N_OLD]).add_rows(new(X[N_OLD:]), Y[N_OLD:])
    fresh = MBO(feature_weight=0).fit(X, Y)
    assert_allclose(model.label_distributions_, fresh.label_distributions_, atol=1e-5)


def test_named_rows_keep_their_names():
    frame = pd.DataFrame(X, index=[f"r{row}" for row in range(len(X))]).add_prefix("c")
    old, new = (
        {f"r{row}": Y[row] for row in rows if Y[row] >= 0}
        for rows in np.split(np.arange(len(X)), [N_OLD])
    )
    model = MBO().fit(frame[:N_OLD], old).add_rows(frame[N_OLD:], new)
    expected = MBO().fit(X, Y).label_distributions_
    assert_array_equal(model.label_distributions_, expected)
    assert_array_equal(model.update_labels(old | new).label_distributions_, expected)


@pytest.mark.parametrize(("batch", "taken"), [(pd.DataFrame(X[:2]), 1), (X[:2], 150)])
def test_a_name_that_two_rows_have_cannot_be_labelled(batch, taken):
    labels = {row + 1: label for row, label in enumerate(Y) if label >= 0}
    model = MBO().fit(pd.DataFrame(X, index=range(1, 151)), labels).add_rows(batch + 0.1)
    with pytest.raises(ValueError, match=f"labels for {taken}, and several rows"):
        model.update_labels({taken: 0})
    model.add_rows(pd.DataFrame(X[:2] + 0.2, index=[-5, 200]))
    labels = {name: label for name, label in labels.items() if name != taken}
    assert model.update_labels(labels | {-5: 2, 200: 1}).transduction_[-2:].tolist() == [2, 1]


def test_threads_that_add_rows_lose_none():
    model, batches = MBO().fit(X[:70], Y[:70]), np.split(X[70:], 8)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(model.add_rows, batches))
    stored = read_labeled_graph(model).graph.points.rows.gather()
    assert_array_equal(np.unique(stored, axis=0), np.unique(X, axis=0))
    assert len(model.transduction_) == len(X)


def test_a_class_that_is_typed_in_another_way_draws_a_warning():
    model = MBO().fit(X, np.array(["cat", "dog", "eel", ""])[Y])
    with pytest.warns(SkmboWarning, match="'Cat'"):
        model.add_rows(X[:1] + 0.1, ["Cat"])


@pytest.mark.parametrize(
    ("rows", "y", "weights", "message"),
    [
        (X[:2, :5], None, None, "features"),
        (X[:0], None, None, "0 sample"),
        (X[:2] * np.inf, None, None, "infinity"),
        (X[:2], Y, None, "leave the old rows out"),
        (X[:2], ["a", "b"], None, "Convert y"),
        (X[:2], None, [1, -1], "sample_weight holds -1"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(rows, y, weights, message):
    model = MBO().fit(X, Y)
    with pytest.raises(ValueError, match=message):
        model.add_rows(rows, y, sample_weight=weights)
    assert_same_fit(model, MBO().fit(X, Y))


def test_a_model_that_cannot_take_rows_says_why():
    with pytest.raises(NotFittedError):
        MBO().add_rows(X)
    with pytest.raises(ValueError, match="Call fit to build it anew"):
        MBO().fit(X, Y).set_params(n_neighbors=5).add_rows(X)
    edges = MBO().fit(X, Y).graph_
    for model in (
        MBO(metric="precomputed").fit(cdist(X, X), Y),
        MBO().fit(X, Y, adjacency=edges),
        MBO().fit(nx.Graph(edges), Y),
    ):
        with pytest.raises(ValueError, match="Call fit on the whole graph"):
            model.add_rows(X)
