"""A Series is matched with the rows by the index, where that names them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import (
    LabeledOnly,
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    WithUnlabeled,
    compare,
    held_out_proba,
)
from tests.data import blobs, hide

X, Y, TRUTH = blobs(spread=1.5, per_class=10)
N = len(X)
ORDER, WEIGHTS = np.random.default_rng(0).permutation(N), 1.0 + np.arange(N) % 4
EXPECTED = MBO().fit(X, Y, WEIGHTS).label_distributions_
INDEXES = {
    "numbers": pd.Index(7 * np.arange(N)),
    "shuffled": pd.Index(np.random.default_rng(1).permutation(N)),
    "default": pd.RangeIndex(N),
    "words": pd.Index([f"r{row}" for row in range(N)]),
    "times": pd.date_range("2020", periods=N, tz="UTC"),
    "months": pd.period_range("2020-01", periods=N, freq="M"),
    "pairs": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=N // 2)]),
}


def named(index):
    return pd.DataFrame(X, index), pd.Series(Y, index), pd.Series(WEIGHTS, index)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labels_and_weights_follow_the_index(index):
    frame, y, weights = named(index)
    y, weights = y.iloc[ORDER], weights.iloc[ORDER]
    assert_array_equal(MBO().fit(frame, y, weights).label_distributions_, EXPECTED)
    model = MBO().fit(frame, y[y >= 0], WEIGHTS)
    assert_array_equal(model.label_distributions_, EXPECTED)
    assert model.classes_.dtype == Y.dtype
    assert model.score(frame, y, weights) == 1

    saved = pickle.dumps(model)
    assert b"pandas" not in saved
    for labels in y, y[y >= 0], y[y >= 0].to_dict():
        assert_array_equal(pickle.loads(saved).update_labels(labels).label_distributions_, EXPECTED)


def test_rows_that_x_has_dropped_are_dropped_from_y():
    frame, y, weights = named(INDEXES["default"])
    found = MBO().fit(frame[5:], y, weights).label_distributions_
    assert_array_equal(found, MBO().fit(X[5:], Y[5:], WEIGHTS[5:]).label_distributions_)


@pytest.mark.parametrize(
    ("of_x", "of_y"),
    [("default", "shuffled"), ("shuffled", "default"), ("default", "words"), ("numbers", "words")],
)
def test_position_stays_right_where_an_index_was_reset_or_names_other_things(of_x, of_y):
    (frame, *_), (_, y, weights) = named(INDEXES[of_x]), named(INDEXES[of_y])
    assert_array_equal(MBO().fit(frame, y, weights).label_distributions_, EXPECTED)


def test_a_shuffled_frame_is_matched_with_labels_that_kept_the_default_index():
    frame, y, _ = named(INDEXES["default"])
    assert_array_equal(MBO().fit_predict(frame.iloc[ORDER], y), MBO().fit_predict(X, Y)[ORDER])


def test_position_stays_right_behind_a_pipeline_and_in_the_folds_of_a_search():
    y = pd.Series(Y, INDEXES["shuffled"])
    pipeline = make_pipeline(StandardScaler(), MBO())
    assert_array_equal(pipeline.fit_predict(pd.DataFrame(X), y), pipeline.fit_predict(X, Y))
    search = GridSearchCV(MBO(), {"tau": [3]}, cv=SemiSupervisedKFold(2), error_score="raise")
    assert search.fit(pd.DataFrame(X), y).best_score_ == search.fit(X, Y).best_score_


def test_labels_too_few_to_tell_are_refused_with_both_remedies():
    frame, y = pd.DataFrame(X), pd.Series(hide(TRUTH, 1)).iloc[ORDER]
    with pytest.raises(ValueError, match=r"y\.to_numpy.*y\.reindex\(X\.index\)\.to_numpy"):
        MBO().fit(frame, y)
    assert np.mean(MBO().fit_predict(frame, y.reindex(frame.index).to_numpy()) == TRUTH) > 0.9


@pytest.mark.parametrize(
    ("of_x", "y", "weights", "message"),
    [
        ("default", pd.Series(Y[ORDER][Y[ORDER] >= 0]), None, "one just counts"),
        ("numbers", pd.Series([0, 1], [0, 8]), None, "do not pair off"),
        ("default", Y, pd.Series(WEIGHTS).iloc[ORDER], "index of sample_weight differs"),
        ("numbers", Y, pd.Series(2.0, [7, 14]), "sample_weight has no entry for the rows 0, 21"),
    ],
)
def test_what_cannot_be_matched_is_refused(of_x, y, weights, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(pd.DataFrame(X, INDEXES[of_x]), y, weights)


def test_repeated_names_go_by_position_only_in_one_order():
    frame, y, weights = named(np.arange(N) % 60)
    assert_array_equal(MBO().fit(frame, y, weights).label_distributions_, EXPECTED)
    with pytest.raises(ValueError, match="do not pair off"):
        MBO().fit(frame, y.sort_index())


def test_added_rows_and_the_tools_follow_the_index():
    frame, y, weights = named(INDEXES["words"])
    mixed, groups = y.iloc[ORDER], pd.Series(np.arange(N) // 3, frame.index)
    model = MBO().fit(frame[:100], y[:100], weights[:100])
    model.add_rows(frame[100:], y[100:][::-1], sample_weight=weights[100:][::-1])
    assert_allclose(model.label_distributions_, EXPECTED)
    by_name, by_position = (held_out_proba(model, groups=each) for each in (groups[::-1], groups))
    assert_array_equal(by_name, by_position)

    linear = LabeledOnly(LogisticRegression())
    expected = linear.fit(X, Y, sample_weight=WEIGHTS).predict_proba(X)
    assert_allclose(
        linear.fit(frame, mixed, sample_weight=weights[::-1]).predict_proba(X), expected
    )
    tables = (compare([linear], frame, *given, cv=2) for given in ([mixed], [Y]))
    assert_array_equal(*(table["score"] for table in tables))
    search = TransductiveGridSearchCV(MBO(), {"tau": [3]}, cv=2)
    expected = search.fit(X, Y, groups=groups.to_numpy()).best_score_
    assert search.fit(frame, mixed, groups=groups[::-1]).best_score_ == expected
    inside = WithUnlabeled(MBO(), frame[Y < 0]).fit(frame[Y >= 0], mixed[mixed >= 0])
    assert inside.score(frame[Y >= 0], mixed[mixed >= 0]) == 1
    with pytest.raises(ValueError, match="cuts both by position"):
        next(SemiSupervisedKFold().split(frame, mixed))


def test_an_index_that_was_reset_is_not_trusted_where_the_lengths_differ():
    frame, y, _ = named(INDEXES["default"])
    joined = pd.concat([frame.iloc[ORDER[:40]], frame.iloc[ORDER[40:]]], ignore_index=True)
    filtered = frame[TRUTH > 0].reset_index(drop=True)
    for given in (joined, pd.Series(TRUTH).iloc[ORDER[:40]]), (filtered, y), (frame, y[:-1]):
        with pytest.raises(ValueError, match="as if it had been reset"):
            MBO().fit(*given)
    first = MBO().fit_predict(joined, pd.Series(TRUTH[ORDER[:40]]))
    assert np.mean(first == TRUTH[ORDER]) > 0.9


@pytest.mark.parametrize(
    ("index", "convert"),
    [
        (INDEXES["numbers"], lambda index: index.astype(str)),
        (pd.date_range("2020", periods=N), lambda index: index.astype(str)),
        (
            pd.date_range("2020-10-24", periods=N, freq="h", tz="Europe/Berlin"),
            lambda index: index.tz_convert("UTC"),
        ),
    ],
)
def test_the_same_names_in_another_type_are_matched(index, convert):
    y = pd.Series(Y, convert(index)).iloc[ORDER]
    assert_array_equal(MBO().fit(pd.DataFrame(X, index), y, WEIGHTS).label_distributions_, EXPECTED)


def test_names_that_nearly_pair_off_are_refused_unless_they_are_only_offset():
    frame, y, weights = named(INDEXES["numbers"])
    strange = weights.iloc[ORDER].rename(lambda name: name + (name < 100))
    for given in (y.iloc[np.r_[ORDER[:-1], ORDER[0]]], None), (y, strange):
        with pytest.raises(ValueError, match="do not pair off"):
            MBO().fit(frame, *given)
    offset = y.set_axis(y.index + 7)
    assert_array_equal(MBO().fit(frame, offset, WEIGHTS).label_distributions_, EXPECTED)
