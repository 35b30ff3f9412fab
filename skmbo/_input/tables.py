"""X and its columns, in whatever container the user keeps them."""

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
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from skmbo._backends import is_pandas, open_rows, to_indexable, to_memory
from skmbo._backends.arrays import to_numpy
from skmbo._backends.base import Rows
from skmbo._messages import named

_FOR_POINTS = "Drop those rows, or fill those cells, as by SimpleImputer."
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

    @property
    def titles(self) -> Sequence:
        """Return what the user calls each column: its name, or else its position."""
        return range(self.count) if self.names is None else self.names.tolist()

    def at(self, positions: NDArray) -> list[Any]:
        """Return the titles of some."""
        return (positions if self.names is None else self.names[positions]).tolist()


def takes_graph(model: Any) -> bool:
    """Say whether the model's parameters make X a matrix of distances or of edge weights."""
    return any(str(getattr(model, name, "")) == "precomputed" for name in ("metric", "affinity"))


def is_graph(value: Any) -> bool:
    """Say whether `value` is a networkx graph."""
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def read_features(
    X: Any,
    model: Any = None,
    *,
    is_given: bool = False,
    reset: bool = True,
    counts_rows: bool = True,
) -> Rows:
    """Return the rows of X, in blocks that are arrays of numbers or else tables of any cells.

    Distances or edge weights, where X `is_given` as such, must be finite numbers. The `model`
    records the columns, or without `reset` checks them, as scikit-learn has it.
    """
    if (frame := _as_frame(X)) is not None and not frame.columns:
        raise ValueError("X has no columns. If it comes from a CSV file, check the separator.")

    as_block = _as_matrix if is_given else _as_block

    def check(table: Any) -> Any:
        block = as_block(table, min_rows=1 + reset)
        if model is not None:
            named = block if _as_frame(table) is None else _with_arrow_as_table(table)
            validate_data(model, named, reset=reset, skip_check_array=True)
        return block

    return open_rows(spread_vectors(X), check, as_block, counts_rows=counts_rows)


def holds_numbers(block: Any) -> bool:
    """Say whether a block of `read_features` is a dense or a sparse array of numbers."""
    return (sp.issparse(block) or isinstance(block, np.ndarray)) and block.dtype.kind in "biuf"


def finite_numbers(X: Rows, names: Sequence) -> Rows:
    """Refuse all else, where no encoding reads the rows."""
    return X.map(partial(_as_finite, names, _FOR_POINTS))


def has_finite_sum(numbers: Any) -> bool:
    """Say quickly that all are finite, whatever scikit-learn's `assume_finite` is."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite((numbers.data if sp.issparse(numbers) else numbers).sum()))


def refuse_cells(numbers: Any, is_bad: Callable, names: Sequence, fault: str, remedy: str) -> None:
    """Name the columns and the first rows of any entries that are bad."""
    entries = numbers.tocoo() if sp.issparse(numbers) else None
    found = is_bad(numbers if entries is None else entries.data)
    rows, columns = found.nonzero() if entries is None else (each[found] for each in entries.coords)
    if len(rows):
        where = named("column", [names[j] for j in np.unique(columns)])
        raise ValueError(f"{fault} in {where}, at {named('row', np.unique(rows))}. {remedy}")


def cells_of(block: Any) -> Callable[[int], NDArray]:
    """Return what takes a dense block's column: as numbers or times, if its type says so."""
    if (frame := _as_frame(block)) is None:
        return block.T.__getitem__

    def cells(position: int) -> NDArray:
        column = frame.get_column(frame.columns[position])
        if column.dtype.is_nested():
            return np.fromiter(column.to_list(), object)
        if column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == nw.String:
            return column.to_numpy()
        return as_array(column.to_native())

    return cells


def empty_rows(block: Any) -> NDArray:
    """Mark the rows that have nothing but gaps, as a spreadsheet leaves them."""
    if sp.issparse(block) or block.shape[1] == 1:  # a lone gap may tell something
        return np.zeros(block.shape[0], bool)
    if (frame := _as_frame(block)) is not None:
        is_empty = np.ones(len(frame), bool)
        for column in frame.iter_columns():
            if is_empty.any():
                is_empty &= column.is_null().to_numpy()
        return is_empty
    is_gap = np.isnan if holds_numbers(block) else np.vectorize(is_missing, [bool])
    is_empty = is_gap(block[:, 0])
    is_empty[is_empty] = is_gap(block[is_empty]).all(axis=1)
    return is_empty


def declared_categories(block: Any) -> list[bool]:
    """Say of each column whether its type is that of categories."""
    if (frame := _as_frame(block)) is None:
        return [False] * block.shape[1]
    return [dtype in (nw.Categorical, nw.Enum) for dtype in frame.schema.dtypes()]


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
    table = _with_arrow_as_table(table)
    if nw.dependencies.is_pandas_dataframe(table) and not table.columns.is_unique:
        table = table.set_axis(range(table.shape[1]), axis=1)  # narwhals refuses repeated names
    is_known = nw.dependencies.is_into_dataframe(table) or nw.dependencies.is_into_series(table)
    return nw.from_native(table, allow_series=True) if is_known else None


def _with_arrow_as_table(table: Any) -> Any:
    return sys.modules["pyarrow"].table(table) if _is_arrow_frame(table) else table


def _as_frame(table: Any) -> nw.DataFrame | None:
    return frame if isinstance(frame := _as_narwhals(table), nw.DataFrame) else None


def _is_vector_of_objects(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype == object


def _is_arrow_frame(table: Any) -> bool:
    pyarrow = sys.modules.get("pyarrow")
    return pyarrow is not None and isinstance(table, pyarrow.Table | pyarrow.RecordBatch)


def _as_block(X: Any, min_rows: int = 0) -> Any:
    """Check the shape. Numbers become an array, and so does all else that is no data frame."""
    options = {"accept_sparse": "csr", "ensure_all_finite": False, "input_name": "X"}
    check = partial(check_array, ensure_min_samples=min_rows, estimator="skmbo", **options)
    if (frame := _as_frame(X)) is not None:
        if all(map(_is_plain_number, frame.schema.dtypes())) or _is_sparse_frame(X):
            return check(X)
        check(np.broadcast_to(0, frame.shape))
        return X
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        X = np.where(X.mask, np.array(np.nan if holds_numbers(X) else None), X.data)
    elif isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "SU":
        X = np.array(X, object)  # or a number beside a word would become text
    return check(X, dtype=None)


def _as_matrix(X: Any, min_rows: int = 0) -> Any:
    block = _as_block(X, min_rows)
    return _as_finite(column_names(X, block.shape[1]), _FOR_GRAPHS, block)


def _is_plain_number(dtype: Any) -> bool:
    return dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean


def _is_sparse_frame(X: Any) -> bool:
    return is_pandas(X) and hasattr(X, "sparse")


def _as_finite(names: Sequence, remedy: str, block: Any) -> Any:
    if not holds_numbers(block):
        block = check_array(block, ensure_all_finite=False, ensure_min_samples=0, input_name="X")
    if block.dtype.kind in "mM":
        block = np.where(np.isnat(block), np.nan, block.astype(np.float64))
    if not has_finite_sum(block):
        refuse_cells(block, np.isinf, names, "X contains infinity", remedy)
        refuse_cells(block, np.isnan, names, "X contains NaN, or empty cells,", remedy)
    return block
