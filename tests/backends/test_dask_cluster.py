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
import scipy.sparse as sp
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import MultiClassObstacleClassifier
from skmbo._backends import dask_strips
from skmbo._backends.dask_strips import DaskStrips
from skmbo._estimator.fitted import read_labeled_graph
from skmbo.graph import _coarse
from skmbo.graph._index import blocks
from skmbo.labeling import suggest_rows
from skmbo.model_selection import SemiSupervisedKFold, estimate_score, estimate_shares
from tests.chunks import TRUTH, X, Y, chunked
from tests.data import accuracy, assert_energy_falls, batches, blobs, hide, outside_scores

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


SORTED, SORTED_Y, SORTED_TRUTH = blobs((1400, 900, 700), spread=2.0)


@pytest.fixture
def keeps_graph(client, monkeypatch):
    """Let small data take the path of large data."""
    monkeypatch.setattr(dask_strips, "_MOST_GATHERED", 0)
    monkeypatch.setattr(_coarse, "N_CENTRES", 400)


def on_cluster(model, rows=SORTED, y=SORTED_Y, **options):
    model.fit(chunked(rows, 1000), y, **options)
    assert read_labeled_graph(model).graph.is_on_cluster
    return model


def agreement(model, other):
    return np.mean(model.transduction_ == other.transduction_)


def test_evidence_from_outside_reaches_the_strips(keeps_graph):
    y, model = hide(SORTED_TRUTH, 10), MBO(estimator=RidgeClassifier())
    scores = outside_scores(SORTED_TRUTH)
    expected = clone(model).fit(SORTED, y, prior_proba=scores)
    assert agreement(on_cluster(model, y=y, prior_proba=scores), expected) > 0.99
    assert model.learner_weights_ == pytest.approx(expected.learner_weights_, abs=0.02)


def test_batches_are_aligned_on_the_strips(keeps_graph):
    rows, y, truth, batch = batches(mixes=((300, 300, 300), (1200, 600, 300)))
    expected = MBO().fit(rows, y, batch=batch)
    model = on_cluster(MBO(), rows, y, batch=batch)
    assert agreement(model, expected) > 0.99
    assert accuracy(model, truth) > 0.97
    assert_allclose(estimate_shares(model, batch=1).shares, [4 / 7, 2 / 7, 1 / 7], atol=0.02)


def test_the_client_never_holds_the_fine_graph(keeps_graph, monkeypatch):
    gather, expected = DaskStrips.gather, MBO().fit(SORTED, SORTED_Y)

    def gather_no_edges(strips):
        gathered = gather(strips)
        assert not sp.issparse(gathered)
        return gathered

    with monkeypatch.context() as patch:
        patch.setattr(DaskStrips, "gather", gather_no_edges)
        model = on_cluster(MBO())
        assert not {"graph_", "state_", "label_distributions_"} & vars(model).keys()
        assert estimate_score(model).score == pytest.approx(estimate_score(expected).score)
        assert np.mean(model.predict(SORTED + 0.3) == expected.predict(SORTED + 0.3)) > 0.98
    assert agreement(model, expected) > 0.99
    assert abs(model.graph_ - expected.graph_).max() < 1e-12
    assert_allclose(model.label_distributions_, expected.label_distributions_, atol=1e-3)
    for found in model.label_distributions_, model.predict_proba(SORTED), model.state_:
        assert_allclose(found.sum(axis=1), 1, rtol=1e-12)
    assert_array_equal(model.state_.argmax(axis=1), model.transduction_)
    assert_allclose(model.class_masses_, expected.class_masses_, atol=1e-3)
    assert len(set(suggest_rows(model, 5))) == 5


@pytest.mark.parametrize("Classifier", [MBO, MultiClassObstacleClassifier])
def test_masses_hold_and_the_energy_falls_across_the_strips(keeps_graph, Classifier):
    prior = [0.4, 0.35, 0.25]
    model = on_cluster(Classifier(class_prior=prior))
    assert_allclose(model.class_masses_, prior, atol=1e-10)
    assert_allclose(model.state_.mean(axis=0), prior, atol=1e-6)
    assert_energy_falls(model, rounding=1e-3)
    assert agreement(model, Classifier(class_prior=prior).fit(SORTED, SORTED_Y)) > 0.98


