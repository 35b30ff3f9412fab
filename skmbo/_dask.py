"""Recognise and compute Dask collections. Dask is imported only once one has been seen."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def is_dask(value: Any) -> bool:
    """Say whether `value` is a Dask collection."""
    return "dask" in sys.modules and hasattr(value, "__dask_graph__")


def compute(*collections: Any) -> tuple:
    """Compute on the user's scheduler."""
    import dask

    if not _in_task():
        return dask.compute(*collections)
    from distributed import worker_client

    # A task that waits for other tasks must give up its thread, or the cluster may lock.
    with worker_client() as client:
        return dask.compute(*collections, scheduler=client)


def compute_each(recipes: list[Any]) -> Iterator[Any]:
    """Yield the results in order. A worker that had to send all at once could run out of memory."""
    if not has_cluster() or _in_task():
        yield from compute(*recipes)
        return
    from distributed import get_client

    futures = get_client().compute(recipes)[::-1]
    while futures:
        yield futures.pop().result()


def has_cluster() -> bool:
    """Say whether tasks go to workers, which can spill to disk."""
    return _finds("get_client")


def as_row_chunks(X: Any, *, is_given: bool, with_lengths: bool) -> Any:
    """Return a Dask array or frame as an array that is chunked by rows alone."""
    if is_given:
        raise ValueError(
            "A precomputed graph must be in memory. Pass X.compute(), as a sparse matrix if large."
        )
    if hasattr(X, "to_dask_array"):
        if X.ndim == 2 and not all(isinstance(dtype, np.dtype) for dtype in X.dtypes):
            X = X.astype("float64")  # so that pd.NA becomes NaN, and is reported as such
        X = X.to_dask_array()
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(
            f"X must have two dimensions and a known number of columns, but has shape {X.shape}. "
            "Reshape your data to one row for each sample."
        )
    if with_lengths and np.isnan(X.shape[0]):
        X = X.copy().compute_chunk_sizes()
    return X.rechunk({1: -1})


def _in_task() -> bool:
    return _finds("get_worker")


def _finds(getter: str) -> bool:
    """Say whether this function of `distributed` finds something, without importing it."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        getattr(distributed, getter)()
    except ValueError:
        return False
    return True
