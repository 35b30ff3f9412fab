"""The classifiers on a device, against the same classifiers without one."""

import gc
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.series import Series
from skmbo._learners import features
from skmbo.dynamics import Laplacian, diffuse, step
from skmbo.graph import _coarse
from skmbo.graph._index.exact import ExactIndex, _ExactSearch
from skmbo.labeling import suggest_rows
from skmbo.model_selection import (
    LabeledOnly,
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    WithUnlabeled,
    compare,
    held_out_proba,
)
from tests.chunks import chunked
from tests.data import (
    assert_energy_falls,
    assert_unchanged,
    batches,
    blobs,
    digits,
    network,
    table,
)
from tests.devices import ON_DEVICE, as_on_a_gpu, backend_on, limit_memory, spy

torch = pytest.importorskip("torch")
device_module = pytest.importorskip("skmbo._backends.torch_backend")
FakeTensorMode = pytest.importorskip("torch._subclasses").FakeTensorMode
Device, DeviceRows = device_module.TorchBackend, device_module._TorchRows
DeviceSeries = device_module._TorchSeries
Screen = pytest.importorskip("skmbo._backends.torch_search").Screen
pytestmark = ON_DEVICE

X, Y, _ = digits()
QUERIES = digits(560)[0][500:]


def assert_alike(model, expected, queries=QUERIES):
    assert np.mean(model.transduction_ == expected.transduction_) >= 0.995
    assert abs(model.graph_ - expected.graph_).max() < 1e-6
    assert np.abs(model.label_distributions_ - expected.label_distributions_).mean() < 1e-4
    assert np.abs(model.predict_proba(queries) - expected.predict_proba(queries)).mean() < 1e-4


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_is_that_of_the_cpu(Classifier, device, metric):
    X, y, _ = digits(1200)
    model = Classifier(metric=metric, device=device).fit(X, y)
    assert_alike(model, Classifier(metric=metric).fit(X, y), QUERIES + 1)
    assert_allclose(model.state_.mean(axis=0), model.class_masses_, atol=1e-9)
    assert_energy_falls(model, 1e-6 * np.abs(model.energy_).max())


