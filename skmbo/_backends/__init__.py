"""What the work runs on: threads, a PyTorch device, or Dask. Only this folder tells them apart.

The rest of the package opens a `Backend` and `Rows` here, and uses them as `base` describes.
Dask and PyTorch are imported only once the user has passed something of theirs.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import narwhals as nw

from skmbo._backends.arrays import is_tensor, to_numpy
from skmbo._backends.base import Backend, Rows
from skmbo._backends.threads import Pool
from skmbo._messages import plain


@contextmanager
def open_backend(
    n_jobs: int | None,
    device: Any = None,
    X: Any = None,
    *,
    verbose: bool = False,
    is_required: bool = True,
) -> Iterator[Backend]:
    """Yield the named device, or else the GPU that X lies on, or else the CPU.

    A device that is missing, and not `is_required`, leaves the work to the CPU.
    """
    if not (device is None or isinstance(device, str) or _is_device(device)):
        raise ValueError(
            f"device must be None, or a PyTorch device such as 'cuda', but is {plain(device)!r}."
        )
    name, opened = device, Backend.open
    if is_tensor(X) and X.device.type != "cpu" and str(device) in ("None", X.device.type):
        name = X.device
    try:
        opened = opened if name is None else _opener_of(name)
    except (ImportError, ValueError):
        if is_required and device is not None:
            raise
        Pool(verbose=verbose).say(
            f"device='{name}' cannot be used on this machine, so the CPU answers."
        )
    with opened(n_jobs, verbose=verbose) as backend:
        yield backend


def open_rows(
    X: Any,
    check: Callable[[Any], Any],
    check_chunk: Callable[[Any], Any],
    *,
    counts_rows: bool = True,
) -> Rows:
    """Return X as `check` makes it an array. Of a Dask collection, `check` sees the columns alone.

    Its chunks pass `check_chunk` whenever they are read. Counting a frame's rows takes a pass.
    """
    if not _is_dask(X):
        return Rows.of(check(to_numpy(X)))
    from skmbo._backends.dask_rows import open_collection

    return open_collection(X, check, check_chunk, counts_rows)


def strips_beside(rows: Rows) -> Any:
    """Return empty strips in which the graph of the rows stays with them, or None to gather it."""
    if rows.in_memory:
        return None
    from skmbo._backends.dask_strips import DaskStrips

    return DaskStrips.dealing(rows.shape[0])


def to_memory(values: Any, name: str) -> Any:
    """Compute a Dask collection, and turn a tensor into an array. All else stays as it is."""
    if not _is_dask(values):
        return to_numpy(values)
    from skmbo._backends.dask_rows import compute_column

    return compute_column(values, name)


def to_indexable(X: Any) -> Any:
    """Give a Dask collection a known `shape`, and rows by position. A tensor becomes an array."""
    if not _is_dask(X):
        return to_numpy(X)
    from skmbo._backends.dask_rows import IndexableCollection

    return IndexableCollection(X)


def index_of(table: Any) -> Any:
    """Return the pandas index of a frame or a column, in memory. None if it has none."""
    if _is_dask(table) and hasattr(type(table), "index"):
        from skmbo._backends.dask_tasks import compute

        return compute(table.index)[0]
    return table.index if is_pandas(table) else None


def is_pandas(table: Any) -> bool:
    """Say whether it is a frame or a column of pandas."""
    return nw.dependencies.is_pandas_dataframe(table) or nw.dependencies.is_pandas_series(table)


def to_plain(value: Any) -> Any:
    """Turn tensors into arrays and devices into their names, also inside lists and dictionaries."""
    if type(value) is dict:
        return {key: to_plain(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    return str(value) if _is_device(value) else to_numpy(value)


def _is_dask(value: Any) -> bool:
    if "dask" not in sys.modules:
        return False
    import dask

    return dask.is_dask_collection(value)


def _is_device(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "device", ()))


def _opener_of(device: Any) -> Any:
    try:
        from skmbo._backends.torch_backend import TorchBackend, find_device
    except (ImportError, OSError) as error:  # the latter where its libraries do not load
        raise ImportError(
            f"device='{device}' needs PyTorch. Install it with: pip install 'skmbo[gpu]'. Or set "
            "device=None, to work on the CPU."
        ) from error
    return partial(TorchBackend.open, place=find_device(device))
