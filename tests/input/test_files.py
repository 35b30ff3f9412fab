"""Tables as people save them, and cells that hold no number."""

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
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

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

    with pytest.raises(ValueError, match=r"columns 'a', 'b', 'c' and 'd'.* decimal=','"):
        fit()
    with pytest.warns(UserWarning, match=r"row number.* 'Unnamed: 0'.* index_col=0"):
        fit(decimal=",")
    assert_array_equal(fit(decimal=",", index_col=0).transduction_, NAMES[TRUTH])


def test_a_workbook_with_typed_cells_and_a_row_left_empty(tmp_path):
    cells = [None if code < 0 else int(code) for code in CODES]
    cells[cells.index(None)], cells[cells.index(1)] = "?", "1"
    book = openpyxl.Workbook()
    for row in [[*FRAME, "y"], [], *([*row, y] for row, y in zip(X, cells, strict=True))]:
        book.active.append(row)
    book.save(tmp_path / "rows.xlsx")
    table = pd.read_excel(tmp_path / "rows.xlsx")

    with pytest.raises(ValueError, match=r"at row 0\. Drop rows and columns that are wholly empty"):
        MBO().fit(table[list(FRAME)], table["y"])
    rows, y = table[list(FRAME)][1:], table["y"][1:]
    with pytest.raises(ValueError, match=re.escape("y.astype('string')")):
        MBO().fit(rows, y)
    marker = advised_marker(warning_of(MBO().fit, rows, y.astype("string"), match="marker"))
    found = MBO(unlabeled=marker).fit_predict(rows, y.astype("string"))
    assert_array_equal(found, TRUTH.astype(str))


GAP = changed(7, "c", np.nan)
GAPS = {
    "pandas": (GAP, "'c'"),
    "nullable": (GAP.astype("Float64"), "'c'"),
    "blank text": (changed(7, "c", " "), "'c'"),
    "polars": (pl.from_pandas(GAP), "'c'"),
    "Arrow": (pa.table(GAP), "'c'"),
    "Arrow categories": (pa.table(GAP.astype({"c": "category"})), "'c'"),
    "array": (GAP.to_numpy(), "2"),
    "list": (GAP.to_numpy().tolist(), "2"),
    "masked": (np.ma.array(X, mask=GAP.isna()), "2"),
    "sparse": (sp.csc_array(GAP.to_numpy()), "2"),
    "times": (GAP.apply(pd.to_datetime, unit="D"), "'c'"),
    "array of times": ((100 * GAP.to_numpy()).astype("m8[s]"), "2"),
}


@pytest.mark.parametrize(("rows", "column"), GAPS.values(), ids=GAPS)
@pytest.mark.filterwarnings("ignore:X.* feature names")
def test_an_empty_cell_is_refused_with_its_place(rows, column):
    model = MBO().fit(FRAME, Y)
    for call in lambda: MBO().fit(rows, Y), lambda: model.predict(rows), lambda: knn_graph(rows):
        with pytest.raises(ValueError, match=f"in column {column}, at row 7. .*SimpleImputer"):
            call()


def test_empty_columns_are_named_and_the_imputer_mends_the_rest():
    with pytest.raises(
        ValueError, match=r"'c' and 'e', at rows 0, 1, 2, 3, 4 and 115 more. Drop rows and columns"
    ):
        MBO().fit(GAP.assign(e=np.nan), Y)
    assert make_pipeline(SimpleImputer(), MBO()).fit(GAP, Y).score(GAP, NAMES[TRUTH]) > 0.99


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed(3, "b", "6,7"), r"such as '6,7', in column 'b', at row 3\. .*decimal=','"),
        (changed(3, "b", "?"), r"such as '\?', in column 'b', at row 3\. .*to_numeric"),
        (FRAME.assign(vector=list(X)), "lists in column 'vector'.*numpy.stack"),
        (pl.DataFrame({"vector": X, "x": X[:, 0]}), "lists in column 'vector'"),
        (changed(3, "b", -np.inf), "infinity in column 'b', at row 3"),
        (FRAME.assign(day=pd.Timestamp(0)), "dates or times in column 'day'.*FunctionTransformer"),
    ],
)
def test_a_cell_that_holds_no_number_is_refused_with_its_place(rows, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(rows, Y)


def test_a_column_that_the_fit_did_not_have_is_named_as_such():
    with pytest.raises(ValueError, match="unseen at fit time"):
        MBO().fit(FRAME, Y).predict(FRAME.assign(y=Y))


def test_the_encoder_mends_a_column_of_words():
    rows = FRAME.assign(colour=np.array(["red", "blue"])[np.arange(120) % 2])
    with pytest.raises(ValueError, match=r"such as 'red', in column 'colour'.*OneHotEncoder"):
        MBO().fit(rows, Y)
    encoder = make_column_transformer((OneHotEncoder(), ["colour"]), remainder="passthrough")
    assert make_pipeline(encoder, MBO()).fit(rows, Y).score(rows, NAMES[TRUTH]) == 1
