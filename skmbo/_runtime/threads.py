"""Share work between threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from skmbo._runtime.machine import count_threads
from skmbo._runtime.native_threads import limit_worker, one_native_thread

if TYPE_CHECKING:
    from skmbo._runtime.device import Device

_ENTRIES_PER_BLOCK = 2**17  # enough to pay for waking a thread, and few enough for its cache


@dataclass(frozen=True)
class Pool:
    """Threads that run a function on each of several items, and any device beside them."""

    size: int = 1
    executor: ThreadPoolExecutor | None = None
    on_done: Callable[[], object] = lambda: None
    device: "Device | None" = None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in order, once all are there."""
        apply = map if self.executor is None or len(items) == 1 else self.executor.map
        results = []
        for result in apply(function, items):
            results.append(result)
            self.on_done()
        return results

    def map_rows(self, function: Callable[[slice], Any], shape: tuple[int, ...]) -> list[Any]:
        """Map blocks of a table's rows. Its shape alone cuts them, so that sums always agree."""
        n_rows, width = shape
        return self.map(function, blocks(n_rows, 1 + _ENTRIES_PER_BLOCK // width))

    def strips(self, n_rows: int, n_entries: int) -> list[slice]:
        """Cut rows into one strip for each thread, or fewer if the entries are few."""
        return split_range(n_rows, min(self.size, n_rows, 1 + n_entries // _ENTRIES_PER_BLOCK))

    def start(self, function: Callable[[], Any]) -> Callable[[], Any]:
        """Return what gives the function's result. A thread, if there is one, begins on it now."""
        return function if self.executor is None else self.executor.submit(function).result


SERIAL = Pool()


def split_range(size: int, n_parts: int) -> list[slice]:
    """Cut range(size) into nearly equal slices."""
    return [slice(*ends) for ends in pairwise(size * i // n_parts for i in range(n_parts + 1))]


def blocks(size: int, block_size: int) -> list[slice]:
    """Cut range(size) into slices of at most `block_size`."""
    return [slice(start, min(start + block_size, size)) for start in range(0, size, block_size)]


@contextmanager
def thread_pool(n_jobs: int | None, device: "Device | None" = None) -> Iterator[Pool]:
    """Yield a pool, with BLAS and OpenMP held to one thread, and underflow ignored.

    No thread outlives the block, so a fork is safe.
    """
    size = count_threads(n_jobs)
    with np.errstate(under="ignore"), one_native_thread() as libraries:
        if size == 1:
            yield Pool(device=device)
            return
        executor = ThreadPoolExecutor(size, initializer=partial(_set_up, np.geterr(), libraries))
        try:
            yield Pool(size, executor, device=device)
        finally:
            executor.shutdown(cancel_futures=True)


def call_serially(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call with BLAS held to one thread, as a Dask task should."""
    with thread_pool(1):
        return function(*arguments)


def _set_up(error_handling: Any, libraries: list[Any]) -> None:
    np.seterr(**error_handling)
    limit_worker(libraries)
