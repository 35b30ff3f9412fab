"""X and its columns, in whatever container the user keeps them."""

import datetime
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import narwhals as nw
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from skmbo._backends import is_pandas, open_rows, to_indexable, to_memory
from skmbo._backends.arrays import to_numpy
from skmbo._backends.base import Rows
from skmbo._messages import named, plain

_REMEDIES = {
    "NaN, or empty cells,": "Drop rows and columns that are wholly empty, and put SimpleImputer() "
    "before the classifier in a Pipeline.",
    "infinity": "Replace it by NaN, and put SimpleImputer() before the classifier in a Pipeline.",
    "strings": "For decimal commas, pass decimal=',' to read_csv. Make stray words NaN with "
    "pandas.to_numeric(column, errors='coerce'). Encode categories with OneHotEncoder.",
    "dates or times": "Drop them, or make them numbers by a FunctionTransformer, and scale those.",
    "lists": "Give each number a column of its own, as with numpy.stack(column.to_numpy()).",
}
_EMPTY, _INFINITE, _TEXT, _TIME, _LIST = range(1, 6)
_FOR_GRAPHS = (
    "For rows that are not joined, give the edge weight 0, or a distance above all others."
)


@dataclass(frozen=True)
class Columns:
    """The number of columns of the training X, and their names if it had any."""

    count: int
    names: NDArray | None

    @classmethod
    def of(cls, model: Any) -> Self:
        """Read them from the attributes in which scikit-learn records them."""
        return cls(model.n_features_in_, getattr(model, "feature_names_in_", None))


def takes_graph(model: Any) -> bool:
    """Say whether the model's parameters make X a matrix of distances or of edge weights."""
    return any(str(getattr(model, name, "")) == "precomputed" for name in ("metric", "affinity"))


def is_graph(value: Any) -> bool:
    """Say whether `value` is a networkx graph."""
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def read_features(
    X: Any, model: Any = None, *, is_given: bool = False, counts_rows: bool = True, **checks: Any
) -> Rows:
    """Return X as finite numbers. `checks` are for `validate_data`, which `model` is passed to."""
    if (frame := _as_frame(X)) is not None and not frame.columns:
        raise ValueError("X has no columns. If it comes from a CSV file, check the separator.")
    X = spread_vectors(X)
    check = partial(check_array, ensure_min_samples=2, input_name="X")
    if model is not None:
        check = partial(validate_data, model, **checks)
    check_chunk = partial(check_array, ensure_min_samples=0, input_name="X", estimator="skmbo")
    return open_rows(
        X,
        partial(_checked, partial(check, accept_sparse="csr"), is_given, "X"),
        partial(_checked, check_chunk, is_given, "A chunk of X"),
        counts_rows=counts_rows,
    )


def column_names(table: Any, n_columns: int) -> Sequence[Any]:
    """Return what the user calls each column: its name, or else its position."""
    names = getattr(table, "column_names" if _is_arrow_frame(table) else "columns", ())
    return list(names) or range(n_columns)


def index_names(table: Any) -> list[Any]:
    """Return the index of a pandas frame or column, if it names each row once."""
    index = None if (known := _as_narwhals(table)) is None else nw.maybe_get_index(known)
    return index.tolist() if index is not None and index.is_unique else []


def as_array(values: Any) -> NDArray:
    """Convert a column as NumPy would, but keep its integers and its nulls."""
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    column = _as_narwhals(values)
    if isinstance(column, nw.DataFrame) and len(column.columns) == 1:
        return as_array(column[:, 0].to_native())[:, None]
    # NumPy makes floats of integers that have gaps, and the last category of Arrow's nulls.
    if isinstance(column, nw.Series):
        if column.null_count() and not (column.dtype.is_float() or column.dtype.is_temporal()):
            return np.array(column.to_list(), dtype=object)
    elif hasattr(values, "tolist") and not isinstance(getattr(values, "dtype", None), np.dtype):
        return np.array(values.tolist(), dtype=object)
    array = np.asarray(values)
    return array.astype(object) if array.dtype.kind == "T" else array