def test_a_fit_on_two_levels_is_that_of_the_cpu(device, monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", 300)
    X, y, _ = digits(1200)
    for rows in X, np.c_[X, X[:, ::-1]]:  # the wider ones are projected
        assert_alike(MBO(device=device).fit(rows, y), MBO().fit(rows, y), rows[:50] + 1)


@pytest.mark.parametrize("change", [lambda X: X + 1e8, lambda X: X * 1e-200, lambda X: X * 1e200])
def test_the_feature_models_take_any_offset_and_scale(device, change):
    X, y, _ = table()
    model, expected = (MBO(device=each).fit(change(X), y) for each in (device, None))
    assert model.feature_weight_ == pytest.approx(expected.feature_weight_, rel=1e-3)
    assert model.feature_weight_ > 0.5
    assert_alike(model, expected, change(X[:50] + 0.3))


def test_single_precision_and_many_labels_change_nothing(device, monkeypatch):
    monkeypatch.setattr(features, "_SINGLE_PRECISION_FROM", 0)
    X, y, _ = table(n_labels=700)
    assert_alike(MBO(device=device).fit(X, y), MBO().fit(X, y), X[:50] + 0.3)


def test_all_options_reach_the_device_and_mix_no_array_with_a_tensor(device):
    rows, y = np.r_[X, X[:5]], np.r_[np.where(Y == 9, -1, Y), [-1] * 5]
    params = {"other_class": 9, "pin_labels": False, "metric": "cosine", "n_jobs": 1}
    for weights in np.arange(len(y)) % 7 + (y >= 0), np.ones(len(y)):
        expected = MBO(**params).fit(rows, y, weights).add_rows(QUERIES[:9])
        tensors = [torch.tensor(each, device=device) for each in (rows, y, weights, QUERIES)]
        with as_on_a_gpu():
            model = MBO(device=device, **params).fit(*tensors[:3]).add_rows(tensors[3][:9])
            assert_alike(model, expected, tensors[3])
            assert model.score(*tensors[:3]) > 0.9


@pytest.mark.parametrize("n_centres", [200, 6000])
def test_batches_are_aligned_as_on_the_cpu(device, monkeypatch, n_centres):
    monkeypatch.setattr(_coarse, "N_CENTRES", n_centres)
    X, y, _, batch = batches()
    expected = MBO(other_class=3).fit(X, y, batch=batch)
    with as_on_a_gpu():
        model = MBO(other_class=3, device=device, n_jobs=1)
        model.fit(X, y, batch=torch.tensor(batch, device=device))
    assert_alike(model, expected, X[::9] + 0.3)


def test_a_network_is_labelled_as_on_the_cpu(device):
    X, y, _, edges = network()
    adjacency = torch.tensor(edges.toarray(), device=device).to_sparse()
    with as_on_a_gpu():
        model = MBO(device=device, n_jobs=1).fit(X, y, adjacency=adjacency)
    assert_alike(model, MBO().fit(X, y, adjacency=edges), X[:50] + 0.3)


def test_the_search_the_diffusion_and_the_models_all_run_on_the_device(device, monkeypatch):
    monkeypatch.setattr(ExactIndex, "is_cheap", False)
    monkeypatch.delattr(_ExactSearch, "_search_on_cpu")
    monkeypatch.delattr(Series, "sum")
    steps = [(Screen, "sift"), (DeviceRows, "_call"), (DeviceSeries, "sum")]
    calls, model = [spy(monkeypatch, *step) for step in steps], MBO(device=device)
    for work, expected in [
        (lambda: model.fit(X, Y), [True, True, True]),
        (lambda: model.predict(QUERIES), [True, True, False]),
        (lambda: model.add_rows(QUERIES), [True, True, True]),
        (lambda: model.update_labels(np.r_[Y, [-1] * 60]), [False, True, True]),
        (lambda: held_out_proba(model, groups=range(560)), [False, True, True]),
        (lambda: suggest_rows(model.set_params(class_prior="graph"), 3), [False, False, True]),
    ]:
        model.class_prior = "graph"
        before = [len(each) for each in calls]
        work()
        assert [len(each) > count for each, count in zip(calls, before, strict=True)] == expected


def test_added_rows_give_the_fit_on_all_rows(device):
    model = MBO(device=device).fit(X, Y).add_rows(QUERIES)
    assert_alike(model, MBO().fit(np.r_[X, QUERIES], np.r_[Y, [-1] * 60]), QUERIES + 1)


def is_sent(array):
    return isinstance(array, np.ndarray)


def count_sent_rows(calls):
    return sum(len(array) for _, array in calls if is_sent(array) and array.shape[1:] == (64,))


def test_added_rows_send_no_points_for_a_search_on_the_cpu(device, monkeypatch):
    model = MBO(metric="manhattan", feature_weight=0, device=device).fit(X, Y)
    sent = spy(monkeypatch, Device, "send")
    model.add_rows(QUERIES[:9])
    assert count_sent_rows(sent) == 0


def test_a_row_is_answered_alike_alone_in_a_batch_and_on_dask(device):
    model = MBO(device=device).fit(X, Y)
    together = model.predict_proba(QUERIES)
    assert_allclose([model.predict_proba([row])[0] for row in QUERIES[:5]], together[:5], atol=1e-5)
    assert_allclose(model.predict_proba(QUERIES[::-1][:1]), together[-1:], atol=1e-5)
    assert_allclose(model.predict_proba(chunked(QUERIES, 25)).compute(), together, atol=1e-5)
    assert_allclose(model.predict_proba(sp.csr_array(QUERIES)), together, atol=1e-5)


@pytest.mark.parametrize(
    ("params", "container", "reason"),
    [
        ({}, np.asarray, None),
        ({"metric": "cosine"}, np.asarray, None),
        ({"metric": "precomputed"}, lambda X: cdist(X, X), None),
        ({"metric": "manhattan"}, np.asarray, "the metric is 'manhattan'"),
        ({}, sp.csr_array, "X is sparse"),
        ({}, lambda X: X[:, :3], "X has so few columns"),
        ({"neighbors_algorithm": "approximate"}, np.asarray, "the search is approximate"),
        ({}, lambda X: chunked(X, 50), "X is not in memory"),
    ],
)
def test_a_search_on_the_cpu_is_told_when_verbose(device, params, container, reason, capsys):
    X, y, _ = blobs(spread=2)
    model = MBO(device=device, **params).fit(container(X), y)
    assert_array_equal(model.transduction_, MBO(**params).fit_predict(container(X), y))
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=1).fit(container(X), y)
    told = capsys.readouterr().err
    assert "CPU" not in told if reason is None else f"on the CPU, because {reason}" in told


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16", "uint8"])
def test_a_tensor_of_any_type_is_read_and_the_points_are_sent_once(
    device, dtype, metric, monkeypatch
):
    rows, y = np.r_[X, X[:5]], np.r_[Y, [-1] * 5]
    tensor = torch.tensor(rows.T.copy(), device=device).to(getattr(torch, dtype)).T
    tensor.requires_grad_(tensor.is_floating_point())
    sent = spy(monkeypatch, Device, "send")
    model = MBO(metric=metric, device=device).fit(tensor, y)
    assert count_sent_rows(sent) == len(X)
    assert_array_equal(tensor.detach().double().cpu(), rows)
    assert_alike(model, MBO(metric=metric).fit(rows.astype(np.float32), y))


