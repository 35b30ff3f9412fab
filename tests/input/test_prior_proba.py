"""Scores are read as people save them, and what cannot be read is refused."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from tests.data import blobs, outside_scores

X, Y, TRUTH = blobs(spread=2)
SCORES, NAMES = outside_scores(TRUTH), np.array(["ant", "bee", "cat"], object)
WORDS, FRAME = np.where(Y < 0, None, NAMES[Y]), pd.DataFrame(SCORES, columns=NAMES)
EXPECTED = MBO().fit(X, Y, prior_proba=SCORES)


@pytest.mark.parametrize(
    ("y", "scores"),
    [
        (Y, SCORES.tolist()),
        (Y, sp.csr_array(SCORES)),
        (Y, 100 * SCORES),
        (Y, SCORES * np.linspace(0.5, 1, 120)[:, None]),
        (Y, SCORES**30 / (SCORES**30).sum(axis=1, keepdims=True)),
        (Y, pd.DataFrame(SCORES)),
        (Y, pd.DataFrame(SCORES)[[2, 0, 1]]),
        (Y, pd.read_csv(io.StringIO(pd.DataFrame(SCORES)[[2, 0, 1]].to_csv(index=False)))),
        (np.where(Y < 0, np.nan, Y), pd.DataFrame(SCORES, columns=["0", "1", "2"])),
        (np.where(Y < 0, -1, 10 * Y + 5), SCORES),
        (WORDS, SCORES),
        (WORDS, FRAME[["cat", "ant", "bee"]]),
        (WORDS, FRAME.rename(columns={"bee": "bee "})),
        (WORDS, FRAME.convert_dtypes()),
        (WORDS, pl.from_pandas(FRAME[["cat", "ant", "bee"]])),
    ],
)
def test_every_form_of_the_same_scores_gives_the_same_model(y, scores):
    model = MBO().fit(X, y, prior_proba=scores)
    assert_allclose(model.label_distributions_, EXPECTED.label_distributions_, atol=1e-4)
    expected = EXPECTED.predict_proba(X + 1, prior_proba=SCORES)
    assert_allclose(model.predict_proba(X + 1, prior_proba=scores), expected, atol=1e-4)


def test_a_frame_is_matched_by_its_index_and_may_leave_rows_out():
    names = [f"row {k}" for k in range(120)]
    table, some = pd.DataFrame(X, names), FRAME.set_axis(names).sample(80, random_state=0)
    in_order = some.reindex(names).to_numpy()
    expected, found = (MBO().fit(table, WORDS, prior_proba=each) for each in (in_order, some))
    assert_array_equal(found.label_distributions_, expected.label_distributions_)
    assert_array_equal(
        found.predict_proba(table + 1, prior_proba=some),
        expected.predict_proba(table + 1, prior_proba=in_order),
    )


def test_votes_are_scores_and_a_row_without_any_has_none():
    votes, is_silent = np.eye(3)[SCORES.argmax(axis=1)], np.arange(120)[:, None] % 3 == 0
    expected = MBO().fit(X, prior_proba=np.where(is_silent, np.nan, votes)).label_distributions_
    masked = np.ma.array(votes, mask=np.tile(is_silent, 3))
    for form in (votes * ~is_silent).astype(bool), 4 * votes * ~is_silent, masked:
        assert_allclose(MBO().fit(X, prior_proba=form).label_distributions_, expected)


@pytest.mark.parametrize(
    ("y", "scores", "message"),
    [
        (Y, np.log(SCORES), "no probabilities.*softmax"),
        (Y, 9 + np.log(SCORES + 0.01), "no probabilities.*softmax"),
        (Y, np.where(SCORES > 0.9, np.inf, SCORES), "no probabilities"),
        (Y, SCORES[1:], r"shape \(119, 3\)"),
        (Y, SCORES.T, r"shape \(3, 120\)"),
        (Y, SCORES[:, 0], r"numpy.c_\[1 - p, p\]"),
        (Y, SCORES[:, :2], "2 columns without names"),
        (WORDS, NAMES[TRUTH], "get_dummies"),
        (WORDS, np.c_[SCORES, SCORES], "6 columns without names"),
        (WORDS, FRAME.rename(columns={"bee": "Bees"}), "labels 'bee'.*classes 'Bees'"),
        (WORDS, FRAME.set_axis(["ant", "bee", "bee"], axis=1), "repeated"),
        (Y, FRAME, "no column for the labels 0, 1 and 2"),
        (None, np.nan * SCORES, "no scores"),
        (np.where(np.isin(TRUTH, [0, 1]), TRUTH + 1, -1), SCORES, "count from 1"),
    ],
)
def test_what_cannot_be_read_is_refused(y, scores, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(X, y, prior_proba=scores)


def test_new_rows_need_the_columns_of_the_fit():
    model = MBO().fit(X, WORDS, prior_proba=FRAME)
    for scores in SCORES[:, :2], FRAME.rename(columns=str.upper), FRAME[["ant", "bee"]]:
        with pytest.raises(ValueError, match="Pass the same columns"):
            model.predict(X, prior_proba=scores)
    with pytest.raises(ValueError, match="shape"):
        model.predict(X[:5], prior_proba=SCORES)
    with pytest.raises(ValueError, match="fitted without prior_proba"):
        MBO().fit(X, Y).predict(X, prior_proba=SCORES)


def test_without_labels_the_columns_name_the_classes():
    given = FRAME[["cat", "ant", "bee"]].copy()
    numbered = MBO().fit(X, prior_proba=SCORES)
    assert_array_equal(numbered.classes_, [0, 1, 2])
    assert np.mean(numbered.transduction_ == TRUTH) > np.mean(SCORES.argmax(axis=1) == TRUTH) + 0.1
    for y in None, [None] * 120, np.full(120, -1), np.full(120, np.nan), {}:
        model = MBO().fit(pd.DataFrame(X), y, prior_proba=given)
        assert_array_equal(model.transduction_, NAMES[numbered.transduction_])
    assert given.equals(FRAME[["cat", "ant", "bee"]])


def test_beside_scores_minus_one_and_one_are_the_unlabelled_rows_and_one_class():
    X, y, truth = blobs(sizes=(40, 40))
    model = MBO().fit(X, np.where(y == 1, 1, -1), prior_proba=outside_scores(truth))
    assert_array_equal(model.transduction_, truth)
    signs = pd.DataFrame(outside_scores(truth), columns=[-1, 1])
    with pytest.warns(UserWarning, match="read as two classes"):
        assert_array_equal(MBO().fit_predict(X, 2 * truth - 1, prior_proba=signs), 2 * truth - 1)


def test_an_array_after_a_frame_in_another_order_is_ambiguous():
    model = MBO().fit(X, prior_proba=FRAME[["cat", "ant", "bee"]])
    with pytest.warns(UserWarning, match="read as the sorted classes"):
        found = model.predict_proba(X + 1, prior_proba=SCORES)
    assert_array_equal(found, model.predict_proba(X + 1, prior_proba=FRAME))


def test_the_first_labels_settle_the_type_of_the_names():
    model = MBO().fit(X, prior_proba=pd.DataFrame(SCORES, columns=["0", "1", "2"]))
    assert_array_equal(model.update_labels(Y).transduction_, EXPECTED.transduction_)
    flags = pd.DataFrame(outside_scores(TRUTH // 2), columns=[False, True])
    assert MBO().fit_predict(X, prior_proba=flags).dtype == bool
