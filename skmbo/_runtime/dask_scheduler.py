"""Recognise and compute Dask collections. Dask is imported only once one has been seen."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def is_dask(value: Any) -> bool:
    """Say whether `value` is a Dask collection."""
    if "dask" not in sys.modules:
        return False
    import dask

    return dask.is_dask_collection(value)


def compute(*collections: Any) -> tuple:
    """Compute on the user's scheduler."""
    import dask

    with _waiting() as client:
        return dask.compute(*collections, scheduler=client)


def compute_each(recipes: list[Any]) -> Iterator[tuple[int, Any]]:
    """Yield each result with its position, as it comes, so that none pile up on the workers."""
    if not has_cluster():
        yield from enumerate(compute(*recipes))
        return
    from distributed import as_completed

    with _waiting() as client:
        pending = {future: position for position, future in enumerate(client.compute(recipes))}
        try:
            for future in as_completed(pending, loop=client.loop):
                yield pending[future], future.result()
                del pending[future]
                future.release()
        finally:  # after an error or Ctrl-C, the cluster must not go on
            for future in pending:
                future.release()


def compute_in_order(recipes: list[Any], on_done: Callable[[], object] = lambda: None) -> list[Any]:
    """Return the results. A worker that had to send all at once could run out of memory."""
    results = [None] * len(recipes)
    for position, result in compute_each(recipes):
        results[position] = result
        on_done()
    return results


def has_cluster() -> bool:
    """Say whether tasks go to workers, which can spill to disk."""
    return _client() is not None


def is_moved_by_dask() -> bool:
    """Say whether Dask is what pickles an object, to name it or to send it to another process.

    To wait for a result then would lock the cluster. Dask's hooks, `__dask_tokenize__` and
    `dask_serialize`, do not see an object inside a Pipeline or a closure, and Dask names a closure
    on the user's own thread. So only the call stack tells.
    """
    from dask.tokenize import tokenize

    entrances = {tokenize.__code__}
    if "distributed" in sys.modules:
        from distributed.protocol.pickle import dumps

        entrances.add(dumps.__code__)
    return any(frame.f_code in entrances for frame, _ in traceback.walk_stack(None))


def with_lengths(X: Any) -> Any:
    """Return an array whose chunks have known lengths. Those of a frame take a pass to count."""
    if not np.isnan(X.shape[0]):
        return X
    with _waiting():
        return X.copy().compute_chunk_sizes()


@contextmanager
def _waiting() -> Iterator[Any]:
    """Yield the client to compute with, or None for a local scheduler."""
    if not (has_cluster() and _in_task()):
        yield _client()
        return
    from distributed import worker_client

    # A task that waits for other tasks must give up its thread, or the cluster may lock.
    with worker_client() as client:
        yield client


def _client() -> Any:
    """Return the client that Dask would compute with. Its configuration can overrule one."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _in_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True
