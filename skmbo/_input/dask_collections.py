"""Check a Dask array or frame, as far as that takes no reading."""

import re
from typing import Any

import numpy as np

from skmbo._runtime.warn import warn

_REORDERING_STEP = re.compile("Shuffle|Join|GroupBy")


def as_row_chunks(X: Any) -> Any:
    """Return a Dask array or frame as an array that is chunked by rows alone."""
    if _is_frame(X):
        check_row_order(X, "X")
        X = (_with_plain_columns(X) if X.ndim == 2 else X).to_dask_array()
    if hasattr(type(X), "dims"):  # an xarray wraps a Dask array
        X = getattr(X, "data", X)
    if not hasattr(type(X), "rechunk"):
        raise ValueError(
            f"X is a Dask {type(X).__name__}, and must be a Dask array or frame. Convert it, as "
            "with dask.array.from_delayed, or pass X.compute()."
        )
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(
            f"X must have two dimensions and a known number of columns, but has shape {X.shape}. "
            "Reshape your data to one row for each sample."
        )
    return X.rechunk({1: -1})


def check_row_order(collection: Any, name: str) -> None:
    """Warn of a frame that Dask may order in another way for each selection of its columns."""
    if not _is_frame(collection):
        return
    steps = collection.optimize(fuse=False).expr.walk()
    if any(_REORDERING_STEP.search(type(step).__name__) for step in steps):
        warn(
            f"{name} comes from a Dask merge, sort, groupby or other shuffle, which has no fixed "
            "row order. So the rows of X, of y and of the results may not line up. Call persist() "
            "on the whole frame, or write it to disk, before you select X and y from it."
        )


def _is_frame(collection: Any) -> bool:
    return hasattr(type(collection), "to_dask_array")  # a Delayed itself has every attribute


def _with_plain_columns(frame: Any) -> Any:
    """Cast pandas' own types, so that pd.NA becomes NaN and is reported as such."""
    if dates := [name for name, dtype in frame.dtypes.items() if dtype.kind in "mM"]:
        raise ValueError(f"The columns {dates} of X hold times. Drop them, or make them numbers.")
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        return frame
    return frame.map_partitions(_as_floats, meta=dict.fromkeys(frame.columns, "float64"))


def _as_floats(partition: Any) -> Any:
    try:
        return partition.astype("float64")
    except (TypeError, ValueError) as error:
        names = [name for name, dtype in partition.dtypes.items() if dtype.kind not in "biuf"]
        raise ValueError(
            f"X must hold numbers ({error}). Drop or encode the columns {names}."
        ) from None
