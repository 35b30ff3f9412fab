import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import _saving
from skmbo.graph import knn_graph, nearest_neighbors
from skmbo.graph._chunked import _cells, _routing, _tasks
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV
from tests.data import accuracy, blobs, digits

pytestmark = pytest.mark.xdist_group("dask")
X, Y, TRUTH = digits(600)
UNEVEN = (0, 250, 1, 0, 3, 146, 200, 0)


def chunked(values, chunks=UNEVEN):
    return da.from_array(values, chunks=(chunks, -1))


def recall(found, exact):
    return np.mean(found.distances <= exact.distances[:, -1:] * (1 + 1e-6))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_exact_search_gives_the_in_memory_graph(metric):
    rows = X.copy()
    rows[[5, 251]] = 0
    assert (knn_graph(chunked(rows), metric=metric) != knn_graph(rows, metric=metric)).nnz == 0


def test_a_fit_equals_the_in_memory_fit(Classifier):
    rows, y = np.r_[X[:590], X[:10]], np.r_[Y[:590], np.full(10, -1)]
    model = Classifier().fit(da.from_array(rows, chunks=(7, 40)), da.from_array(y, chunks=99))
    expected = Classifier().fit(rows, y)
    assert_array_equal(model.label_distributions_, expected.label_distributions_)
    assert_array_equal(model.predict_proba(X[:9] + 1), expected.predict_proba(X[:9] + 1))
    assert model.score(chunked(X), TRUTH) == expected.score(X, TRUTH)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_unreached_and_blank_rows_fare_as_in_memory(metric):
    rows, y, truth = blobs(spread=0.3)
    rows[np.flatnonzero(y < 0)[0]], y[truth == 2] = 0, -1
    rows[truth == 2] *= 3
    with pytest.warns(UserWarning, match="no path"):
        model, expected = (MBO(metric=metric).fit(given, y) for given in (chunked(rows, 25), rows))
    assert_array_equal(model.label_distributions_, expected.label_distributions_)
    assert_array_equal(model.predict_proba(rows), expected.predict_proba(rows))


@pytest.mark.parametrize("fit_on", [np.asarray, chunked])
def test_prediction_is_lazy(Classifier, fit_on):
    names = np.array([*"abcdefghij", None])[Y]
    model, expected = Classifier().fit(fit_on(X), names), Classifier().fit(X, names)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        probabilities, classes = model.predict_proba(chunked(X + 1)), model.predict(chunked(X + 1))
    assert probabilities.shape == (600, 10)
    assert_array_equal(probabilities.compute(), expected.predict_proba(X + 1))
    assert_array_equal(classes.compute(), expected.predict(X + 1))


def test_a_frame_from_parquet(tmp_path):
    frame = pd.DataFrame(X).add_prefix("x").astype({"x3": "Int64"})
    frame["y"] = pd.Series(Y, dtype="Int64").mask(Y < 0)
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    features = stored.drop(columns="y")
    model = MBO().fit(features, stored["y"])
    assert_array_equal(model.transduction_, MBO().fit_predict(X, Y))
    assert_array_equal(model.predict(features).compute(), model.transduction_)
    assert model.score(features, stored["y"]) == 1
    with pytest.raises(ValueError, match="same order"):
        model.predict(features[list(features.columns[::-1])])


@pytest.mark.parametrize("order", ["shuffled", "by class"])
@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_cells_find_the_neighbours_without_seeing_all_rows(order, metric, monkeypatch):
    rows, _, truth = digits(1797)
    rows = rows[np.argsort(truth)] if order == "by class" else rows
    sizes, search = [], _cells.search_all
    monkeypatch.setattr(_cells, "search_all", lambda *a: sizes.append(len(a[0])) or search(*a))
    found = nearest_neighbors(chunked(rows, 200), metric=metric, neighbors_algorithm="pynndescent")
    assert recall(found, nearest_neighbors(rows, metric=metric)) > 0.95
    assert (np.diff(np.sort(found.indices), axis=1) > 0).all()
    assert max(sizes) < len(rows) / 2


