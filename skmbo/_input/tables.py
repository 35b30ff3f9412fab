"""Read columns, and select and join rows, in whatever container the user keeps them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.adjacency import is_graph
from skmbo._runtime.tensors import to_host


def as_array(values: Any) -> NDArray:
    """Convert a column as NumPy would, but keep its integers, its NaN and its nulls."""
    values = to_host(values)
    if getattr(values, "shape", ())[1:] == (1,):
        if hasattr(values, "iloc"):
            return as_array(values.iloc[:, 0])[:, None]
        if hasattr(values, "to_series") and hasattr(values, "columns"):  # polars
            return as_array(values.to_series())[:, None]
        if hasattr(values, "num_rows"):  # pyarrow
            return as_array(values.column(0))[:, None]
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    is_arrow = hasattr(values, "to_pylist") or hasattr(_dtype(values), "pyarrow_dtype")
    if not (is_arrow and _has_nulls(values)):  # NumPy makes Arrow's nulls the last category
        array = np.asarray(values)
        if array.dtype.kind == "T":
            return array.astype(object)
        if array.dtype.kind != "f" or isinstance(_dtype(values), np.dtype):
            return array
    for method in "to_pylist", "to_list", "tolist":
        if hasattr(values, method):
            return np.array(getattr(values, method)(), dtype=object)
    return np.asarray(values)


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT, pd.NA, and a masked entry."""
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pd.NA has no truth value
        return True


def _dtype(values: Any) -> Any:
    return getattr(values, "dtype", None)


def _has_nulls(column: Any) -> bool:
    is_null = column.isna() if hasattr(column, "isna") else column.is_null()
    return bool(np.asarray(is_null).any())


def count_rows(table: Any) -> int:
    """Return the number of rows."""
    if isinstance(table, list | tuple) or is_graph(table):
        return len(table)
    n_rows = (table if hasattr(table, "shape") else np.asarray(table)).shape[0]
    if not isinstance(n_rows, Integral):
        raise ValueError(
            "Rows cannot be picked from a Dask collection of unknown length. Pass "
            "X.to_dask_array(lengths=True), or for an array, X.compute_chunk_sizes()."
        )
    return int(n_rows)


def column_names(table: Any, n_columns: int) -> Sequence[Any]:
    """Return what the user calls each column: its name, or else its position."""
    if hasattr(type(table), "column_names"):  # pyarrow's `columns` are the values
        return table.column_names
    return list(table.columns) if hasattr(table, "columns") else range(n_columns)


def take_rows(table: Any, rows: NDArray) -> Any:
    """Return the rows at these positions, in the same kind of container."""
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    if sp.issparse(table):
        return table.tocsr()[rows]
    if hasattr(table, "num_rows"):  # pyarrow
        return table.take(rows)
    if isinstance(table, list | tuple):
        return [table[row] for row in rows]
    return (table if hasattr(table, "shape") else np.asarray(table))[rows]


def stack_rows(top: Any, bottom: Any) -> Any:
    """Return the rows of both. Two data frames stay one, and are matched by column name."""
    top, bottom = to_host(top), to_host(bottom)
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([top, bottom], format="csr")
    if hasattr(top, "iloc") and hasattr(bottom, "iloc"):
        return _stack_frames(top, bottom)
    if hasattr(top, "vstack") and hasattr(bottom, "vstack"):  # polars
        import polars as pl

        return pl.concat([top, bottom.select(top.columns)], how="vertical_relaxed")
    if isinstance(top, list) and isinstance(bottom, list):
        return top + bottom
    return np.concatenate([np.asarray(top), np.asarray(bottom)])


def _stack_frames(top: Any, bottom: Any) -> Any:
    import pandas as pd

    both = pd.concat([top, bottom])
    if top.ndim == 1:
        return both
    # pandas drops the type of a column whose categories differ, and a selector would then skip it.
    return both.astype(dict.fromkeys(top.select_dtypes("category").columns, "category"))


def read_row_numbers(name: str, rows: Any, n_rows: int) -> NDArray:
    """Return positions among `n_rows` rows, which were given as such or by a mask."""
    given = np.asarray(list(rows) if isinstance(rows, set | frozenset) else to_host(rows))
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
