"""A device that is named, and is not there."""

import pickle
import sys

import pytest
from numpy.testing import assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import knn_graph, nearest_neighbors
from skmbo.model_selection import held_out_proba
from tests.data import assert_unchanged, blobs

X, Y, _ = blobs(spread=2)


@pytest.fixture
def without_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "skmbo._backends.torch_backend", raising=False)


def assert_refused_before_any_work(device, error, match):
    model = MBO().fit(X, Y).set_params(device=device)
    attributes, unreadable = vars(model).copy(), object()
    for work in (
        lambda: model.fit(unreadable, Y),
        lambda: model.add_rows(unreadable),
        lambda: model.update_labels(unreadable),
        lambda: nearest_neighbors(unreadable, device=device),
        lambda: knn_graph(unreadable, device=device),
        lambda: knn_graph(unreadable, affinity="precomputed", device=device),
    ):
        with pytest.raises(error, match=match):
            work()
    assert_unchanged(model, attributes)


@pytest.mark.usefixtures("without_torch")
def test_a_missing_extra_is_named():
    assert_refused_before_any_work("cuda", ImportError, r"skmbo\[gpu\].*device=None")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta", "mps", ""])
def test_a_missing_device_is_named(device, name):
    assert_refused_before_any_work(name, ValueError, f"device='{name}' cannot be used.*device=None")


@pytest.mark.parametrize("value", [0, True, ["cuda"]])
def test_a_device_is_given_by_its_name(value):
    assert_refused_before_any_work(value, ValueError, "such as 'cuda'")


def assert_answers_on_the_cpu(name, capsys):
    model = MBO().fit(X, Y)
    expected, held_out = model.predict_proba(X + 0.5), held_out_proba(model)
    loaded = pickle.loads(pickle.dumps(model.set_params(device=name)))
    assert_array_equal(loaded.predict_proba(X + 0.5), expected)
    assert_array_equal(held_out_proba(loaded), held_out)
    assert capsys.readouterr() == ("", "")
    loaded.set_params(verbose=1).predict(X)
    assert f"device='{name}' cannot be used on this machine" in capsys.readouterr().err


@pytest.mark.usefixtures("without_torch")
def test_a_saved_model_answers_without_pytorch(capsys):
    assert_answers_on_the_cpu("cuda", capsys)


def test_a_saved_model_answers_without_its_device(device, capsys):
    assert_answers_on_the_cpu("cuda:99", capsys)
