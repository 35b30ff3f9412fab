import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator import fitted
from skmbo._input import tables, targets
from skmbo.graph._index.exact import ExactIndex
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV
from tests.data import blobs

X, Y, TRUTH = blobs(spread=2.5, per_class=6)
GRID = {"tau": [1, 3, 10, "auto"], "fidelity": [0, 0.1, 1]}


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.fixture
def searches(monkeypatch):
    """List the searches of a graph, and not those among the labels alone."""
    calls, build = [], ExactIndex.build

    def record(index, *arguments):
        calls.extend([index] * (index.rows.shape[0] > len(X) / 2))
        return build(index, *arguments)

    monkeypatch.setattr(ExactIndex, "build", record)
    return calls


def test_memory_searches_once_a_fold(searches, tmp_path):
    GridSearchCV(MBO(memory=str(tmp_path)), GRID, cv=SemiSupervisedKFold(3), refit=False).fit(X, Y)
    assert len(searches) == 3


def test_memory_is_keyed_by_x_and_the_search_alone(Classifier, searches, tmp_path):
    model = Classifier(memory=tmp_path)
    fresh = model.fit(X, Y).label_distributions_
    assert_array_equal(model.fit(X, Y).label_distributions_, fresh)
    model.set_params(affinity="gaussian", n_jobs=1, random_state=3).fit(X, TRUTH)
    assert len(searches) == 1
    model.fit(X[::-1], Y[::-1])
    model.set_params(n_neighbors=9).fit(X, Y)
    model.set_params(metric="manhattan").fit(X, Y)
    assert len(searches) == 4


def test_the_transductive_search_builds_each_graph_once(searches):
    TransductiveGridSearchCV(MBO(), GRID).fit(X, Y)
    assert len(searches) == 1
    TransductiveGridSearchCV(MBO(), [GRID, {"n_neighbors": [8, 15]}]).fit(X, Y)
    assert len(searches) == 3


def test_the_transductive_search_reads_x_and_y_once_and_fits_the_best_once(monkeypatch):
    checks = count_calls(monkeypatch, tables, "validate_data")
    readings = count_calls(monkeypatch, targets, "parse_labels")
    fits = count_calls(monkeypatch, fitted, "transduce")
    TransductiveGridSearchCV(MBO(), {"tau": [1, 3]}, cv=StratifiedKFold(3)).fit(X, Y)
    assert (len(checks), len(readings), len(fits)) == (1, 1, 2 * 3 + 1)


def test_a_fold_knows_only_the_classes_that_it_is_shown():
    fold = np.flatnonzero(Y > 0), np.flatnonzero(Y == 0)
    search = TransductiveGridSearchCV(MBO(), {}, cv=[fold], error_score="raise")
    assert search.fit(X, Y).best_score_ == 0
    assert search.classes_.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="only one class"):
        search.set_params(cv=[fold[::-1]]).fit(X, Y)


def test_the_best_model_reads_y_by_its_own_marker():
    search = TransductiveGridSearchCV(MBO(), {"unlabeled": [2]}).fit(X, np.where(Y < 0, None, Y))
    assert search.classes_.tolist() == [0, 1]


def test_scores_are_those_of_fits_with_the_tested_labels_hidden(Classifier):
    grid = {"fidelity": [0, 1], "n_neighbors": [8, 15]}
    search = TransductiveGridSearchCV(Classifier(), grid, cv=3, scoring="neg_log_loss").fit(X, Y)
    for fold, (_, test) in enumerate(SemiSupervisedKFold(3).split(X, Y)):
        shown = np.where(np.isin(np.arange(len(Y)), test), -1, Y)
        expected = [
            -log_loss(Y[test], Classifier(**params).fit(X, shown).label_distributions_[test])
            for params in search.cv_results_["params"]
        ]
        assert_allclose(search.cv_results_[f"split{fold}_test_score"], expected)
    best = Classifier(**search.best_params_).fit(X, Y)
    assert search.best_score_ == search.cv_results_["mean_test_score"].max() > -0.9 * np.log(3)
    assert_array_equal(search.label_distributions_, best.label_distributions_)
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X + 0.1), best.predict(X + 0.1))


def test_results_have_the_keys_of_grid_search():
    options = {
        "cv": SemiSupervisedKFold(2),
        "scoring": ["accuracy", "f1_macro"],
        "refit": "f1_macro",
    }
    ours, theirs = (
        Search(MBO(), {"tau": [1, 3]}, **options).fit(X, Y)
        for Search in (TransductiveGridSearchCV, GridSearchCV)
    )
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    assert ours.cv_results_["params"] == theirs.cv_results_["params"]


def test_folds_may_be_any_splitter_or_row_numbers():
    folds = list(SemiSupervisedKFold(3).split(X, Y))
    search = TransductiveGridSearchCV(MBO(), {}, scoring="neg_log_loss", cv=3)
    expected = search.fit(X, Y).best_score_
    assert search.set_params(cv=folds).fit(X, Y).best_score_ == expected
    assert search.set_params(cv=StratifiedKFold(2)).fit(X, Y).n_splits_ == 2


@pytest.mark.xdist_group("processes")
def test_as_the_last_step_of_a_pipeline_with_string_labels():
    frame = pd.DataFrame(X).add_prefix("x")
    y = pd.Series(np.array(["a", "b", "c", "?"])[Y])
    search = TransductiveGridSearchCV(MBO(unlabeled="?"), GRID, n_jobs=2)
    pipeline = clone(make_pipeline(StandardScaler().set_output(transform="pandas"), search))
    assert pipeline.fit(frame, y).score(frame, y) == 1
    assert pipeline.classes_.tolist() == ["a", "b", "c"]
    assert pipeline[-1].best_estimator_.feature_names_in_[0] == "x0"


def test_without_refit_there_is_no_model():
    search = TransductiveGridSearchCV(MBO(), {"tau": [1]}).fit(X, Y)
    assert search.set_params(refit=False).fit(X, Y).best_params_ == {"tau": 1}
    with pytest.raises(NotFittedError, match="refit"):
        search.predict(X)


def test_other_estimators_are_pointed_to_grid_search():
    with pytest.raises(ValueError, match="SemiSupervisedKFold"):
        TransductiveGridSearchCV(LabelSpreading(), {}).fit(X, Y)