def as_columns(table: Any) -> list[NDArray]:
    """Return the columns of a dense table in memory. A vector is one column."""
    if (frame := _as_frame(table)) is not None:
        return [as_array(column.to_native()) for column in frame.iter_columns()]
    with suppress(ValueError):  # lists of many lengths, as of words, stay one column
        table = spread_vectors(table)
    array = as_array(table)
    return list(array.reshape(len(array), -1 if array.size else 0).T)


def spread_vectors(X: Any) -> Any:
    """Return a lone column of vectors, as embeddings are often kept, as a table."""
    column = _as_narwhals(X)
    if isinstance(column, nw.DataFrame) and len(column.columns) == 1:
        column = column[:, 0]
    if isinstance(column, nw.Series) and not column.dtype.is_numeric():
        cells = to_numpy(list(column.to_numpy()))
    elif column is None and (hasattr(type(X), "to_pylist") or _is_vector_of_objects(X)):
        cells = to_numpy(list(np.asarray(X)))
    else:
        return X
    shapes = Counter(map(np.shape, cells))
    if not (usual := next((shape for shape, _ in shapes.most_common() if shape), None)):
        return X
    if odd := [row for row, cell in enumerate(cells) if np.shape(cell) != usual]:
        raise ValueError(
            f"X is a column of vectors of length {usual[0]}, but has none such at "
            f"{named('row', odd)}. Drop those rows, or give them a whole vector."
        )
    return np.stack(cells)


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT, pd.NA, and a masked entry."""
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pd.NA has no truth value
        return True


def count_rows(table: Any) -> int:
    """Return the number of rows."""
    if isinstance(table, list | tuple) or is_graph(table):
        return len(table)
    if isinstance(n_rows := (getattr(table, "shape", None) or [None])[0], int):
        return n_rows
    return int((to_indexable(table) if hasattr(table, "shape") else np.asarray(table)).shape[0])


def take_rows(table: Any, rows: NDArray) -> Any:
    """Return the rows at these positions, in the same kind of container."""
    if isinstance(table, list | tuple):
        return to_numpy([table[row] for row in rows])
    if is_pandas(table) or _is_arrow_frame(table):
        return table.take(rows)
    if (known := _as_narwhals(table)) is not None:
        return known[rows].to_native()
    table = to_indexable(table)
    table = table.tocsr() if sp.issparse(table) else table
    return (table if hasattr(table, "shape") else np.asarray(table))[rows]


def stack_rows(top: Any, bottom: Any) -> Any:
    """Return the rows of both. Two data frames stay one, and are matched by column name."""
    if isinstance(top, list) and isinstance(bottom, list):
        return top + bottom
    top, bottom = to_memory(top, "X"), to_memory(bottom, "X_unlabeled")
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([top, bottom], format="csr")
    # Each library's own concat finds a type that holds both parts of a column. narwhals' does not.
    if is_pandas(top) and is_pandas(bottom):
        both = sys.modules["pandas"].concat([top, bottom])
        if top.ndim == 1:
            return both
        # pandas drops the type of a column whose categories differ, and a selector would skip it.
        return both.astype(dict.fromkeys(top.select_dtypes("category").columns, "category"))
    if all(map(nw.dependencies.is_polars_dataframe, (top, bottom))):
        return sys.modules["polars"].concat([top, bottom], how="diagonal_relaxed")
    if _is_arrow_frame(top) and _is_arrow_frame(bottom):
        tables = [_as_narwhals(part).to_arrow() for part in (top, bottom)]
        return sys.modules["pyarrow"].concat_tables(tables, promote_options="permissive")
    return np.concatenate([np.asarray(top), np.asarray(bottom)])


def read_row_numbers(name: str, rows: Any, n_rows: int) -> NDArray:
    """Return positions among `n_rows` rows, which were given as such or by a mask."""
    given = np.asarray(list(rows) if isinstance(rows, set | frozenset) else to_memory(rows, name))
    if given.size == 0:
        return np.empty(0, int)
    if given.dtype == bool and given.shape == (n_rows,):
        return np.flatnonzero(given)
    if given.ndim == 1 and given.dtype.kind in "iu" and 0 <= given.min() <= given.max() < n_rows:
        return given
    raise ValueError(
        f"{name} must hold positions from 0 to {n_rows - 1:,}, or a boolean for each of the "
        f"{n_rows:,} rows, but holds {given.size:,} values such as {given.ravel()[:3].tolist()}. "
        "For names in a data frame's index, pass X.index.get_indexer(names)."
    )


def _as_narwhals(table: Any) -> Any:
    """Return a frame or a column in memory, of any library that narwhals knows, or else None."""
    if _is_arrow_frame(table):
        table = sys.modules["pyarrow"].table(table)
    elif nw.dependencies.is_pandas_dataframe(table) and not table.columns.is_unique:
        table = table.set_axis(range(table.shape[1]), axis=1)  # narwhals refuses repeated names
    is_known = nw.dependencies.is_into_dataframe(table) or nw.dependencies.is_into_series(table)
    return nw.from_native(table, allow_series=True) if is_known else None


def _as_frame(table: Any) -> nw.DataFrame | None:
    return frame if isinstance(frame := _as_narwhals(table), nw.DataFrame) else None


def _is_vector_of_objects(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype == object


def _is_arrow_frame(table: Any) -> bool:
    pyarrow = sys.modules.get("pyarrow")
    return pyarrow is not None and isinstance(table, pyarrow.Table | pyarrow.RecordBatch)


def _checked(check: Callable[[Any], Any], is_given: bool, name: str, X: Any) -> Any:
    """Run one of scikit-learn's checks. Where cells fail it, or slip past it, say which."""
    try:
        # The check for infinity sums X. Nothing later would notice what it lets through.
        with np.errstate(all="ignore"), config_context(assume_finite=False):
            array = check(X)
    except (TypeError, ValueError) as error:
        if "feature names" in str(error) or not (faults := _describe_faults(X, name, is_given)):
            raise
        raise ValueError(faults) from error
    if _hides_gaps(X) or (array.dtype.kind in "mM" and np.isnat(array).any()):
        raise ValueError(_describe_faults(X, name, is_given))
    return array


