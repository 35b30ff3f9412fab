import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator import base, fitted
from skmbo.labeling import rank_labels
from tests.data import assert_unchanged, blobs


def test_a_failed_fit_leaves_the_model_as_it_was(Classifier):
    X, y, truth = blobs()
    model = Classifier()
    with pytest.raises(ValueError, match="no labelled row"):
        model.fit(X, np.full(len(X), np.nan))
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, y).predict_proba(X + 0.1)
    with pytest.raises(ValueError, match="square"):
        model.set_params(affinity="precomputed").fit(X[:, :5], y)
    assert_array_equal(model.predict_proba(X + 0.1), before)
    assert_array_equal(before.argmax(axis=1), truth)


def test_a_warning_that_is_raised_leaves_the_model_as_it_was():
    X, y, _ = blobs()
    model = MBO().fit(X, y).set_params(class_prior=[0, 1, 1])
    before = vars(model).copy()
    with pytest.raises(UserWarning, match="less mass"):
        model.fit(X[:, :5], y)
    assert_unchanged(model, before)


def test_during_a_fit_the_model_is_the_old_one(monkeypatch):
    X, y, truth = blobs()
    model, seen, transduce = MBO().fit(X, y), [], fitted.transduce
    monkeypatch.setattr(
        fitted, "transduce", lambda *a: seen.append(model.predict(X)) or transduce(*a)
    )
    model.fit(X[:, :5], np.where(y < 0, -1, y + 10))
    assert_array_equal(seen, [truth])
    assert_array_equal(model.predict(X[:, :5]), truth + 10)


def test_probabilities_end_with_the_model_that_they_began_with(monkeypatch):
    X, y, truth = blobs()
    model, check = MBO().fit(X, y), base.read_features

    def refit_and_check(*arguments, **options):
        model.fit(X[::-1], np.where(y < 0, -1, 2 - y)[::-1])
        return check(*arguments, **options)

    monkeypatch.setattr(base, "read_features", refit_and_check)
    assert_array_equal(model.predict_proba(X).argmax(axis=1), truth)
    assert_array_equal(model.transduction_, 2 - truth[::-1])


def test_a_fit_replaces_the_column_names_and_keeps_the_users_attributes():
    X, y, _ = blobs()
    model = MBO().fit(pd.DataFrame(X).add_prefix("x"), y)
    model.note = "mine"
    assert model.update_labels(y).feature_names_in_[0] == "x0"
    assert not hasattr(model.fit(X, y), "feature_names_in_")
    assert model.note == "mine"


def test_assigned_classes_are_followed():
    X, y, truth = blobs()
    model = MBO().fit(X, y)
    model.classes_ = np.array(["a", "b", "c"])
    assert_array_equal(model.predict(X), model.classes_[truth])
    assert set(rank_labels(model).given) == {"a", "b", "c"}
