"""Get the values of y out of its container, with their own type."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning

from skmbo._input.dask_collections import check_row_order
from skmbo._input.tables import as_array, is_missing
from skmbo._input.wording import listing, plain
from skmbo._runtime.dask_scheduler import compute, is_dask
from skmbo._runtime.warn import warn


def present_values(y: Any) -> tuple[NDArray, NDArray]:
    """Return y as a vector, and a mask of the entries that are not missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if sp.issparse(y):
        raise ValueError("y is sparse. Pass one label for each row, as a dense vector.")
    if isinstance(y, Mapping):
        raise ValueError(
            "y is a mapping, and the rows have no names here. Pass one label for each row, as in "
            "[y.get(name) for name in X.index]."
        )
    if is_dask(y):
        check_row_order(y, "y")
        (y,) = compute(y)
    values = as_array(y)
    if values.ndim == 2 and values.shape[1] == 1:
        warn(
            "A column-vector y was passed when a 1d array was expected. "
            "Please change the shape of y to (n_samples,), for example using ravel().",
            DataConversionWarning,
        )
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array, with one label for each row, but has shape {values.shape}."
        )
    if values.dtype.kind == "O":
        present = np.fromiter((not is_missing(value) for value in values), bool, len(values))
    else:
        present = values == values
    if np.ma.isMaskedArray(y):
        present &= ~np.ma.getmaskarray(y).ravel()
    return values, present


def distinct_values(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct values, and each entry's position among them."""
    if values.dtype.kind in "iuf":
        distinct = np.unique(values)  # its own inverse sorts slowly where most values are alike
        return distinct, distinct.searchsorted(values)
    if values.dtype.kind != "O":
        return np.unique(values, return_inverse=True)
    positions: dict[Any, int] = {}
    try:
        inverse = [positions.setdefault(value, len(positions)) for value in values]
    except TypeError as error:
        raise ValueError("Unknown label type: y must hold one label for each row.") from error
    return np.fromiter(positions, object, len(positions)), np.array(inverse, int)


def natural_type(classes: NDArray, markers: tuple) -> NDArray:
    """Give classes held as objects their own type, and refuse those that are no labels."""
    if classes.dtype.kind == "O":
        names = classes.tolist()
        if all(map(_is_number, names)):
            classes = np.array(
                [float(name) if isinstance(name, Decimal) else name for name in names]
            )
        elif all(isinstance(name, str) for name in names):
            classes = np.array(plain(names), object)
        else:
            raise ValueError(_explain_mixed_types(names, markers))
    if classes.dtype.kind == "f" and not np.isfinite(classes).all():
        raise ValueError("Input y contains infinity. Mark unlabelled rows with -1 or NaN.")
    if classes.dtype.kind == "c":
        raise ValueError(
            "Unknown label type: Complex data not supported. Use whole numbers or strings in y."
        )
    if classes.dtype.kind == "f" and (classes % 1 != 0).any():
        raise ValueError(
            f"Unknown label type: continuous. y holds {listing(classes[classes % 1 != 0])}. A "
            "classifier needs classes: use whole numbers or strings, or bin the values."
        )
    return classes


def _is_number(name: Any) -> bool:
    return isinstance(name, Real | np.bool_ | Decimal)


def _explain_mixed_types(names: list, markers: tuple) -> str:
    """Name the values of the rarer kind. A spreadsheet gives each cell a type of its own."""
    words = [name for name in names if isinstance(name, str)]
    numbers = [name for name in names if _is_number(name)]
    if others := [name for name in names if not (isinstance(name, str) or _is_number(name))]:
        return f"Unknown label type: y holds {listing(others)}. Use only numbers or only strings."
    text = (
        f"Unknown label type: y holds the numbers {listing(numbers)}, and the strings "
        f"{listing(words)}. Use only numbers or only strings, as with y.astype('string')."
    )
    odd = plain(words if len(words) <= len(numbers) else numbers)
    if any(word.strip().isdecimal() for word in words):
        return text
    return f"{text} Or, if {listing(odd)} marks unlabelled rows, pass unlabeled={[*markers, *odd]}."