def test_a_local_scheduler_short_of_memory_finds_the_same_lists(monkeypatch):
    expected = nearest_neighbors(chunked(X, 75), neighbors_algorithm="pynndescent")
    monkeypatch.setattr(_tasks, "physical_memory", lambda: 4 * X.nbytes)
    found = nearest_neighbors(chunked(X, 75), neighbors_algorithm="pynndescent")
    assert_array_equal(found.indices, expected.indices)


def test_poor_recall_is_reported(monkeypatch):
    monkeypatch.setattr(_routing, "_MAX_OVERLAP", 2)
    noise = np.random.default_rng(0).normal(size=(2000, 300))
    with pytest.warns(UserWarning, match="will find only about"):
        nearest_neighbors(
            chunked(noise, 100), 5, neighbors_algorithm="pynndescent", metric="cosine"
        )


def test_bad_input_gets_the_usual_errors():
    rows = X.copy()
    rows[300, 2] = np.nan
    with pytest.raises(ValueError, match="contains NaN"):
        MBO().fit(chunked(rows), Y)
    with pytest.raises(ValueError, match="contains NaN"):
        MBO().fit(X, Y).predict(chunked(rows)).compute()
    with pytest.raises(ValueError, match="inconsistent numbers"):
        MBO().fit(chunked(X), Y[1:])
    with pytest.raises(ValueError, match="features"):
        MBO().fit(X, Y).predict(chunked(X[:, 1:]))
    with pytest.raises(ValueError, match="in memory"):
        MBO(metric="precomputed").fit(da.ones((600, 600)), Y)


def test_a_saved_model_holds_rows_and_no_recipe(monkeypatch):
    model = MBO().fit(chunked(X), Y)
    saved = pickle.dumps(model)
    assert b"dask" not in saved
    assert_array_equal(pickle.loads(saved).predict_proba(X + 1), model.predict_proba(X + 1))
    monkeypatch.setattr(_saving, "_MAX_GATHERED_BYTES", X.nbytes // 2)
    with pytest.warns(UserWarning, match="one in 2 training rows"):
        thinned = pickle.loads(pickle.dumps(model))
    assert_array_equal(thinned.update_labels(Y).state_, model.state_)
    assert_array_equal(thinned.predict(X[::2]), model.transduction_[::2])
    assert thinned.score(chunked(X), TRUTH) > 0.85


def test_the_transductive_search_takes_chunks():
    search = TransductiveGridSearchCV(MBO(), {"tau": [1, 5]})
    assert search.fit(chunked(X), Y).best_score_ == search.fit(X, Y).best_score_


@pytest.fixture(scope="module")
def cluster_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@pytest.fixture
def client(cluster_client):
    with cluster_client.as_current(), dask.config.set(scheduler=cluster_client):
        yield cluster_client


def _end_worker_once(block, flag, block_id=None):
    if block_id[0] == 4 and os.path.exists(flag):
        # The fourth reading of a block is the one that moves its rows to the cells.
        with open(flag, "a+") as file:
            file.write("x")
        if os.path.getsize(flag) == 4:
            os.kill(os.getpid(), signal.SIGTERM)
    return block


def test_a_lost_worker_changes_no_label(client, tmp_path):
    model = MBO(neighbors_algorithm="pynndescent")
    expected = model.fit(chunked(X, 75), Y).label_distributions_
    assert accuracy(model, TRUTH) > 0.85
    flag = tmp_path / "readings"
    flag.touch()
    fragile = chunked(X, 75).map_blocks(_end_worker_once, str(flag), meta=X[:0])
    assert_array_equal(model.fit(fragile, Y).label_distributions_, expected)
    assert flag.stat().st_size > 4
    assert_array_equal(model.predict(chunked(X)).compute(), model.transduction_)


@pytest.mark.parametrize("container", [np.asarray, chunked])
def test_grid_search_under_joblibs_dask_backend(client, container):
    search = GridSearchCV(MBO(), {"tau": [1, 5]}, cv=SemiSupervisedKFold(2), error_score="raise")
    expected = search.fit(X, Y).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask", client=client):
        found = search.set_params(n_jobs=2).fit(container(X), Y).cv_results_["mean_test_score"]
    assert_allclose(found, expected)
