"""Share work between threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from skmbo._runtime.machine import count_threads
from skmbo._runtime.native_threads import limit_worker, one_native_thread
from skmbo._runtime.tensors import is_tensor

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

    def consume(self, function: Callable[[Any], object], items: Iterable[Any]) -> None:
        """Run the function on each item, while this thread makes the next. Few wait at a time."""
        waiting: deque[Callable[[], object]] = deque()
        for item in items:
            waiting.append(self.start(partial(function, item)))
            if len(waiting) > self.size:
                waiting.popleft()()
            self.on_done()
        for finish in waiting:
            finish()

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


def cache_blocks(array: Any, block_size: int) -> list[slice]:
    """Cut an array's rows into blocks that suit the CPU's cache. A tensor stays whole."""
    return [slice(None)] if is_tensor(array) else blocks(array.shape[0], block_size)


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
