import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics.pairwise import rbf_kernel

from skmbo._estimator import saving
from skmbo._estimator.seam import read_labeled_graph
from tests.data import CLASSIFIERS, blobs

SAVED = Path(__file__).parents[1] / "saved_models"
X, Y, TRUTH = blobs(spread=2)


def fit_afresh(model, y):
    """Fit the model's parameters on the rows that `saved_models/make.py` used."""
    rows = blobs(sizes=(12, 12, 12), spread=2, per_class=2, n_features=3)[0]
    rows[-1] = rows[-2]
    if model.affinity == "precomputed":
        rows = rbf_kernel(rows, gamma=0.2)
    return clone(model).fit(sp.csr_array(rows) if model.metric == "cosine" else rows, y)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.stem)
def test_released_models_still_load_and_predict(path):
    model = pickle.loads(path.read_bytes())
    with np.load(path.with_suffix(".npz")) as expected:
        assert_allclose(model.predict_proba(expected["queries"]), expected["probabilities"], 1e-5)
        assert_array_equal(model.predict(expected["queries"]), expected["predictions"])
        assert_array_equal(model.transduction_, expected["transduction"])
        assert_allclose(model.graph_.toarray(), expected["graph"])
        assert_array_equal(read_labeled_graph(model).labels.labeled, expected["y"] != "")

        # Rename the classes in a circle. A fit on the loaded graph must follow.
        state, found = model.update_labels(expected["y"]).state_, model.transduction_
        assert_array_equal(found, fit_afresh(model, expected["y"]).transduction_)
        renamed = dict(zip("abc", "bca", strict=True))
        model.update_labels([renamed.get(label) for label in expected["y"]])
        assert model.transduction_.tolist() == [renamed[k] for k in found]
        assert_allclose(model.state_, np.roll(state, 1, axis=1), atol=1e-3)


@pytest.mark.parametrize("path", sorted(SAVED.glob("others/*.pickle")), ids=lambda path: path.stem)
def test_all_else_that_a_release_saved_still_loads(path):
    saved = pickle.loads(path.read_bytes())
    for model, queries, expected in saved["models"]:
        for each in model, pickle.loads(pickle.dumps(model)):
            assert_allclose(each.predict_proba(queries), expected, 1e-5)
            if path.stem[:2] in ("v1", "v7"):
                assert_array_equal(each.predict(queries), each.classes_[expected.argmax(axis=1)])
    # A pickle names the module of each public class and function, so none may move.
    for module, name, definition in saved["public"]:
        assert definition is getattr(import_module(module), name)


def test_a_model_that_was_saved_with_some_of_its_rows_says_what_it_cannot_do():
    model, queries, _ = pickle.loads((SAVED / "others/v7_large.pickle").read_bytes())["models"][0]
    with pytest.raises(ValueError, match="Call fit on all rows"):
        model.add_rows(queries)
    with pytest.warns(UserWarning, match="relabels by the graph alone"):
        model.update_labels(blobs(spread=1.5)[1])
    assert model.feature_weight_ == 0
    assert np.mean(model.predict(X) == TRUTH) > 0.9


def test_a_model_with_a_blank_row_takes_rows_after_its_migration():
    model, queries, _ = pickle.loads((SAVED / "others/v7_large.pickle").read_bytes())["models"][1]
    rows, y, _ = blobs(spread=1.5)
    rows[np.flatnonzero(y < 0)[5]] = 0
    with pytest.warns(UserWarning, match="1 rows have no path"):
        fresh = clone(model).fit(np.r_[rows, queries[:9]], np.r_[y, [-1] * 9])
    with pytest.warns(UserWarning, match="1 rows have no path"):
        assert (model.add_rows(queries[:9]).graph_ != fresh.graph_).nnz == 0


@pytest.mark.parametrize("version", [1, 7])
def test_an_older_model_reads_x_as_it_did(version):
    model = pickle.loads((SAVED / f"v{version}_MassConservingMBOClassifier.pickle").read_bytes())
    rows = blobs(n_features=3)[0] * [1, 1, 1e4]
    with pytest.warns(UserWarning, match="no path|another class mix"):
        model.add_rows(rows)
    assert_array_equal(read_labeled_graph(model).graph.points.rows.gather()[-120:], rows)
    assert set(model.column_kinds_.values()) == {"number"}
    with pytest.raises(ValueError, match="contains NaN"):
        model.predict([[0, np.nan, 0]])


