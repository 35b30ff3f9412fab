"""The user's own classifier, as one more learner."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multiclass import OutputCodeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.validation import check_is_fitted

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import _coarse, knn_graph
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV, estimate_score
from tests.data import accuracy, blobs, digits, orders, outside_scores

# Only a model that is told to multiply the first two columns sees the classes.
X = np.random.default_rng(0).standard_normal((700, 20))
TRUTH = (X[:, 0] * X[:, 1] > 0).astype(int)
Y = np.where(np.arange(700) < 100, TRUTH, -1)


def product(rows):
    return np.asarray(rows)[:, :2].prod(axis=1, keepdims=True)


def knowing(last=None):
    return make_pipeline(FunctionTransformer(product), last or LogisticRegression(C=100))


@pytest.mark.parametrize(
    "last",
    [
        None,
        DecisionTreeClassifier(),
        SVC(C=100),
        OutputCodeClassifier(DecisionTreeClassifier(), code_size=4),
    ],
    ids=["probabilities", "votes", "margins", "classes alone"],
)
def test_a_better_estimator_takes_over_also_for_new_rows(last):
    alone = knowing(last).fit(X[:100], Y[:100]).score(X[100:], TRUTH[100:])
    model = MBO(estimator=knowing(last)).fit(X[:500], Y[:500])
    assert accuracy(model, TRUTH[:500]) > alone - 0.02 > 0.9
    assert model.score(X[500:], TRUTH[500:]) > alone - 0.03
    assert model.learner_weights_["estimator"] > 0.8


@pytest.mark.parametrize("strategy", ["uniform", "stratified", "most_frequent", "prior"])
def test_a_useless_estimator_costs_nothing(strategy):
    X, y, truth = digits(per_class=10)
    model = MBO(estimator=DummyClassifier(strategy=strategy)).fit(X, y)
    assert accuracy(model, truth) > accuracy(MBO().fit(X, y), truth) - 0.005


def test_one_that_has_learned_its_labels_by_heart_is_not_believed():
    X, y, _ = blobs(sizes=(150, 150), spread=2, per_class=50)
    by_noise = make_pipeline(FunctionTransformer(lambda rows: rows[:, 5:]), KNeighborsClassifier(1))
    twice = MBO(estimator=by_noise).fit(np.r_[X, X], np.r_[y, y])
    assert twice.learner_weights_["estimator"] < 0.02


def test_it_is_cloned_and_seeded():
    forest, state = RandomForestClassifier(3), np.random.get_state()[1].copy()  # noqa: NPY002
    X, y, _ = blobs(spread=3, per_class=10)
    search = GridSearchCV(forest, {"max_depth": [1, 3]}, cv=KFold(2, shuffle=True))
    first, second = (MBO(estimator=search).fit(X, y) for _ in range(2))
    assert_array_equal(first.label_distributions_, second.label_distributions_)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert forest.random_state is search.cv.random_state is None
    with pytest.raises(NotFittedError):
        check_is_fitted(forest)


def test_it_reads_a_frame_by_its_names_and_the_classes_by_theirs():
    frame = pd.DataFrame(X[:, ::-1], columns=[*"abcdefghijklmnopqrst"]).assign(town="Ayr")
    y = np.array(["even", "odd", None])[Y]
    columns = make_column_transformer((FunctionTransformer(product), ["s", "t"]))
    estimator = make_pipeline(columns, DecisionTreeClassifier(class_weight={"even": 1, "odd": 2}))
    given, truth = frame[:500].copy(), np.array(["even", "odd"])[TRUTH]
    model = MBO(estimator=estimator).fit(given, y[:500])
    given[["s", "t"]] = 0.0
    model = pickle.loads(pickle.dumps(model))
    assert model.score(frame[500:], truth[500:]) > 0.95
    assert accuracy(model.add_rows(frame[500:]), truth) > 0.95


def test_one_that_cannot_read_x_gets_the_encoded_or_the_dense_rows():
    frame, y, truth = orders()
    model = MBO(estimator=LogisticRegression()).fit(frame[:200], y[:200])
    assert model.learner_weights_["estimator"] > 0.02
    assert model.score(frame[200:], truth[200:]) > 0.85
    X, y, truth = blobs(per_class=10)
    assert (
        MBO(estimator=GaussianNB()).fit(sp.csr_array(X), y).score(sp.csr_array(X + 1), truth) == 1
    )


def test_an_empty_row_and_labels_too_few_for_its_folds_do_not_stop_it():
    X, y, truth = blobs(per_class=2)
    model = MBO(estimator=KNeighborsClassifier(6)).fit(np.r_[X, np.nan * X[:1]], np.r_[y, -1])
    assert_array_equal(model.transduction_[:-1], truth)


def test_a_frozen_classifier_is_refused_since_it_knows_the_hidden_labels():
    frozen = FrozenEstimator(LogisticRegression().fit(X, TRUTH))
    for estimator in frozen, make_pipeline(FunctionTransformer(), frozen):
        with pytest.raises(ValueError, match="frozen"):
            MBO(estimator=estimator).fit(X, Y)


def test_a_frozen_transformer_is_left_as_it_is():
    projection = PCA(2).fit(X)
    MBO(estimator=make_pipeline(FrozenEstimator(projection), knowing())).fit(X, TRUTH * 0 - 1)
    assert projection.random_state is None


def test_its_own_errors_show():
    picking = make_pipeline(make_column_transformer(("passthrough", ["z"])), RidgeClassifier())
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"])
    with pytest.raises(ValueError, match=r"not (a column|columns) of the dataframe"):
        MBO(estimator=picking).fit(frame, Y)
    with pytest.raises(ValueError, match="picks columns"):
        MBO().fit(frame, TRUTH * 0 - 1).set_params(estimator=picking).update_labels(Y)
    with pytest.raises(ValueError, match="'C' parameter"):
        MBO(estimator=LogisticRegression(C=-1)).fit(X, Y)
    with pytest.raises(ValueError, match="estimator needs the features"):
        MBO(estimator=RidgeClassifier(), affinity="precomputed").fit(knn_graph(X), Y)


def test_its_parameters_can_be_searched():
    model, grid = (
        MBO(estimator=knowing(DecisionTreeClassifier())),
        {"estimator__decisiontreeclassifier__min_samples_leaf": [45, 1]},
    )
    for search in (
        GridSearchCV(model, grid, cv=SemiSupervisedKFold(2)),
        TransductiveGridSearchCV(model, grid, cv=2),
        TransductiveGridSearchCV(MBO(), {"estimator": [None, knowing()]}, cv=2),
    ):
        assert search.fit(X, Y).best_index_ == 1
        assert search.best_score_ > 0.9


def test_it_waits_for_labels_of_two_classes():
    model = MBO(estimator=knowing()).fit(X, prior_proba=outside_scores(TRUTH))
    assert "estimator" not in model.learner_weights_
    assert accuracy(model.update_labels(Y), TRUTH) > 0.95
    X_few, y, truth = blobs(per_class=1)
    assert accuracy(MBO(estimator=RidgeClassifier()).fit(X_few, y), truth) == 1


def test_weights_reach_it_and_a_row_of_weight_zero_is_a_new_row():
    X, y, _ = blobs(spread=3, per_class=10)
    weights = np.where(np.arange(120) % 7 == 0, 0, 1 + np.arange(120) % 2)
    model = MBO(estimator=LogisticRegression(tol=1e-8, max_iter=999))
    found = model.fit(X, y, weights).label_distributions_[weights == 0]
    model.fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert_allclose(found, model.predict_proba(X[weights == 0]), atol=1e-3)


def test_on_two_levels_and_on_dask(monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", 200)
    for rows in X, da.from_array(X, (300, -1)):
        model = MBO(estimator=knowing()).fit(rows, Y)
        assert accuracy(model, TRUTH) > 0.95
        assert np.mean(np.asarray(model.predict(1.1 * rows)) == TRUTH) > 0.95
        assert estimate_score(model, n_splits=2).score > 0.9
