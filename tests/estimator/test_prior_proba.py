"""Scores from outside start a fit, and labels decide how far they are trusted."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import _coarse
from skmbo.labeling import pseudo_labels, rank_labels, suggest_rows
from skmbo.model_selection import (
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    compare,
    estimate_score,
)
from skmbo.plotting import ClassMassDisplay
from tests.data import accuracy, blobs, digits, hide, network, outside_scores, skewed

X, Y, TRUTH = digits(700, per_class=5)
SCORES = outside_scores(TRUTH, signal=2)
ALONE = np.mean(SCORES.argmax(axis=1) == TRUTH)


def blind(n_rows=600):
    """Return rows that tell nothing, labels, the truth, and scores that tell much."""
    rng, truth = np.random.default_rng(1), np.arange(n_rows) % 3
    return rng.normal(size=(n_rows, 5)), hide(truth, 20), truth, outside_scores(truth, signal=2.5)


def test_without_a_label_the_graph_mends_the_scores(Classifier):
    model = Classifier().fit(X, prior_proba=SCORES)
    assert ALONE < 0.7 < 0.92 < accuracy(model, TRUTH)
    assert not model.unreached_.any()
    assert_allclose(model.state_.mean(axis=0), model.class_masses_, atol=1e-6)


def test_hard_votes_for_a_few_rows_will_do():
    votes = np.eye(10)[SCORES.argmax(axis=1)] * (np.arange(700) % 3 == 0)[:, None]
    assert accuracy(MBO().fit(X, prior_proba=votes), TRUTH) > 0.8


def test_rare_and_absent_classes_are_not_evened_out():
    rows = np.flatnonzero((TRUTH < 3) | ((TRUTH == 3) & (np.arange(700) < 100)))
    model = MBO().fit(X[rows], prior_proba=SCORES[rows])
    assert accuracy(model, TRUTH[rows]) > np.mean(SCORES.argmax(axis=1)[rows] == TRUTH[rows]) + 0.2
    assert_array_equal(model.classes_, np.arange(10))


def test_a_good_model_of_a_skewed_table_keeps_its_accuracy():
    X, _, truth = skewed()
    chances = softmax(np.c_[np.full(len(X), 4.0), 1.8 * (X[:, 0] + X[:, 1])], axis=1)
    alone = np.mean(chances.argmax(axis=1) == truth)
    assert accuracy(MBO().fit(X, prior_proba=chances), truth) > alone - 0.02


@pytest.mark.parametrize("has_labels", [False, True])
def test_scores_that_know_more_than_x_are_not_smoothed_away(has_labels):
    X, y, truth, scores = blind()
    model = MBO().fit(X[:400], y[:400] if has_labels else None, prior_proba=scores[:400])
    is_right = scores.argmax(axis=1) == truth
    assert accuracy(model, truth[:400]) > is_right[:400].mean() - 0.02
    assert (
        model.score(X[400:], truth[400:], prior_proba=scores[400:]) > is_right[400:].mean() - 0.03
    )
    assert model.score(X[400:], truth[400:]) < 0.5


@pytest.mark.parametrize(
    "scores",
    [SCORES[::-1], np.roll(SCORES, 1, axis=1), np.eye(10)[(TRUTH + 1) % 10], 0.1 + 0 * SCORES],
    ids=["noise", "misleading", "surely wrong", "constant"],
)
def test_five_labels_a_class_see_through_bad_scores(scores):
    model = MBO().fit(X, Y, prior_proba=scores)
    assert accuracy(model, TRUTH) > accuracy(MBO().fit(X, Y), TRUTH) - 0.01
    assert sum(w for name, w in model.learner_weights_.items() if "prior" in name) < 0.05


def test_good_scores_add_to_the_labels():
    y = hide(TRUTH, 1)
    assert (
        accuracy(MBO().fit(X, y, prior_proba=SCORES), TRUTH)
        > accuracy(MBO().fit(X, y), TRUTH) + 0.05
    )


@pytest.mark.parametrize("per_class", [1, 5, 30])
@pytest.mark.parametrize("lacking", [0, 7])
def test_a_class_that_only_the_scores_know_stays_a_class(per_class, lacking):
    y = np.where(lacking == TRUTH, -1, hide(TRUTH, per_class))
    found = MBO().fit_predict(X, y, prior_proba=SCORES) == lacking
    assert found[lacking == TRUTH].mean() > 0.8
    assert np.mean(TRUTH[found] == lacking) > 0.8


def test_a_class_that_only_the_labels_know_is_found_too():
    older = pd.DataFrame(
        SCORES[:, :9] / SCORES[:, :9].sum(axis=1, keepdims=True), columns=[*"012345678"]
    )
    found = MBO().fit_predict(X, Y, prior_proba=older)
    assert np.mean(found[TRUTH == 9] == 9) > 0.7
    assert np.mean(found == TRUTH) > 0.9
    open_set = MBO(other_class=99, class_prior={99: 0.1})
    found = open_set.fit_predict(X, np.where(np.isin(Y, [0, 9]), -1, Y), prior_proba=older)
    assert np.mean(found[TRUTH == 0] == 0) > 0.8
    assert np.mean(found == 99) == pytest.approx(0.1, abs=0.005)


def test_given_shares_hold_without_labels():
    model = MBO(class_prior={0: 0.2}).fit(X, prior_proba=SCORES)
    assert np.mean(model.transduction_ == 0) == pytest.approx(0.2, abs=0.002)
    with pytest.raises(ValueError, match="without a label"):
        MBO(class_prior="labeled").fit(X, prior_proba=SCORES)


def test_new_rows_do_with_or_without_scores_and_training_rows_keep_their_answers():
    model = MBO().fit(X[:500], prior_proba=SCORES[:500])
    assert model.score(X[500:], TRUTH[500:]) > 0.8
    mixed = np.where(np.arange(200)[:, None] % 2, SCORES[500:], np.nan)
    found = model.predict_proba(X[500:], prior_proba=mixed)
    assert_allclose(found[::2], model.predict_proba(X[500::2]), atol=1e-5)
    assert_allclose(
        found[1::2], model.predict_proba(X[501::2], prior_proba=SCORES[501::2]), atol=1e-5
    )
    for scores in None, SCORES[:500]:
        assert_array_equal(model.predict(X[:500], prior_proba=scores), model.transduction_)


def test_copies_of_a_row_are_told_apart_by_their_scores():
    X, y, truth, scores = blind()
    X = (X > 0).astype(float)
    model = MBO().fit(X, prior_proba=scores)
    assert accuracy(model, truth) > np.mean(scores.argmax(axis=1) == truth) - 0.02
    assert_array_equal(model.predict(X, prior_proba=scores), model.transduction_)
    model.update_labels(y)
    assert accuracy(model, truth) > 0.85


def test_a_row_of_weight_zero_is_answered_as_a_new_row_with_its_scores():
    X, y, _, scores = blind()
    model = MBO().fit(X, y, np.arange(600) < 500, prior_proba=scores)
    expected = (
        MBO().fit(X[:500], y[:500], prior_proba=scores[:500]).predict_proba(X, prior_proba=scores)
    )
    assert_allclose(model.label_distributions_, expected, atol=1e-5)


def test_later_labels_and_rows_give_a_fresh_fit_and_a_saved_model_keeps_its_scores():
    expected = MBO().fit(X, Y, prior_proba=SCORES)
    model = pickle.loads(pickle.dumps(MBO().fit(X[:500], prior_proba=SCORES[:500])))
    model.add_rows(X[500:], prior_proba=SCORES[500:]).update_labels(Y)
    assert_allclose(model.label_distributions_, expected.label_distributions_, atol=1e-4)
    loaded = pickle.loads(pickle.dumps(expected))
    assert_array_equal(*(m.predict_proba(X + 1, prior_proba=SCORES) for m in (loaded, expected)))


@pytest.mark.parametrize("old_have_scores", [False, True])
def test_added_rows_need_not_be_like_the_old_in_having_scores(old_have_scores):
    scores = np.where((np.arange(700) < 500)[:, None] == old_have_scores, SCORES, np.nan)
    old, new = (SCORES[:500], None) if old_have_scores else (None, SCORES[500:])
    model = MBO().fit(X[:500], Y[:500], prior_proba=old).add_rows(X[500:], Y[500:], prior_proba=new)
    expected = MBO().fit(X, Y, prior_proba=scores)
    assert_allclose(model.label_distributions_, expected.label_distributions_, atol=1e-4)


def test_on_a_network():
    X, _, truth, edges = network(inside=0.8)
    scores = outside_scores(truth)
    alone = np.mean(scores.argmax(axis=1) == truth)
    assert accuracy(MBO().fit(X, adjacency=edges, prior_proba=scores), truth) > alone + 0.05
    model = MBO(affinity="precomputed").fit(edges, prior_proba=scores)
    assert accuracy(model, truth) > alone + 0.05
    assert_array_equal(model.predict(edges, prior_proba=scores), model.transduction_)
    assert not np.array_equal(model.predict(edges, prior_proba=scores[::-1]), model.transduction_)


def test_on_two_levels_each_row_keeps_its_own_scores(monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", 250)
    assert accuracy(MBO().fit(X, prior_proba=SCORES), TRUTH) > 0.88
    rows, y, truth, scores = blind()
    model = MBO().fit(rows, y, prior_proba=scores)
    assert accuracy(model, truth) > np.mean(scores.argmax(axis=1) == truth) - 0.02
    assert estimate_score(model).score > 0.8


def test_on_dask():
    X, y, _, scores = blind()
    chunked, expected = da.from_array(X, (250, -1)), MBO().fit(X, y, prior_proba=scores)
    model = MBO().fit(chunked, y, prior_proba=da.from_array(scores, (100, -1)))
    assert_array_equal(model.transduction_, expected.transduction_)
    found = model.predict(chunked, prior_proba=scores[::-1]).compute()
    assert_array_equal(found, expected.predict(X, prior_proba=scores[::-1]))


def test_they_pass_through_pipelines_searches_and_tools():
    X, y, truth, scores = blind()
    pipeline = make_pipeline(StandardScaler(), MBO())
    pipeline.fit(X, y, massconservingmboclassifier__prior_proba=scores)
    assert np.mean(pipeline.predict(X + 0.5, prior_proba=scores) == truth) > 0.85
    assert estimate_score(pipeline).score > 0.8
    assert len(pseudo_labels(pipeline, 0.1).rows) > 200
    assert np.mean(rank_labels(pipeline).disagreement < 0.5) > 0.8

    search = TransductiveGridSearchCV(MBO(), {"tau": [3]}, cv=2).fit(X, y, prior_proba=scores)
    assert min(search.best_score_, search.score(X + 0.5, truth, prior_proba=scores)) > 0.8
    with config_context(enable_metadata_routing=True):
        model = MBO().set_fit_request(prior_proba=True).set_score_request(prior_proba=True)
        search = GridSearchCV(model, {"tau": [3]}, cv=SemiSupervisedKFold(2))
        assert search.fit(X, y, prior_proba=scores).best_score_ > 0.8
    table = compare({"told": MBO()}, X, y, cv=2, params={"told": {"prior_proba": scores}})
    assert table["score"][0] > 0.8


def test_the_tools_say_what_they_need_while_there_is_no_label():
    model = MBO().fit(X, prior_proba=SCORES)
    for tool in estimate_score, rank_labels, pseudo_labels:
        with pytest.raises(ValueError, match="no label can test it"):
            tool(model)
    with pytest.raises(ValueError, match="no labelled row"):
        TransductiveGridSearchCV(MBO(), {"tau": [3]}).fit(X, None, prior_proba=SCORES)
    display = ClassMassDisplay.from_estimator(model)
    assert_allclose([bar.get_width() for bar in display.bars_], model.class_masses_)


def test_the_tools_take_a_class_that_has_no_label():
    model = MBO().fit(X, np.where(Y == 7, -1, Y), prior_proba=SCORES)
    with pytest.warns(UserWarning, match=r"classes \[7\] have no label"):
        estimate = estimate_score(model)
    assert estimate.low < accuracy(model, TRUTH) < estimate.high
    assert 7 not in rank_labels(model).given


@pytest.mark.parametrize("scores", [None, outside_scores(TRUTH, signal=1)], ids=["none", "weak"])
def test_the_labelling_loop_runs_from_nothing(scores):
    y = np.full(700, -1)
    model = MBO(class_prior="graph").fit(X, y, prior_proba=scores)
    for count in 1, 9, 10, 10:
        rows = suggest_rows(model, count)
        y[rows] = TRUTH[rows]
        model.update_labels(y)
    assert accuracy(model, TRUTH) > 0.92


def test_without_labels_or_scores_the_proposals_cover_the_data_and_there_is_no_answer():
    X, y, truth = blobs(sizes=(200, 100, 30, 30, 30), spread=1.2)
    model = MBO().fit(X, y).fit(X, [None] * len(X))
    for each in model, pickle.loads(pickle.dumps(model)):
        assert set(truth[suggest_rows(each, 7)]) == set(truth)
        for ask in lambda m: m.transduction_, lambda m: m.predict(X), estimate_score:
            with pytest.raises(NotFittedError, match=r"no labelled row.*suggest_rows"):
                ask(each)
    assert (
        accuracy(
            model.add_rows(X[:9] + 0.1).update_labels(np.r_[y, [-1] * 9]), np.r_[truth, truth[:9]]
        )
        > 0.95
    )