def _hides_gaps(X: Any) -> bool:
    """Say whether X has empty cells that a conversion to NumPy turns into numbers."""
    if _is_arrow_frame(X):
        return any(column.null_count for column in X.columns)
    return isinstance(X, np.ma.MaskedArray) and bool(np.ma.is_masked(X))


def _describe_faults(X: Any, name: str, is_given: bool) -> str:
    """Say which cells hold no finite number, and what mends them. "" if the fault is another."""
    if sp.issparse(X) and X.ndim == 2:
        entries = X.tocoo()
        kinds, rows, columns = _kinds(entries.data), entries.row, entries.col
    else:
        if _as_frame(X) is not None:
            cells = as_columns(X)
        else:
            table = np.where(X.mask, np.nan, X.data) if np.ma.is_masked(X) else as_array(X)
            cells = list(table.T) if table.ndim == 2 else []
        found = np.array([_kinds(column) for column in cells], ndmin=2).T
        (rows, columns), kinds = found.nonzero(), found[found > 0]
    names, faults = column_names(X, columns.max(initial=0) + 1), []
    for kind, (what, remedy) in enumerate(_REMEDIES.items(), start=1):
        if (at := kinds == kind).any():
            what += (
                f", such as {plain(cells[columns[at][0]][rows[at][0]])!r}," if kind == _TEXT else ""
            )
            place = named("column", [names[j] for j in np.unique(columns[at])])
            place += f", at {named('row', np.unique(rows[at]))}"
            faults.append(
                f"{name} contains {what} in {place}. {_FOR_GRAPHS if is_given else remedy}"
            )
    return " ".join(faults)


def _kinds(column: NDArray) -> NDArray:
    if column.dtype.kind in "biufc" and column.ndim == 1:
        return np.int8(_EMPTY) * np.isnan(column) + np.int8(_INFINITE) * np.isinf(column)
    return np.fromiter(map(_kind, column), np.int8, len(column))


def _kind(cell: Any) -> int:
    if isinstance(cell, list | tuple | np.ndarray):
        return _LIST
    if is_missing(cell) or (isinstance(cell, str) and not cell.strip()):
        return _EMPTY
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.datetime64):
        return _TIME
    try:
        return int(_kinds(np.array([float(cell)]))[0])
    except (TypeError, ValueError, OverflowError):
        return _TEXT * isinstance(cell, str | bytes)
