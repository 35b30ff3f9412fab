"""Markers that were read as classes, and classes that were read as markers."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_moons
from sklearn.linear_model import LogisticRegression

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import (
    LabeledOnly,
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    compare,
)
from tests.data import blobs, digits, skewed
from tests.input.remedies import advised_marker, warning_of

X, Y, TRUTH = digits(900, per_class=5)
WORDS = np.array(
    ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"], object
)
CLEAN = np.where(Y < 0, None, WORDS[Y])
RIGHT = MBO().fit_predict(X, CLEAN)


def with_cells(y, *values):
    y = y.copy()
    y[np.random.default_rng(0).choice(np.flatnonzero(Y < 0), len(values), False)] = values
    return y


def named_marker(y, X=X, **params):
    return advised_marker(warning_of(MBO(**params).fit, X, y, match="looks like a marker"))


@pytest.mark.parametrize("word", ["?", "-", "none", "TBD", "n.a.", "???", "#N/A", "…"])
@pytest.mark.parametrize("n_cells", [1, 6])
def test_a_few_cells_of_a_usual_marker_are_named(word, n_cells):
    y = with_cells(CLEAN, *[word] * n_cells)
    assert named_marker(y) == word
    assert_array_equal(MBO(unlabeled=word).fit_predict(X, y), RIGHT)


def test_any_word_is_mostly_named_if_a_dozen_rows_are_scattered():
    model, n_named = MBO().fit(X, CLEAN), 0
    for seed in range(20):
        y = CLEAN.copy()
        y[np.random.default_rng(seed).choice(np.flatnonzero(Y < 0), 12, False)] = "ask the lab"
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.update_labels(y)
        n_named += any("unlabeled='ask the lab'." in str(each.message) for each in caught)
    assert n_named >= 15


def test_any_word_is_named_among_clusters_that_have_ten_labels():
    X, y, _ = blobs(per_class=10)
    y = np.where(y < 0, None, WORDS[y])
    y[np.flatnonzero(pd.isna(y))[::7]] = "later"
    assert named_marker(y, X) == "later"


@pytest.mark.parametrize("word", ["not sure", "x", "eleven"])
@pytest.mark.parametrize("n_blank", [0, 1])
@pytest.mark.parametrize("labeled", [Y >= 0, np.arange(900) % 10 == 3, np.arange(900) < 90])
def test_any_word_on_most_rows_is_named(word, n_blank, labeled):
    y = np.where(labeled, WORDS[TRUTH], word)
    y[900 - n_blank :] = None
    assert named_marker(y) == word


def test_a_word_on_most_rows_is_named_where_the_classes_overlap():
    X, y, _ = skewed(share=0.4)
    assert named_marker(np.where(y < 0, "x", WORDS[y]), X) == "x"


@pytest.mark.parametrize("n_cells", [60, 200])
def test_a_word_on_more_rows_than_the_labels_is_named_and_no_true_class(n_cells):
    assert named_marker(with_cells(CLEAN, *["later"] * n_cells)) == "later"
    rows, truth = make_moons(600, noise=0.08, random_state=0)
    y = np.where(np.arange(600) < 20, WORDS[truth], None)
    y[20 : 20 + n_cells] = "later"
    assert named_marker(y, rows) == "later"


@pytest.mark.parametrize(
    "names", [["none", "mild", "severe"], [-5, 0, 5], ["1", "2", "3+"], ["#news", "#art", "#sport"]]
)
@pytest.mark.parametrize("per_class", [1, 5])
def test_ordinary_names_draw_no_warning(names, per_class):
    rows, codes, truth = blobs(per_class=per_class)
    names = np.array([*names, None])
    for model in MBO(), LabeledOnly(LogisticRegression()):
        assert model.fit(rows, names[codes]).score(rows, names[truth]) > 0.95


def test_the_message_gives_the_rows():
    y = CLEAN.copy()
    y[[7, 800]] = "?"
    assert "'?' in rows 7 and 800." in warning_of(MBO().fit, X, y, match="marker")


@pytest.mark.parametrize(
    ("gap", "cells", "unlabeled"),
    [
        ("?", ["TBD"] * 4, "?"),
        ("tbd", ["TBD"], "tbd"),
        ("later", ["Later."], ["later"]),
        ("-1", ["?", "?", "n/a"], "auto"),
        ("-1", ["?"], "?"),
    ],
)
def test_a_second_marker_is_named_along_with_the_first(gap, cells, unlabeled):
    y = with_cells(np.where(Y < 0, gap, CLEAN), *cells)
    markers = named_marker(y, unlabeled=unlabeled)
    assert sorted(markers) == sorted({gap, *cells})
    assert_array_equal(MBO(unlabeled=markers).fit_predict(X, y), RIGHT)


@pytest.mark.parametrize("marker", [99, -9, 999])
def test_a_number_far_from_the_codes_is_named(marker):
    assert named_marker(with_cells(Y, *[marker] * 3)) == [-1, marker]


def test_a_word_among_numbers_is_refused_with_a_remedy_that_works():
    y = with_cells(Y.astype(object), "?", "?")
    with pytest.raises(ValueError, match=r"the strings '\?'") as refusal:
        MBO().fit(X, y)
    found = MBO(unlabeled=advised_marker(str(refusal.value))).fit_predict(X, y)
    assert_array_equal(found, MBO().fit_predict(X, Y))


@pytest.mark.parametrize("name", ["none", "unknown", "?"])
def test_a_cluster_is_a_class_whatever_it_is_called(name):
    assert name in MBO().fit(X, np.where(Y == 0, name, CLEAN)).classes_


@pytest.mark.parametrize("names", [["+", "-"], ["none", "some"], ["*", "**"]])
def test_two_classes_that_overlap_draw_no_warning(names):
    X, y, _ = skewed()
    assert len(MBO().fit(X, np.array([*names, None])[y]).classes_) == 2


def test_a_large_class_among_labels_for_all_rows_draws_no_warning():
    X, _, truth = blobs(sizes=(270, 15, 15), spread=1.5)
    assert_array_equal(MBO().fit_predict(X, truth), truth)


def test_none_confirms_the_classes():
    y = with_cells(CLEAN, *"??????")
    assert "If it is a class, pass unlabeled=None" in warning_of(MBO().fit, X, y, match="marker")
    assert "?" in MBO(unlabeled=None).fit(X, y).classes_


def test_nan_can_be_a_class_but_a_cast_gap_is_named():
    assert "nan" in MBO(unlabeled=None).fit(X, np.where(Y == 0, "nan", CLEAN)).classes_
    cast = np.where(Y < 0, "nan", CLEAN)
    assert_array_equal(MBO().fit_predict(X, cast), RIGHT)
    assert named_marker(cast, unlabeled=None) == "nan"


@pytest.mark.parametrize("form", ["gaps", "text with gaps", "all labelled", "five grades"])
def test_minus_one_that_may_be_a_class_is_pointed_out(form):
    X, codes, truth = blobs(sizes=(40,) * (5 if form == "five grades" else 3))
    truth = truth - truth.max() // 2
    y = np.where(codes < 0, np.nan, truth) if "gaps" in form else truth
    if "text" in form:
        truth = truth.astype(str)
        y = np.where(codes < 0, "", truth)
    message = warning_of(MBO().fit, X, y, match="-1 was read as the marker")
    assert_array_equal(MBO(unlabeled=advised_marker(message)).fit_predict(X, y), truth)


def test_minus_one_that_is_plainly_a_marker_draws_no_warning():
    assert_array_equal(MBO().fit_predict(X, with_cells(CLEAN, "-1", -1)), RIGHT)
    assert len(MBO(unlabeled=-1).fit(X, with_cells(Y.astype(float), np.nan)).classes_) == 10
    rows, _, truth = blobs(sizes=(270, 30))
    assert_array_equal(MBO().fit_predict(rows, np.where(np.arange(300) % 10, truth, -1)), truth)


@pytest.mark.parametrize("every", [4, 10])
def test_zero_on_most_rows_beside_minus_and_plus_one_is_named(every):
    X, _, truth = blobs(sizes=(100, 100))
    y = np.where(np.arange(200) % every, 0, 2 * truth - 1)
    assert named_marker(y, X) == 0
    assert_array_equal(MBO(unlabeled=0).fit_predict(X, y), 2 * truth - 1)


def test_the_tools_warn_of_a_marker_and_take_several():
    y, markers = with_cells(CLEAN, *"???---"), ["-", "?"]
    linear = LogisticRegression(max_iter=1000)
    search = TransductiveGridSearchCV(MBO(), {"tau": [3]}, cv=2)
    for fit in LabeledOnly(linear).fit, search.fit, lambda *data: compare([linear], *data, cv=2):
        with pytest.warns(UserWarning, match=re.escape(f"unlabeled={markers}")):
            fit(X, y)

    assert len(LabeledOnly(linear, unlabeled=markers).fit(X, y).classes_) == 10
    assert len(search.set_params(estimator__unlabeled=markers).fit(X, y).classes_) == 10
    tested = [test for _, test in SemiSupervisedKFold(unlabeled=markers).split(X, y)]
    assert_array_equal(np.sort(np.concatenate(tested)), np.flatnonzero(Y >= 0))
    found = compare([MBO(unlabeled=markers), linear], X, y, cv=2)
    assert_allclose(found["score"], compare([MBO(), linear], X, CLEAN, cv=2)["score"])