@pytest.mark.filterwarnings("ignore:.*no path to a label")
def test_copies_blanks_weights_and_doubts_fare_as_in_memory(keeps_graph):
    rows, y = np.r_[SORTED, SORTED[:50], np.zeros((2, 12))], np.r_[SORTED_Y, np.full(52, -1)]
    weights = np.random.default_rng(0).choice([0.01, 1, 2], len(y), p=[0.02, 0.6, 0.38])
    options = {"metric": "cosine", "pin_labels": False, "degree_exponent": 1, "other_class": 9}
    model = on_cluster(MBO(**options), rows, y, sample_weight=weights)
    expected = MBO(**options).fit(rows, y, sample_weight=weights)
    assert abs(model.graph_ - expected.graph_).max() < 1e-9
    assert_array_equal(model.unreached_, expected.unreached_)
    assert_allclose(model.label_distributions_, expected.label_distributions_, atol=1e-5)
    assert_allclose(model.class_masses_, expected.class_masses_, atol=1e-9)
    assert agreement(model, expected) > 0.96  # strips of 430 rows each hold masses of their own


def test_a_client_needs_room_for_the_results_alone(keeps_graph, monkeypatch):
    monkeypatch.setattr(
        psutil, "virtual_memory", partial(psutil.virtual_memory()._replace, total=3e5)
    )
    with pytest.raises(ValueError, match="this machine's memory"):
        MBO().fit(SORTED, SORTED_Y)
    assert accuracy(on_cluster(MBO()).update_labels(SORTED_Y), SORTED_TRUTH) > 0.88


def test_the_kept_lists_are_the_gathered_ones(keeps_graph, local_model, monkeypatch):
    monkeypatch.setattr(dask_strips, "_MAX_BRANCHES", 3)  # so that they travel in several rounds
    assert abs(fit_cells(chunked(X, 75)).graph_ - local_model.graph_).max() < 1e-12


def test_a_worker_lost_during_the_scheme_changes_no_label(keeps_graph, client, monkeypatch):
    expected, update = on_cluster(MBO()), DaskStrips.update
    doomed = [min(client.run(os.getpid).values())]

    def end_worker_and_update(strips, function, *given):
        if doomed and getattr(function, "__name__", "") == "_take_step":
            os.kill(doomed.pop(), signal.SIGTERM)
        return update(strips, function, *given)

    monkeypatch.setattr(DaskStrips, "update", end_worker_and_update)
    model = on_cluster(MBO())
    assert not doomed
    assert_array_equal(model.state_, expected.state_)


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
def test_a_model_outlives_the_cluster_that_kept_its_graph(keeps_graph, client):
    with (
        Client(client.scheduler.address, set_as_default=False) as own,
        dask.config.set(scheduler=own),
    ):
        model = on_cluster(MBO(neighbors_algorithm="approximate"))
        answers, edges = (
            model.predict_proba(SORTED[:99] + 0.3),
            read_labeled_graph(model).graph.edges,
        )
    with dask.config.set(scheduler="threads"):
        saved = pickle.dumps(model)
        loaded = pickle.loads(saved)
    assert b"dask" not in saved
    assert abs(loaded.graph_ - edges).max() < 1e-12
    assert_array_equal(loaded.label_distributions_, model.label_distributions_)
    assert_allclose(loaded.predict_proba(SORTED[:99] + 0.3), answers, atol=1e-3)
    assert agreement(model.update_labels(SORTED_Y), loaded) > 0.99  # on another client


def test_a_kept_graph_takes_new_rows_and_travels(keeps_graph, client):
    model = on_cluster(MBO(), SORTED[:2900], SORTED_Y[:2900]).add_rows(
        SORTED[2900:], SORTED_Y[2900:]
    )
    assert read_labeled_graph(model).graph.is_on_cluster
    assert accuracy(model, SORTED_TRUTH) > 0.88
    (scattered,) = client.scatter([model])
    moved = client.submit(lambda model: model, scattered).result(timeout=60)
    assert_array_equal(moved.predict(SORTED + 0.3), model.predict(SORTED + 0.3))
    assert abs(moved.graph_ - model.graph_).max() < 1e-12
