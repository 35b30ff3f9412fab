"""Tables as people save them."""

import io
import re
from ast import literal_eval

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import knn_graph
from skmbo.model_selection import SemiSupervisedKFold
from skmbo.plotting import LabelingDisplay
from tests.data import blobs
from tests.input.remedies import advised_marker, warning_of

X, CODES, TRUTH = blobs(n_features=4, per_class=5)
NAMES = np.array(["setosa", "versicolor", "virginica", None])
FRAME, Y = pd.DataFrame(X.round(2), columns=list("abcd")), pd.Series(NAMES[CODES], name="y")


def merged(message, y):
    return pd.Series(y).astype(object).replace(literal_eval(re.search("{.*}", message)[0]))


def changed(row, column, value):
    frame = FRAME.astype({column: object if isinstance(value, str) else float})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("usual", "slip"),
    [
        ("1", "1.0"),
        ("7", "007"),
        ("setosa", "setosa."),
        ("setosa", "\ufeffSetosa\xa0"),
        ("iris-setosa", "Iris_setosa"),
        ("café", "cafe"),
        ("setosa", "<b>setosa</b>"),
        ("setosa", "**setosa**"),
        ("setosa", "\x1b[1msetosa\x1b[0m"),
        ("setosa", "setsoa"),
        ("setosa", "settosa"),
    ],
)
@pytest.mark.parametrize("container", [list, pd.Categorical])
def test_a_class_that_is_typed_in_two_ways_is_named_with_the_way_to_merge_it(
    usual, slip, container
):
    names = np.array([usual, "2", "3", None] if usual.isdigit() else [usual, *NAMES[1:]])
    y = names[CODES]
    y[np.flatnonzero(CODES == 0)[0]] = slip
    message = warning_of(MBO().fit, X, container(y), match="look like one")
    assert_array_equal(MBO().fit_predict(X, merged(message, container(y))), names[TRUTH])


@pytest.mark.parametrize(
    "names",
    [
        ["atypical", "typical", "typicals"],
        ["stage III", "stage II", "stage I"],
        ["class 12", "class 21", "class 2"],
        ["A", "A'", "B"],
        ["C", "C++", "C#"],
        ["A+", "A", "A-"],
        ["1.1", "1.10", "11"],
        ["5", ".5", "50"],
        list("はばぱ"),
    ],
)
def test_classes_that_differ_in_a_mark_that_counts_draw_no_warning(names):
    y = np.array([*names, None])[CODES]
    y[np.flatnonzero(CODES == 0)[1:]] = None
    assert len(MBO().fit(X, y).classes_) == 3


def test_a_categorical_column_from_parquet_keeps_its_nulls(tmp_path):
    FRAME.assign(y=Y.astype("category")).to_parquet(tmp_path / "rows")
    table = pq.read_table(tmp_path / "rows")
    rows, y = table.drop_columns("y"), table["y"]
    model = MBO().fit(rows, y)
    assert_array_equal(model.transduction_, NAMES[TRUTH])
    assert model.score(rows, y) == 1
    assert LabelingDisplay.from_estimator(model, rows.select(["c", "a"])).ax_.get_xlabel() == "c"
    with pytest.raises(ValueError, match="has gaps"):
        list(SemiSupervisedKFold().split(X, CODES, groups=y))


@pytest.mark.parametrize("chunks", [None, 50])
def test_an_xarray_works(chunks):
    rows, y = (xr.DataArray(values) for values in (X, CODES))
    rows, y = (rows, y) if chunks is None else (rows.chunk(chunks), y.chunk(chunks))
    model = MBO().fit(rows, y)
    assert_array_equal(model.predict(rows), TRUTH)
    assert model.score(rows, y) == 1