def test_a_model_holds_arrays_alone_and_lets_go_of_the_tensor(device):
    tensor = torch.tensor(X, device=device)
    model = MBO(device=device).fit(tensor, torch.tensor(Y, device=device))
    assert not any(isinstance(value, torch.Tensor) for value in vars(model).values())
    expected = model.predict_proba(QUERIES)
    assert type(expected) is type(model.predict(tensor)) is type(model.classes_) is np.ndarray
    tensor.zero_()
    gc.disable()
    try:
        reference = weakref.ref(tensor.untyped_storage())
        del tensor
        assert reference() is None
    finally:
        gc.enable()
    assert_allclose(model.predict_proba(QUERIES), expected, atol=1e-5)


def test_a_tensor_chooses_the_device_only_if_it_lies_on_a_gpu(device, monkeypatch):
    calls = spy(monkeypatch, Screen, "sift")
    MBO().fit(torch.tensor(X, device=device, requires_grad=True), Y)
    assert bool(calls) == (device != "cpu")


def test_bad_cells_of_a_tensor_are_named(device):
    tensor = torch.tensor(X, device=device)
    tensor[7, 3] = torch.inf
    with pytest.raises(ValueError, match="column 3, at row 7"):
        MBO(device=device).fit(tensor, Y)


def test_the_tools_take_tensors(device):
    tensor, folds = torch.tensor(X, device=device), SemiSupervisedKFold(2)
    search = TransductiveGridSearchCV(MBO(n_jobs=1), {"device": [device, None]}, cv=folds)
    with as_on_a_gpu():
        scores = search.fit(tensor, Y).cv_results_["mean_test_score"]
        wrapped = WithUnlabeled(
            MBO(device=device, n_jobs=1), tensor[np.flatnonzero(Y < 0).tolist()]
        )
        wrapped.fit(tensor[np.flatnonzero(Y >= 0).tolist()], Y[Y >= 0])
    assert scores[0] == scores[1]
    assert np.mean(wrapped.predict(QUERIES) == search.predict(QUERIES)) > 0.95


