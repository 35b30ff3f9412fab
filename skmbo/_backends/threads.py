"""Share work between threads, compile the kernels that they run, and show their progress."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, pairwise
from numbers import Integral
from typing import Any, Self, TypeVar, cast

import joblib
import numba
import numpy as np
from threadpoolctl import LibController, ThreadpoolController, register

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_ENTRIES_PER_BLOCK = 2**17  # enough to pay for waking a thread, and few enough for its cache

_logger = logging.getLogger("skmbo")
_count_cores = cache(joblib.cpu_count)
_limits_lock = threading.Lock()


@dataclass(frozen=True)
class Pool:
    """The threads of one call. `on_done` is called after each piece of work."""

    size: int = 1
    executor: ThreadPoolExecutor | None = None
    verbose: bool = False
    on_done: Callable[[], object] = lambda: None

    @classmethod
    @contextmanager
    def open(cls, n_jobs: int | None, **fields: Any) -> Iterator[Self]:
        """Yield a pool, with BLAS held to one thread. No thread outlives it, so a fork is safe."""
        size = count_threads(n_jobs)
        with np.errstate(under="ignore"), _one_blas_thread():
            set_up = partial(_set_up_thread, np.geterr())
            executor = ThreadPoolExecutor(size, initializer=set_up) if size > 1 else None
            try:
                yield cls(size, executor, **fields)
            finally:
                if executor is not None:
                    executor.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in order, once all are there."""
        # With an item for each thread, this one takes the first. Waking a thread takes long.
        n_own = len(items) if self.executor is None else int(len(items) <= self.size)
        others = () if self.executor is None else self.executor.map(function, items[n_own:])
        results = []
        for result in chain(map(function, items[:n_own]), others):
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

    @contextmanager
    def stage(self, name: str, unit: str = "block") -> Iterator[Self]:
        """Time a stage of a fit for the debug log. Yield a pool whose work a bar counts."""
        start = time.perf_counter()
        if self.verbose and sys.stderr is not None:  # a windowed program has none
            from tqdm.auto import tqdm

            with tqdm(desc=name, unit=f" {unit}s") as bar:
                yield replace(self, on_done=bar.update)
                bar.total = bar.n = max(bar.n, 1)
        else:
            yield self
        seconds = time.perf_counter() - start
        _logger.debug("%s: %.3f s", name, seconds, extra={"stage": name, "seconds": seconds})

    def say(self, sentence: str) -> None:
        """Write to the debug log, and beside the progress bars if those were asked for."""
        _logger.debug("%s", sentence)
        if self.verbose and sys.stderr is not None:
            from tqdm.auto import tqdm

            tqdm.write(sentence, file=sys.stderr)


def count_threads(n_jobs: int | None) -> int:
    """Resolve `n_jobs`. None is every core, within the limit that joblib sets in its workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of threads, or -1 for all, but is {n_jobs!r}."
        )
    cores = _count_cores()
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return max(1, min(cores, int(limit))) if limit.isdigit() else cores
    return int(n_jobs) if n_jobs > 0 else max(1, cores + 1 + int(n_jobs))


def split_range(size: int, n_parts: int) -> list[slice]:
    """Cut range(size) into nearly equal slices."""
    return [slice(*ends) for ends in pairwise(size * i // n_parts for i in range(n_parts + 1))]


def blocks(size: int, block_size: int) -> list[slice]:
    """Cut range(size) into slices of at most `block_size`."""
    return [slice(start, min(start + block_size, size)) for start in range(0, size, block_size)]


def kernel(function: Function) -> Function:
    """Compile a function on first use, to run without the GIL, and keep the result on disk.

    numba's own `parallel=True` would end the process after a fork, or when two threads enter it.
    Its cache watches the kernel's own file alone, so all that a kernel calls must stand in that
    file. A kernel returns no tuple of arrays, since Ctrl-C would come out as a SystemError.
    """
    if not IS_COMPILED:  # compiled arithmetic overflows in silence
        return np.errstate(all="ignore")(function)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only installation must still be importable
        return subroutine(function)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call. It is kept on disk as a part of them."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def summing_subroutine(function: Function) -> Function:
    """Compile as `subroutine` does, and let sums be reordered so that they vectorise."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))


class _Accelerate(LibController):
    """Apple's BLAS, which threadpoolctl does not know. From macOS 15, each thread has a switch."""

    user_api, internal_api = "blas", "accelerate"
    filename_prefixes, check_symbols = ("accelerate",), ("BLASSetThreading",)

    def get_num_threads(self) -> int:
        return 1 if self.dynlib.BLASGetThreading() else _count_cores()

    def set_num_threads(self, num_threads: int) -> None:
        self.dynlib.BLASSetThreading(int(num_threads == 1))

    def get_version(self) -> None:
        return None


@cache
def _libraries() -> ThreadpoolController:
    register(_Accelerate)
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    """Leave out what another fit has limited, or the later of the two would restore that limit."""
    with _limits_lock:
        free = [each.filepath for each in _libraries().lib_controllers if each.num_threads != 1]
        return _libraries().select(filepath=free).limit(limits=1)


def _set_up_thread(error_handling: Any) -> None:
    np.seterr(**error_handling)
    by_thread = ["accelerate", "mkl", "openmp"]  # each thread has a limit of its own
    _libraries().select(internal_api=by_thread).limit(limits=1)
