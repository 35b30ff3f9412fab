import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import knn_graph
from skmbo.labeling import rank_labels, suggest_rows
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV
from tests.data import assert_unchanged, blobs

X, Y, TRUTH = blobs(sizes=(70, 50, 30), spread=2, per_class=8)
WEIGHTS = np.random.default_rng(0).integers(0, 5, len(X))
KEPT = WEIGHTS > 0


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"class_prior": "labeled"},
        {"pin_labels": False},
        {"other_class": 3},
        {"degree_exponent": 1},
    ],
    ids=str,
)
def test_a_weight_is_a_number_of_copies(Classifier, params):
    weighted = Classifier(**params).fit(X, Y, WEIGHTS)
    repeated = Classifier(**params).fit(X.repeat(WEIGHTS, axis=0), Y.repeat(WEIGHTS))
    assert_allclose(weighted.class_masses_, repeated.class_masses_)
    assert_allclose(weighted.label_distributions_, repeated.predict_proba(X), atol=1e-7)
    assert_allclose(weighted.predict_proba(X + 0.3), repeated.predict_proba(X + 0.3), atol=1e-7)


def test_the_masses_count_the_weights():
    weights = np.random.default_rng(0).lognormal(size=len(X))
    model = MBO(class_prior=[5, 3, 2]).fit(X, Y, weights)
    assert_allclose(np.average(model.state_, axis=0, weights=weights), [0.5, 0.3, 0.2])


@pytest.mark.parametrize("unit", [1e-300, 1 / 150, 1e300])
def test_the_unit_of_the_weights_does_not_matter(unit):
    expected = MBO().fit(X, Y, WEIGHTS).label_distributions_
    assert_allclose(MBO().fit(X, Y, unit * WEIGHTS).label_distributions_, expected, atol=1e-6)
    assert_allclose(MBO().fit(X, Y, unit).state_, MBO().fit(X, Y).state_)


@pytest.mark.filterwarnings("ignore:.*another class mix")
@pytest.mark.parametrize("extreme", [1e-300, 1e-6, 1e6, 1e300])
@pytest.mark.parametrize("is_labeled", [False, True])
def test_one_extreme_weight_does_no_harm(Classifier, extreme, is_labeled):
    X, y, truth = blobs(spread=1.2, per_class=8)
    weights = np.ones(len(X))
    weights[np.flatnonzero((y >= 0) == is_labeled)[0]] = extreme
    assert np.mean(Classifier().fit_predict(X, y, weights) == truth) > 0.9


@pytest.mark.parametrize(
    ("params", "rows", "adjacency"),
    [
        ({}, sp.csr_array(X), None),
        ({}, da.from_array(X, (40, -1)), None),
        ({}, X, knn_graph(X)),
        ({"metric": "precomputed"}, cdist(X, X), None),
        ({"affinity": "precomputed"}, knn_graph(X), None),
    ],
    ids=["sparse", "Dask", "network", "distances", "edges"],
)
def test_rows_of_weight_zero_are_answered_as_new_rows(params, rows, adjacency):
    kept = np.flatnonzero(KEPT)
    model = MBO(**params).fit(rows, Y, KEPT, adjacency=adjacency)
    queries = rows[:, kept] if params else rows
    edges = None if adjacency is None else adjacency[kept][:, kept]
    without = MBO(**params).fit(queries[kept], Y[kept], adjacency=edges)
    expected = np.asarray(without.predict_proba(queries))
    expected[kept] = without.label_distributions_
    assert_allclose(model.label_distributions_, expected, atol=1e-6)
    assert_allclose(model.graph_[kept][:, kept].toarray(), without.graph_.toarray())
    assert model.graph_[~KEPT].nnz == 0
    assert not model.unreached_.any()

    loaded = pickle.loads(pickle.dumps(model)).update_labels(Y)
    assert_allclose(loaded.label_distributions_, expected, atol=1e-6)
    assert_allclose(np.asarray(loaded.predict_proba(rows))[~KEPT], expected[~KEPT], atol=1e-6)


def test_a_class_whose_labels_all_weigh_nothing_is_no_class():
    assert MBO().fit(X, Y, TRUTH != 1).classes_.tolist() == [0, 2]


def test_the_tools_leave_rows_of_weight_zero_alone():
    model = MBO(class_prior="graph").fit(X, Y, WEIGHTS)
    assert sorted(suggest_rows(model, len(X))) == np.flatnonzero(KEPT & (Y < 0)).tolist()
    assert sorted(rank_labels(model).rows) == np.flatnonzero(KEPT & (Y >= 0)).tolist()


def test_the_users_weights_are_neither_changed_nor_kept():
    weights = WEIGHTS.astype(float)
    model = MBO().fit(X, Y, pd.Series(weights, copy=False))
    assert_array_equal(weights, WEIGHTS)
    before, weights[:] = model.state_, 1
    assert_array_equal(model.update_labels(Y).state_, before)


def test_metadata_routing_brings_the_weights_through_a_search_and_a_pipeline():
    with config_context(enable_metadata_routing=True):
        model = MBO().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
        search = GridSearchCV(pipeline, {}, cv=SemiSupervisedKFold(2))
        found = search.fit(X, Y, sample_weight=WEIGHTS).best_estimator_[-1]
    expected = MBO().fit(StandardScaler().fit_transform(X), Y, WEIGHTS)
    assert_array_equal(found.label_distributions_, expected.label_distributions_)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("scoring", [None, "accuracy"])
def test_the_transductive_search_weighs_its_fits_and_its_scores(routing, scoring):
    labeled = np.flatnonzero((Y >= 0) & KEPT)
    shown, tested = labeled[::2], labeled[1::2]
    y, weights = Y.copy(), WEIGHTS.astype(float)
    y[tested[0]], weights[tested[0]] = (Y[tested[0]] + 1) % 3, 9
    with config_context(enable_metadata_routing=routing):
        search = TransductiveGridSearchCV(MBO(), {}, cv=[(shown, tested)], scoring=scoring)
        search.fit(X, y, weights)
    assert_array_equal(search.transduction_, MBO().fit_predict(X, y, weights))
    found = MBO().fit_predict(X, np.where(np.isin(np.arange(len(X)), shown), y, -1), weights)
    assert search.best_score_ == pytest.approx(np.average((found == y)[tested], 0, weights[tested]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (WEIGHTS[Y >= 0], r"shape \(24,\).*150 rows.*labelled or not"),
        (np.r_[WEIGHTS[1:], -1], "-1.0 at row 149"),
        (np.r_[np.nan, WEIGHTS[1:]], "nan at row 0"),
        (["heavy"] * 150, "a number for each row"),
        (0 * WEIGHTS, "zero for all rows"),
        (TRUTH == 0, r"Only the classes \[0\]"),
        (np.full(150, 1e308), "too large"),
    ],
)
def test_bad_weights_are_refused_and_change_nothing(weights, message):
    model = MBO().fit(X, Y)
    before = vars(model).copy()
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y, weights)
    assert_unchanged(model, before)