def test_the_current_format_has_saved_models(Classifier):
    assert (SAVED / f"v{saving.FORMAT_VERSION}_{Classifier.__name__}.pickle").exists()
    assert (SAVED / "others" / f"v{saving.FORMAT_VERSION}.pickle").exists()


def test_a_model_is_saved_under_the_keys_of_its_format(Classifier):
    class Raw:
        def __setstate__(self, saved):
            self.saved = saved

    class RawUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            return Raw if module.startswith("skmbo") else super().find_class(module, name)

    with (SAVED / f"v{saving.FORMAT_VERSION}_{Classifier.__name__}.pickle").open("rb") as file:
        released = RawUnpickler(file).load().saved
    saved = Classifier().fit(X, Y).__getstate__()
    assert saved.keys() == released.keys()
    for part in "attributes", "graph", "labeling":
        assert released[part] is None or saved[part].keys() == released[part].keys()


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_pickle_holds_the_class_and_plain_arrays_alone(Classifier, container):
    model = Classifier().fit(container(np.r_[X, X[:3]]), np.r_[Y, -1, -1, -1])
    operations = pickletools.genops(pickle.dumps(model, protocol=3))
    modules = {name.split()[0] for code, name, _ in operations if code.name == "GLOBAL"}
    assert {name for name in modules if not name.startswith("numpy")} == {"skmbo._classifiers"}
    loaded = pickle.loads(pickle.dumps(model))
    assert vars(loaded).keys() == vars(model).keys()
    assert (loaded.graph_ != model.graph_).nnz == 0
    assert_array_equal(loaded.predict_proba(X + 0.1), model.predict_proba(X + 0.1))
    assert loaded.score(X + 0.1, TRUTH) > 0.8


@pytest.mark.parametrize(("prior", "follows"), [("labeled", True), ([6, 3, 2], False)])
def test_the_shares_and_their_origin_are_saved(prior, follows):
    y = np.where(np.arange(len(X)) < 30, TRUTH, Y)
    model = CLASSIFIERS[0](metric="cosine", class_prior=prior).fit(X, y)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict_proba(0 * X[:1]), [model.class_masses_], atol=1e-6)
    assert read_labeled_graph(loaded).shares_follow_counts == follows


def test_memory_mapped_models_work_in_a_new_process(tmp_path):
    models = [C().fit(rows, Y) for C in CLASSIFIERS for rows in (X, sp.csr_array(X))]
    joblib.dump([(m, X + 0.1, m.predict_proba(X + 0.1), Y) for m in models], tmp_path / "models")
    program = """
import sys, joblib
for model, queries, expected, y in joblib.load(sys.argv[1], mmap_mode="r"):
    assert (model.predict_proba(queries) == expected).all()
    assert (model.update_labels(y).predict_proba(queries) == expected).all()
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "models"], check=True)


def test_a_newer_format_is_refused(Classifier, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        saved = pickle.dumps(Classifier().fit(X, Y))
    with pytest.raises(ValueError, match="Upgrade skmbo"):
        pickle.loads(saved)


def test_a_format_that_was_never_released_is_refused():
    with pytest.raises(ValueError, match=r"version 4.*Fit it again"):
        CLASSIFIERS[0]().__setstate__({"format_version": 4})


@pytest.mark.parametrize("path", sorted(SAVED.glob("v1_*.pickle")), ids=lambda path: path.stem)
def test_a_model_from_before_the_feature_models_stays_on_the_graph_alone(path):
    model = pickle.loads(path.read_bytes())
    for each in model, pickle.loads(pickle.dumps(model)):
        assert clone(each).feature_weight == each.feature_weight_ == 0
    unfitted = type(model)()
    unfitted.__setstate__({"format_version": 1, "attributes": {"tol": 0.5}, "graph": None})
    assert unfitted.get_params() == type(model)(tol=0.5, feature_weight=0).get_params()


@pytest.mark.parametrize("path", sorted(SAVED.glob("v[17]_*.pickle")), ids=lambda path: path.stem)
def test_an_older_model_keeps_its_probabilities_when_it_is_saved_again(path):
    model = pickle.loads(pickle.dumps(pickle.loads(path.read_bytes())))
    assert (model.pin_labels, model.other_class) == (True, None)
    with np.load(path.with_suffix(".npz")) as expected:
        assert_allclose(model.predict_proba(expected["queries"]), expected["probabilities"], 1e-5)
