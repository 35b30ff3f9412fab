import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import SemiSupervisedKFold
from skmbo.model_selection._with_unlabeled import WithUnlabeled
from tests.data import blobs
from tests.input.remedies import advised_marker, warning_of

X, Y, TRUTH = blobs(sizes=(30, 30))


def coded(names, marker):
    return [marker if code < 0 else names[code] for code in Y]


def through_csv(values, **options):
    text = pd.DataFrame({"row": range(len(values)), "y": values}).to_csv()
    return pd.read_csv(io.StringIO(text), **options)["y"]


NUMBERS, WORDS, FLAGS = [5, 9], ["cat", "dog"], [False, True]
MARKED = {
    "list of integers": (coded(NUMBERS, -1), NUMBERS, "i"),
    "list with None": (coded(NUMBERS, None), NUMBERS, "i"),
    "list of words with NaN": (coded(WORDS, np.nan), WORDS, "O"),
    "list of words with -1": (coded(WORDS, -1), WORDS, "O"),
    "list of flags": (coded(FLAGS, None), FLAGS, "b"),
    "floats": (np.array(coded(NUMBERS, np.nan)), NUMBERS, "f"),
    "one and two": (np.array(coded([1, 2], -1), np.int8), [1, 2], "i"),
    "cast to strings": (np.array(coded(WORDS, -1)), WORDS, "U"),
    "blanks": (np.array(coded(WORDS, "  ")), WORDS, "U"),
    "masked": (np.ma.masked_equal(coded(NUMBERS, 0), 0), NUMBERS, "i"),
    "Int64": (pd.Series(coded(NUMBERS, pd.NA), dtype="Int64"), NUMBERS, "i"),
    "boolean": (pd.Series(coded(FLAGS, pd.NA), dtype="boolean"), FLAGS, "b"),
    "string": (pd.Series(coded(WORDS, pd.NA), dtype="string"), WORDS, "O"),
    "categorical words": (pd.Series(coded(WORDS, None), dtype="category"), WORDS, "O"),
    "categorical integers": (
        pd.Series(pd.Categorical(coded(NUMBERS, None), NUMBERS)),
        NUMBERS,
        "i",
    ),
    "CSV with -1": (through_csv(coded(WORDS, -1)), WORDS, "O"),
    "CSV with gaps": (through_csv(coded(WORDS, None), keep_default_na=False), WORDS, "O"),
    "polars integers": (pl.Series(coded(NUMBERS, None)), NUMBERS, "i"),
    "polars flags": (pl.Series(coded(FLAGS, None)), FLAGS, "b"),
    "polars categories": (pl.Series(coded(WORDS, None), dtype=pl.Categorical), WORDS, "O"),
}


@pytest.mark.parametrize(("y", "classes", "kind"), MARKED.values(), ids=MARKED)
def test_unlabelled_rows_are_recognised_and_classes_keep_their_type(y, classes, kind):
    model = MBO().fit(X, y)
    assert model.classes_.tolist() == classes
    assert model.classes_.dtype.kind == model.predict(X).dtype.kind == kind
    assert_array_equal(model.transduction_, np.array(classes)[TRUTH])
    assert model.score(X, y) == 1
    tested = np.concatenate([test for _, test in SemiSupervisedKFold().split(X, y)])
    assert sorted(tested) == np.flatnonzero(Y >= 0).tolist()


@pytest.mark.parametrize(
    ("names", "marker"), [(WORDS, "?"), (["-1", "a"], "unknown"), ([-1, 4], 0), ([-1, 1], 255)]
)
def test_another_marker_works_beside_missing_values(names, marker):
    y = coded(names, marker)
    y[y.index(marker)] = None
    model = MBO(unlabeled=marker).fit(X, y)
    assert_array_equal(model.transduction_, np.array(names)[TRUTH])
    assert model.score(X, y) == 1


def test_minus_and_plus_one_are_two_classes():
    with pytest.warns(UserWarning, match="unlabeled="):
        model = MBO().fit(X, 2 * TRUTH - 1)
    assert model.classes_.tolist() == [-1, 1]
    assert model.score(X[TRUTH == 0], np.full(30, -1)) == 1
    assert MBO(unlabeled=None).fit(X, 2 * TRUTH - 1).classes_.tolist() == [-1, 1]


def test_score_reads_minus_one_as_the_fit_did():
    model = MBO().fit(X, Y)
    assert model.score(X, np.where(TRUTH == 1, 1, -1)) == 1


@pytest.mark.parametrize("y", [coded(WORDS, "unknown"), np.array(coded([0, 1], 255), np.uint8)])
def test_a_likely_marker_is_pointed_out(y):
    with pytest.warns(UserWarning, match="pass unlabeled="):
        assert len(MBO().fit(X, y).classes_) == 3


def test_classes_that_differ_in_case_stay_apart():
    with pytest.warns(UserWarning, match="look like one"):
        assert MBO().fit(X, coded(["AA", "Aa"], None)).classes_.tolist() == ["AA", "Aa"]