def test_the_counts_of_a_categorical_serve_as_a_prior():
    y = Y.astype(pd.CategoricalDtype([*NAMES[:3], "unused"]))
    assert_allclose(MBO(class_prior=y.value_counts()).fit(X, y).class_masses_, 1 / 3)
    with pytest.raises(ValueError, match=r"names \[-1\], which marks unlabelled rows"):
        MBO(class_prior=pd.Series(CODES).value_counts()).fit(X, CODES)
    with pytest.raises(ValueError, match=re.escape("names ['a'], which no labelled row has")):
        MBO(class_prior={np.str_("a"): np.int64(1)}).fit(
            X, [np.str_(k or "") for k in NAMES[CODES]]
        )
    with pytest.raises(ValueError, match=re.escape("but is [0.5, 0.5]")):
        MBO(class_prior=list(np.full(2, 0.5))).fit(X, Y)


def test_a_csv_file_with_semicolons_and_its_index():
    text = FRAME.assign(y=Y).to_csv(sep=";", decimal=",")

    def fit(**options):
        table = pd.read_csv(io.StringIO(text), sep=";", **options)
        return MBO().fit(table.drop(columns="y"), table["y"])

    clean = fit(decimal=",", index_col=0)
    assert_array_equal(clean.transduction_, NAMES[TRUTH])
    for model in fit(), fit(decimal=","):
        assert model.column_kinds_["Unnamed: 0"] == "identifier"
        assert_allclose(model.label_distributions_, clean.label_distributions_, atol=1e-6)


def test_a_workbook_with_typed_cells_and_a_row_left_empty(tmp_path):
    cells = [None if code < 0 else int(code) for code in CODES]
    cells[cells.index(None)], cells[cells.index(1)] = "?", "1"
    book = openpyxl.Workbook()
    for row in [[*FRAME, "y"], [], *([*row, y] for row, y in zip(X, cells, strict=True))]:
        book.active.append(row)
    book.save(tmp_path / "rows.xlsx")
    table = pd.read_excel(tmp_path / "rows.xlsx")

    rows, y = table[list(FRAME)], table["y"]
    with pytest.raises(ValueError, match=re.escape("y.astype('string')")):
        MBO().fit(rows, y)
    marker = advised_marker(warning_of(MBO().fit, rows, y.astype("string"), match="marker"))
    found = MBO(unlabeled=marker).fit_predict(rows, y.astype("string"))
    assert_array_equal(found[1:], TRUTH.astype(str))


GAP = changed(7, "c", np.nan)
GAPS = {
    "pandas": GAP,
    "nullable": GAP.astype("Float64"),
    "blank text": changed(7, "c", " "),
    "polars": pl.from_pandas(GAP),
    "Arrow": pa.table(GAP),
    "Arrow categories": pa.table(GAP.astype({"c": "category"})),
    "array": GAP.to_numpy(),
    "list": GAP.astype(object).replace(np.nan, None).to_numpy().tolist(),
    "masked": np.ma.array(FRAME, mask=GAP.isna()),
}


@pytest.mark.parametrize("rows", GAPS.values(), ids=GAPS)
@pytest.mark.filterwarnings("ignore:X.* feature names")
def test_an_empty_cell_is_a_gap_in_any_container(rows):
    expected = MBO().fit(GAP, Y).label_distributions_
    assert_allclose(MBO().fit(rows, Y).label_distributions_, expected, atol=1e-6)
    model, median = MBO().fit(FRAME, Y), FRAME.c.quantile(0.5, interpolation="lower")
    assert_allclose(model.predict_proba(rows), model.predict_proba(GAP.fillna(median)), atol=1e-6)


@pytest.mark.parametrize("container", [pd.DataFrame, pa.table, np.asarray, sp.csc_array])
def test_the_graph_functions_refuse_a_gap_with_its_place(container):
    with pytest.raises(ValueError, match=r"in column ('c'|2), at row 7\. .*SimpleImputer"):
        knn_graph(container(GAP))


def test_a_column_that_the_fit_did_not_have_is_named_as_such():
    with pytest.raises(ValueError, match="unseen at fit time"):
        MBO().fit(FRAME, Y).predict(FRAME.assign(y=Y))
