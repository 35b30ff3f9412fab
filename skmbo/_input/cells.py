"""Find the cells of X that hold no finite number, and say where they are and what mends them."""

import datetime
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.tables import as_array, column_names, is_missing
from skmbo._input.wording import listing, named


class _Cell(IntEnum):
    NUMBER, EMPTY, INFINITE, TEXT, TIME, LIST = range(6)


def has_hidden_gaps(X: Any) -> bool:
    """Say whether X has empty cells that a conversion to NumPy would turn into numbers."""
    if hasattr(X, "num_rows"):  # pyarrow
        return any(column.null_count for column in X.columns)
    if hasattr(X, "iloc") and X.ndim == 2:
        is_plain = [isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in X.dtypes]
        return not all(is_plain) and bool(X.loc[:, ~np.array(is_plain)].isna().to_numpy().any())
    return isinstance(X, np.ma.MaskedArray) and bool(np.ma.is_masked(X))


def explain_cells(X: Any, is_given: bool) -> str:
    """Return what is wrong with the cells of X, or "" if that is not where the fault lies."""
    if sp.issparse(X) and X.ndim == 2:
        entries = X.tocoo()
        kinds, n_rows, names = _kinds(entries.data), X.shape[0], column_names(X, X.shape[1])
        rows, columns, kinds = entries.row[kinds > 0], entries.col[kinds > 0], kinds[kinds > 0]
    else:
        if not (cells := list(_columns(X))):
            return ""
        table = np.column_stack([_kinds(column) for column in cells])
        n_rows, names, (rows, columns) = len(table), column_names(X, len(cells)), table.nonzero()
        kinds = table[rows, columns]

    faults = []
    for kind in sorted(set(np.unique(kinds).tolist())):
        at_rows, at_columns = rows[kinds == kind], columns[kinds == kind]
        place = named("column", [names[j] for j in np.unique(at_columns)])
        place += f", at {named('row', np.unique(at_rows))}"
        if is_given and kind in (_Cell.EMPTY, _Cell.INFINITE):
            faults.append(
                f"X contains {'NaN' if kind == _Cell.EMPTY else 'infinity'} in {place}. For rows "
                "that are not joined, give the edge weight 0, or a distance above all others."
            )
        elif kind == _Cell.LIST:
            faults.append(
                f"X contains lists in {place}. Give each number a column of its own, as with "
                "numpy.stack(column.to_numpy())."
            )
        elif kind == _Cell.EMPTY:
            faults.append(_explain_gaps(place, at_rows, at_columns, n_rows, names))
        elif kind == _Cell.INFINITE:
            faults.append(
                f"X contains infinity in {place}. Replace it by NaN, and put SimpleImputer() "
                "before the classifier in a Pipeline."
            )
        elif kind == _Cell.TEXT:
            words = (cells[j][i] for i, j in zip(at_rows[:200], at_columns, strict=False))
            has_numbers = bool((table[:, np.unique(at_columns)] == _Cell.NUMBER).any())
            faults.append(_explain_text(place, list(dict.fromkeys(words)), has_numbers))
        else:
            faults.append(
                f"X contains dates or times in {place}. Drop them, or make them numbers with a "
                "FunctionTransformer, such as the days since the earliest, and scale those."
            )
    return " ".join(faults)


def _columns(X: Any) -> Iterator[NDArray]:
    """Yield each column with its own type, or nothing if X is no table."""
    if hasattr(X, "iloc") and X.ndim == 2:
        yield from (as_array(X.iloc[:, j]) for j in range(X.shape[1]))
    elif hasattr(X, "num_rows"):
        yield from map(as_array, X.columns)
    elif hasattr(X, "get_columns"):  # polars
        yield from map(as_array, X.get_columns())
    else:
        table = np.where(X.mask, np.nan, X.data) if np.ma.is_masked(X) else as_array(X)
        yield from table.T if table.ndim == 2 else ()


def _kinds(column: NDArray) -> NDArray:
    if column.ndim > 1:
        return np.full(len(column), _Cell.LIST, np.int8)
    if column.dtype.kind == "f":
        return np.int8(_Cell.EMPTY) * np.isnan(column) + np.int8(_Cell.INFINITE) * np.isinf(column)
    if column.dtype.kind in "mM":
        return np.where(np.isnat(column), _Cell.EMPTY, _Cell.TIME).astype(np.int8)
    if column.dtype.kind in "OSU":
        return np.fromiter(map(_kind, column), np.int8, len(column))
    return np.zeros(len(column), np.int8)


def _kind(cell: Any) -> _Cell:
    if isinstance(cell, list | tuple | np.ndarray):
        return _Cell.LIST
    if is_missing(cell) or (isinstance(cell, str) and not cell.strip()):
        return _Cell.EMPTY
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.datetime64):
        return _Cell.TIME
    try:
        number = float(cell)
    except (TypeError, ValueError, OverflowError):
        return _Cell.TEXT if isinstance(cell, str | bytes) else _Cell.NUMBER
    return _Cell.EMPTY if np.isnan(number) else _Cell.INFINITE if np.isinf(number) else _Cell.NUMBER


def _explain_gaps(place: str, rows: NDArray, columns: NDArray, n_rows: int, names: Sequence) -> str:
    text = f"X contains NaN, or empty cells, in {place}."
    is_empty_column = np.bincount(columns, minlength=len(names)) == n_rows
    is_empty_row = (np.bincount(rows, minlength=n_rows) == len(names)) & (len(names) > 1)
    if is_empty_column.any() and n_rows > 1:
        empty = [names[j] for j in np.flatnonzero(is_empty_column).tolist()]
        text += f" Drop {named('column', empty)}, where every cell is empty."
    if is_empty_row.any():
        empty_rows = named("row", np.flatnonzero(is_empty_row))
        text += f" Drop {empty_rows} from X and y, where every cell is empty."
    return f"{text} To fill gaps, put SimpleImputer() before the classifier in a Pipeline."


def _explain_text(place: str, words: list, has_numbers: bool) -> str:
    text = f"X contains strings, such as {listing(words[:3])}, in {place}."
    if any("," in word and _is_numeric(word) for word in map(str, words)):
        return (
            f"{text} If those are numbers, tell read_csv how they are written: decimal=',' for a "
            "decimal comma, and thousands=',' or '.' for the other sign."
        )
    encode = "Encode categories with OneHotEncoder in a ColumnTransformer."
    if has_numbers:
        return (
            f"{text} Among numbers, correct such cells. Or make them NaN with pandas.to_numeric("
            f"column, errors='coerce'), and put SimpleImputer() before the classifier. {encode}"
        )
    return f"{text} {encode} Take any units or signs out of cells that are meant as numbers."


def _is_numeric(word: str) -> bool:
    return word.strip().lstrip("+-").replace(",", "").replace(".", "").isdecimal()