@pytest.mark.parametrize("container", [list, np.array, pd.Categorical])
@pytest.mark.parametrize("slip", ["café au ", "\ufeffcafé au", "café\xa0 au", "cafe\u0301 au"])
def test_differences_that_nobody_sees_make_no_class(container, slip):
    rows, y = [[0], [1], [2], [8], [9]], ["café au", slip, "", "", "tea"]
    model = MBO(n_neighbors=2).fit(rows, container(y))
    assert model.transduction_.tolist() == ["café au"] * 3 + ["tea"] * 2
    assert model.score(rows[:1], [slip]) == 1
    assert model.add_rows([[3]], [slip]).classes_.tolist() == ["café au", "tea"]


@pytest.mark.parametrize(
    "cell",
    ["cat,hot dog", "Cat; owl", "owl|cat", "cat / owl", "cat and owl", "cat owl", "['cat', 'owl']"],
)
def test_a_cell_with_two_labels_is_named_with_a_remedy(cell):
    X, codes, truth = blobs(per_class=6)
    names = np.array(["cat", "hot dog", "owl", None])
    y = names[codes]
    y[np.flatnonzero(codes == 0)[0]] = cell
    message = warning_of(MBO().fit, X, y, match="names several classes")
    assert f"unlabeled={[cell]}" in message
    assert_array_equal(MBO(unlabeled=[cell]).fit_predict(X, y), names[truth])
    assert cell in MBO(unlabeled=None).fit(X, y).classes_
    with pytest.warns(UserWarning, match="names several classes"):
        MBO().fit(X, names[codes]).add_rows(X[:1] + 0.1, [cell])


@pytest.mark.parametrize(("marker", "unlabeled"), [("?", "?"), ("-1", "auto"), (None, "auto")])
def test_the_word_nan_beside_another_marker_is_named_with_both_remedies(marker, unlabeled):
    X, codes, _ = blobs()
    y = np.array(["roti", "nan", "puri", marker])[codes]
    message = warning_of(MBO(unlabeled=unlabeled).fit, X, y, match="cast to text")
    assert len(MBO(unlabeled=advised_marker(message)).fit(X, y).classes_) == 2
    assert "nan" in MBO(unlabeled=None).fit(X, np.where(codes < 0, None, y)).classes_


@pytest.mark.parametrize("container", [pd.Series, pd.Index, pl.Series])
def test_dates_may_be_classes(container):
    days = np.array(["2020-01-01", "2020-01-02", "NaT"], "datetime64[us]")
    assert_array_equal(MBO().fit(X, container(days[Y])).transduction_, days[TRUTH])


def test_a_column_vector_works():
    with pytest.warns(DataConversionWarning):
        assert_array_equal(MBO().fit_predict(X, Y[:, None]), TRUTH)


def test_every_row_may_be_labelled():
    y = np.random.default_rng(0).integers(3, size=len(X))
    with pytest.warns(UserWarning, match="no better than chance"):
        model = MBO().fit(X, y)
    assert_array_equal(model.transduction_, y)
    assert_allclose(model.class_masses_, np.bincount(y) / len(y))


def test_one_label_a_class_is_enough():
    X, y, truth = blobs(per_class=1)
    assert_array_equal(MBO().fit_predict(X, y), truth)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.full(60, np.nan), "no labelled row"),
        (np.where(Y == 0, 0, -1), "only one class"),
        (X[:, 0], "continuous"),
        (Y[1:], "inconsistent numbers"),
        (coded([1, "a"], None), "only numbers or only strings"),
        (np.eye(2)[TRUTH], "1d array"),
    ],
)
def test_unusable_labels_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(X, y)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ([-1, 2], "not negative"),
        ([0, 0], "not all zero"),
        ([np.nan, 1], "finite"),
        ([1, 1, 1], "each of the 2 classes"),
        (0.5, "each of the 2 classes"),
        ({0: 1, 1: 1, 7: 1}, r"names \[7\]"),
        ({0: 30}, "shares from 0 to 1"),
        ("balanced", "must be one of"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        MBO(class_prior=prior).fit(X, Y)


@pytest.mark.parametrize(
    "prior", [[0.25, 0.75], [15, 45], {"dog": 75, "cat": 25}, pd.Series({"dog": 3, "cat": 1})]
)
def test_counts_and_percentages_are_normalised(prior):
    model = MBO(class_prior=prior).fit(X, coded(WORDS, None))
    assert_allclose(model.class_masses_, [0.25, 0.75])
    assert_allclose(model.state_.mean(axis=0), [0.25, 0.75])


@pytest.mark.parametrize("share", [0, 0.01])
def test_a_prior_below_the_labels_is_raised(share):
    with pytest.warns(UserWarning, match=r"classes \[0\] less mass"):
        model = MBO(class_prior=[share, 1 - share]).fit(X, Y)
    assert_allclose(model.state_.sum(axis=0), [3, 57])
    assert_allclose(model.class_masses_, [0.05, 0.95])


def test_stray_spaces_do_not_matter_to_a_prior_or_a_score():
    X, _, truth = blobs()
    y = pd.Series(np.array(["cat", "dog", "owl"])[truth]) + np.where(np.arange(120) % 4, "", " ")
    model = MBO(class_prior=y.value_counts(), other_class=" owl").fit(X, y)
    assert model.classes_.tolist() == ["cat", "dog", "owl"]
    assert model.class_masses_ == pytest.approx([1 / 3] * 3)
    assert WithUnlabeled(MBO(), X + 0.1).fit(X[::3], y[::3]).score(X, y) == 1
    with pytest.warns(UserWarning, match="scorers take those for other classes"):
        next(SemiSupervisedKFold().split(X, y))
