"""Any classes, with any markers, in any container, are read as what was written."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from skmbo._input.label_alarms import spelling
from skmbo._input.labels import parse_labels

WORDS = st.text("abcXYZé日", min_size=1, max_size=4)
KINDS = {
    "words": (WORDS, st.sampled_from(["?", "-", "not sure", "#"])),
    "integers": (st.integers(0, 2**40), st.integers(-999, -1)),
    "flags": (st.booleans(), st.nothing()),
}


def through_parquet(values):
    file = io.BytesIO()
    pq.write_table(pa.table({"y": pa.array(values).dictionary_encode()}), file, row_group_size=3)
    return io.BytesIO(file.getvalue())


def through_csv(values, **options):
    text = pd.DataFrame({"row": 0, "y": pd.Series(values, dtype=object)}).to_csv()
    return pd.read_csv(io.StringIO(text), **options)["y"]


def masked(values):
    filler = next(value for value in values if value is not None)
    mask = [value is None for value in values]
    return np.ma.array([filler if value is None else value for value in values], mask=mask)


CONTAINERS = {
    "list": list,
    "tuple with NaN": lambda values: tuple(np.nan if each is None else each for each in values),
    "object array": lambda values: np.array(values, object),
    "masked array": masked,
    "pandas": pd.Series,
    "pandas, nullable": lambda values: pd.Series(pd.array(values)),
    "pandas, categorical": lambda values: pd.Series(values, dtype=object).astype("category"),
    "pandas, Categorical": pd.Categorical,
    "pandas, Index": pd.Index,
    "pandas, Arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    "polars": pl.Series,
    "Arrow": pa.array,
    "Arrow, dictionary": lambda values: pa.array(values).dictionary_encode(),
    "Arrow, chunks": lambda values: pa.chunked_array([pa.array(values).dictionary_encode()]),
    "Parquet by pyarrow": lambda values: pq.read_table(through_parquet(values))["y"],
    "Parquet by pandas": lambda values: pd.read_parquet(through_parquet(values))["y"],
    "Parquet by pandas, Arrow": lambda values: pd.read_parquet(
        through_parquet(values), dtype_backend="pyarrow"
    )["y"],
    "CSV": through_csv,
    "CSV, nullable": lambda values: through_csv(values, dtype_backend="numpy_nullable"),
    "xarray": lambda values: xr.DataArray(np.array(values, object)),
}


@st.composite
def columns(draw):
    """Return the cells of a column, its markers, and the class of each row or None."""
    names, marks = KINDS[draw(st.sampled_from(list(KINDS)))]
    classes = draw(st.lists(names, min_size=2, max_size=5, unique=True))
    markers = [] if marks.is_empty else draw(st.lists(marks, max_size=2, unique=True))
    more = draw(st.lists(st.sampled_from([*classes, *markers, None]), max_size=12))
    cells = draw(st.permutations(classes + more))
    return cells, markers, [cell if cell in classes else None for cell in cells]


def by_row(labels):
    return [None if code < 0 else labels.classes.tolist()[code] for code in labels.codes]


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@settings(max_examples=30)
@given(columns(), st.sampled_from([list, tuple, set, np.array, pd.Series]))
def test_each_row_is_read_as_it_was_written(container, column, collection):
    cells, markers, expected = column
    labels = parse_labels(container(cells), collection(markers))
    assert by_row(labels) == expected
    assert labels.classes.tolist() == sorted(set(expected) - {None})
    assert set(labels.markers) == set(markers) & set(cells)
    assert labels.has_gaps == (None in cells)


@given(
    columns(), st.sampled_from([-1, -1.0, "-1", " -1.0", "", " ", "\u200b", "nan", pd.NA, pd.NaT])
)
def test_the_default_markers_need_no_name(column, marker):
    *_, expected = column
    cells = [marker if name is None else name for name in expected]
    assert by_row(parse_labels(cells)) == expected


@given(st.integers(-999, 999), st.sampled_from([int, float, str, "{}.0".format, " {} ".format]))
def test_a_numeric_marker_is_found_however_a_file_typed_it(marker, typed):
    assert parse_labels(["a", typed(marker), "b"], marker).codes.tolist() == [0, -1, 1]


@given(
    WORDS,
    st.sampled_from([str.upper, " {}".format, "{}.".format, "{}\u200b".format, "'{}'".format]),
    WORDS,
)
def test_a_slip_keeps_the_spelling_and_more_letters_change_it(word, slip, suffix):
    assert spelling(slip(word)) == spelling(word) != spelling(word + suffix)


@pytest.mark.parametrize("unlabeled", [{"?": 1}, [["?"]], np.eye(2)])
def test_markers_that_are_no_values_are_refused(unlabeled):
    with pytest.raises(ValueError, match="or a list of such values"):
        parse_labels(["a", "b"], unlabeled)