def test_a_fit_on_a_device_that_is_smaller_than_x_streams_it(device, monkeypatch):
    X, y, _ = blobs((60, 60, 60), spread=1, n_features=300)
    limit_memory(monkeypatch, X.nbytes // 2)
    sent = spy(monkeypatch, Device, "send")
    assert_alike(MBO(device=device).fit(X, y), MBO().fit(X, y), X[:9] + 0.3)
    assert max(array.nbytes for _, array in sent if is_sent(array)) < X.nbytes / 8


@pytest.mark.parametrize(
    "step", [(Screen, "_multiply"), (features.Scaler, "transform"), (DeviceSeries, "_sum_panel")]
)
def test_running_out_of_memory_is_told_and_leaves_the_model_as_it_was(device, step, monkeypatch):
    model = MBO(device=device).fit(X, Y)
    attributes, expected = vars(model).copy(), model.predict_proba(QUERIES)
    with monkeypatch.context() as patch:
        patch.setattr(*step, lambda *_, **__: torch.empty(2**60, dtype=torch.uint8, device=device))
        for work in lambda: model.fit(X[::-1], Y[::-1]), lambda: model.add_rows(QUERIES):
            with pytest.raises(MemoryError, match=r"ran out of memory.*device=None"):
                work()
    assert_unchanged(model, attributes)
    assert_allclose(model.predict_proba(QUERIES), expected, atol=1e-5)
    assert len(model.add_rows(QUERIES).transduction_) == 560


def test_fits_in_several_threads_share_a_device(device):
    with ThreadPoolExecutor(3) as threads:
        models = list(threads.map(lambda _: MBO(device=device).fit(X, Y), range(3)))
    for model in models:
        assert_alike(model, MBO().fit(X, Y))


@pytest.mark.parametrize("container", [torch.clone, list, lambda prior: dict(enumerate(prior))])
def test_a_saved_model_needs_no_pytorch(device, container):
    prior = container(torch.full((10,), 0.1))
    model = MBO(device=torch.device(device), class_prior=prior).fit(X, Y)
    model.predict(QUERIES)
    saved = pickle.dumps(model)
    assert b"torch" not in saved
    assert pickle.loads(saved).device == device
    assert_alike(pickle.loads(saved), model)


def test_a_saved_wrapper_needs_no_pytorch(device):
    unlabeled = torch.tensor(X[Y < 0], device=device)
    wrapped = WithUnlabeled(MBO(device=device), unlabeled).fit(X[Y >= 0], Y[Y >= 0])
    saved = pickle.dumps(wrapped)
    assert b"torch" not in saved
    assert wrapped.X_unlabeled is unlabeled
    assert_array_equal(pickle.loads(saved).X_unlabeled, X[Y < 0])
    assert_array_equal(pickle.loads(saved).predict(QUERIES), wrapped.predict(QUERIES))


def test_pytorch_is_imported_for_a_device_alone():
    program = """
import pickle, sys
import skmbo.dynamics, skmbo.graph, skmbo.labeling, skmbo.model_selection, skmbo.plotting
X, y = pickle.load(sys.stdin.buffer)
model = pickle.loads(pickle.dumps(skmbo.MassConservingMBOClassifier().fit(X, y).add_rows(X + 1)))
model.predict(X), skmbo.graph.knn_graph(X)
assert "torch" not in sys.modules
model.set_params(device="cpu").predict(X)
assert "torch" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], input=pickle.dumps((X, Y)), check=True)


@pytest.mark.parametrize(("fraction", "expected"), [(1.0, 430), (0.2, 130), (0.05, 0)])
def test_free_memory_counts_pytorchs_cache_and_the_users_cap(fraction, expected):
    cuda = SimpleNamespace(
        device=lambda _: nullcontext(),
        mem_get_info=lambda _: (400, 1000),
        memory_reserved=lambda _: 100,
        memory_allocated=lambda _: 70,
        get_per_process_memory_fraction=lambda _: fraction,
    )
    assert all(hasattr(torch.cuda, name) for name in vars(cuda))
    assert device_module._free_bytes(cuda, None) == expected


def test_asking_for_memory_keeps_the_current_card_and_works_under_another_allocator():
    cards = [0]

    @contextmanager
    def device(place):
        cards.append(place)
        yield
        cards.pop()

    def switch(place):
        cards[-1] = place
        raise RuntimeError("CUDAPluggableAllocator does not yet support this.")

    cuda = SimpleNamespace(
        device=device,
        mem_get_info=lambda _: (2**33, 2**34),
        memory_reserved=lambda _: 0,
        get_per_process_memory_fraction=switch,
    )
    assert device_module._free_bytes(cuda, 1) == 2**33
    assert cards == [0]


@pytest.mark.parametrize("adds_in_half", [False, True])
def test_cuda_adds_in_single_precision_and_no_switch_is_touched(adds_in_half, monkeypatch, request):
    switches = torch.backends.cuda.matmul
    monkeypatch.setattr(torch.version, "cuda", "12")
    request.addfinalizer(lambda: setattr(switches, "allow_fp16_accumulation", False))
    switches.allow_fp16_accumulation = adds_in_half
    with backend_on("cpu").working(), FakeTensorMode():
        rows = torch.empty((8, 16), dtype=torch.half, device="cuda")
        assert Screen(None, slice(8), rows, False)._multiply(rows).dtype == torch.float32
        assert switches.allow_fp16_accumulation == adds_in_half
        assert switches.allow_fp16_reduced_precision_reduction


def test_tensors_serve_wherever_arrays_do(device):
    rows, y = (torch.tensor(each, device=device) for each in (X, Y))
    expected, linear = MBO(n_jobs=1).fit(X, Y), LogisticRegression(max_iter=500)
    laplacian, state = Laplacian(expected.graph_), torch.tensor(expected.state_, device=device)
    prior = torch.ones(len(expected.classes_), device=device, requires_grad=True) / 2
    hybrid, listed, in_a_network = rows.to_sparse(1), list(rows), rows.clone().requires_grad_() * 1
    labels, pinned, masses = list(y), y >= 0, state.sum(dim=0)
    with as_on_a_gpu():
        for given in hybrid, listed:
            assert_array_equal(MBO(n_jobs=1).fit_predict(given, labels), expected.transduction_)
        assert_allclose(diffuse(laplacian, state, 1), diffuse(laplacian, expected.state_, 1))
        step(laplacian, state, tau=1, epsilon=1, masses=masses, pinned=pinned)
        found = LabeledOnly(linear).fit(rows, y).predict(rows)
        assert_array_equal(found, LabeledOnly(linear).fit(X, Y).predict(X))
        tables = (compare([linear], *given, cv=2) for given in ((rows, y), (X, Y)))
        assert_array_equal(*(table["score"] for table in tables))
        held_out_proba(clone(MBO(class_prior=prior, n_jobs=1)).fit(rows, y), n_splits=2)
        assert_array_equal(clone(WithUnlabeled(MBO(), in_a_network)).X_unlabeled, X)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")]
)
def test_cudas_ways_to_run_out_of_memory_get_one_error(device, error):
    with pytest.raises(MemoryError, match="Free some"), backend_on(device).working():
        raise error


def test_a_fit_leaves_pytorch_as_it_was(device):
    X, y, _ = blobs(spread=2)
    n_threads, random_state = torch.get_num_threads(), torch.get_rng_state()
    with torch.inference_mode():
        model = MBO(device=device).fit(X, y)
        model.predict(X)
    assert (model.predict(X) == model.transduction_).all()
    assert torch.get_num_threads() == n_threads
    assert torch.get_rng_state().equal(random_state)


@pytest.mark.parametrize(
    "slip",
    [
        lambda tensor: tensor * blobs()[0][0, :2],
        lambda tensor: blobs()[0][0, :2] @ tensor,
        lambda tensor: tensor.numpy(),
        lambda tensor: tensor + torch.ones(2),
    ],
)
def test_the_strict_mode_of_these_tests_finds_what_would_fail_on_a_gpu(slip):
    tensor = torch.ones(2, dtype=torch.float64)
    with pytest.raises((AssertionError, RuntimeError, TypeError)), as_on_a_gpu():
        slip(tensor)
