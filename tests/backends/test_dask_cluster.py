import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph._index import blocks
from skmbo.model_selection import SemiSupervisedKFold
from tests.chunks import TRUTH, X, Y, chunked
from tests.data import accuracy

pytestmark = pytest.mark.xdist_group("cluster")
NO_ROOM_TO_GATHER = partial(psutil.virtual_memory()._replace, available=0)


@pytest.fixture(scope="module")
def cluster_client():
    # Even with no dashboard, Dask would take the port that the manual's cluster needs.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@pytest.fixture
def client(cluster_client):
    cluster = cluster_client.cluster
    n_lost = len(cluster.workers) - len(cluster_client.nthreads())
    cluster.scale(2 + n_lost)
    cluster_client.wait_for_workers(2, timeout=60)
    with cluster_client.as_current(), dask.config.set(scheduler=cluster_client):
        yield cluster_client


def fit_cells(rows):
    return MBO(neighbors_algorithm="approximate").fit(rows, Y)


@pytest.fixture(scope="module")
def local_model():
    with dask.config.set(scheduler="threads"):
        model = fit_cells(chunked(X, 75))
    assert accuracy(model, TRUTH) > 0.85
    return model


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
def test_the_work_goes_where_dask_would_send_it(client, local_model):
    with get_task_stream(client) as tasks, dask.config.set(scheduler="threads"):
        fit_cells(chunked(X))
    assert not tasks.data
    with get_task_stream(client) as tasks:
        model = fit_cells(chunked(X))
    assert any("search_cell" in str(task["key"]) for task in tasks.data)
    assert_array_equal(model.label_distributions_, local_model.label_distributions_)
    assert_array_equal(model.predict(chunked(X)).compute(), model.transduction_)


@pytest.mark.parametrize(
    "wrap", [lambda model: model, make_pipeline], ids=["bare", "in a pipeline"]
)
def test_a_scattered_model_travels_with_its_recipe(client, wrap, monkeypatch):
    model = wrap(MBO()).fit(chunked(X).persist(), Y)
    expected = model.predict(X + 1)
    with monkeypatch.context() as patch:
        patch.setattr(psutil, "virtual_memory", NO_ROOM_TO_GATHER)
        # In a list, since Dask would take a Pipeline apart as a sequence.
        (scattered,) = client.scatter([model])
        found = chunked(X + 1, 200).map_blocks(
            lambda rows, model: model.predict(rows), scattered, drop_axis=1, meta=Y[:0]
        )
        assert_array_equal(found.compute(), expected)
        returned = client.submit(lambda model: model, scattered).result(timeout=60)
    assert_array_equal(returned.predict(X + 1), expected)
    assert b"dask" not in pickle.dumps(returned)


def test_a_model_in_a_closure_travels_with_its_recipe(client, monkeypatch):
    model = MBO().fit(chunked(X).persist(), Y)
    monkeypatch.setattr(psutil, "virtual_memory", NO_ROOM_TO_GATHER)
    found = chunked(X + 1, 200).map_blocks(
        lambda rows: model.predict(rows), drop_axis=1, meta=Y[:0]
    )
    assert_array_equal(found.compute(), model.predict(X + 1))


def test_models_fitted_in_tasks_come_back_and_can_be_saved(client):
    options = {"cv": SemiSupervisedKFold(2), "return_estimator": True, "error_score": "raise"}
    expected = cross_validate(make_pipeline(MBO()), X, Y, **options)["estimator"][0]
    with joblib.parallel_config(backend="dask", client=client):
        fits = cross_validate(make_pipeline(MBO()), chunked(X), Y, n_jobs=2, **options)
    saved = pickle.dumps(fits["estimator"][0])
    assert b"dask" not in saved
    assert_array_equal(pickle.loads(saved).predict_proba(X + 1), expected.predict_proba(X + 1))


def test_a_save_holds_the_rows_in_a_task_and_on_any_thread(client):
    model = MBO().fit(chunked(X), Y)
    assert b"dask" not in client.submit(pickle.dumps, model).result(timeout=60)
    with ThreadPoolExecutor(1) as thread:
        assert b"dask" not in thread.submit(pickle.dumps, model).result(timeout=60)


def test_infinity_on_a_worker_gets_the_usual_error(client):
    rows = X.copy()
    rows[300, 2] = np.inf
    with pytest.raises(ValueError, match="contains infinity"):
        fit_cells(chunked(rows))


def _end_worker_once(block, flag, block_id=None):
    if block_id[0] == 4 and os.path.exists(flag):
        # The fourth reading of a block is the one that moves its rows to the cells.
        with open(flag, "a+") as file:
            file.write("x")
        if os.path.getsize(flag) == 4:
            os.kill(os.getpid(), signal.SIGTERM)
    return block


def test_a_worker_lost_while_rows_move_changes_no_label(client, local_model, tmp_path):
    flag = tmp_path / "readings"
    flag.touch()
    model = fit_cells(chunked(X, 75).map_blocks(_end_worker_once, str(flag), meta=X[:0]))
    assert flag.stat().st_size > 4
    assert_array_equal(model.label_distributions_, local_model.label_distributions_)


def test_a_worker_lost_while_lists_come_back_changes_no_label(client, local_model, monkeypatch):
    doomed, take = [min(client.run(os.getpid).values())], blocks.take_offers

    def end_worker_and_take(*given):
        if doomed:
            os.kill(doomed.pop(), signal.SIGTERM)
        return take(*given)

    monkeypatch.setattr(blocks, "take_offers", end_worker_and_take)
    model = fit_cells(chunked(X, 75))
    assert not doomed
    assert_array_equal(model.label_distributions_, local_model.label_distributions_)


@pytest.mark.parametrize("container", [np.asarray, partial(chunked, chunks=300)])
def test_grid_search_under_joblibs_dask_backend(client, container):
    search = GridSearchCV(MBO(), {"tau": [1, 5]}, cv=SemiSupervisedKFold(2), error_score="raise")
    expected = search.fit(X, Y).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask", client=client):
        found = search.set_params(n_jobs=2).fit(container(X), Y).cv_results_["mean_test_score"]
    assert_allclose(found, expected)
    assert found.min() > 0.6
