"""Run pynndescent with its side effects contained. It is slow to import, so that comes late."""

import logging
import os
import threading
import time
import warnings
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from numba.core import event
from numpy.typing import NDArray

from skmbo._runtime.child import call_in_child, can_start_child
from skmbo._runtime.compile import is_cache_failure
from skmbo._runtime.warn import warn

_logger = logging.getLogger("skmbo")
# Rows. pynndescent holds the GIL throughout, so Ctrl-C can end it only in a process of its own.
_LONG_SEARCH = 300_000


def descend(
    points: Any, n_neighbors: int, metric: str, n_threads: int, random_seed: int
) -> tuple[NDArray, NDArray] | None:
    """Return pynndescent's indices and distances for float32 points; None if it cannot run."""
    arguments = points, n_neighbors, metric, n_threads, random_seed
    if can_start_child() and (_guard.poisoned or points.shape[0] >= _LONG_SEARCH):
        try:
            found = call_in_child(_try_descent, *arguments)
        except ChildProcessError as error:
            raise RuntimeError(
                f"The neighbour search {error}. If it printed no error, memory ran out: use fewer "
                "features, or a Dask array."
            ) from error
    elif _guard.poisoned:
        found = "pynndescent cannot run again after a fork. Start processes by 'spawn'"
    else:
        found = _try_descent(*arguments)
    if isinstance(found, str):
        warn(f"The neighbours are searched exactly, which may take long, since {found}.")
        return None
    return found


def _try_descent(*arguments: Any) -> tuple[NDArray, NDArray] | str:
    """Return the lists, or else why there are none."""
    try:
        return _descend(*arguments)
    except Exception as error:
        if _was_interrupted(error):
            raise KeyboardInterrupt from None
        if not is_cache_failure(error):
            raise
        return (
            f"pynndescent cannot use its compile cache ({error}). Set the environment variable "
            "NUMBA_CACHE_DIR to an empty, writable folder"
        )


def _was_interrupted(error: BaseException | None) -> bool:
    """Find Ctrl-C behind the SystemError that a kernel makes of it."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def _descend(points: Any, n_neighbors: int, metric: str, n_threads: int, random_seed: int) -> Any:
    with _guard.lock, event.install_listener("numba:compile", _CompileNotice()):
        from pynndescent import NNDescent

        threads_before = numba.get_num_threads()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", "Failed to correctly find")  # those are redone
                return NNDescent(
                    sp.csr_matrix(points) if sp.issparse(points) else points,
                    metric=metric,
                    n_neighbors=n_neighbors,
                    random_state=random_seed,
                    n_jobs=min(n_threads, numba.config.NUMBA_NUM_THREADS),  # type: ignore[attr-defined]
                ).neighbor_graph
        finally:
            numba.set_num_threads(threads_before)


class _Guard:
    """numba ends the process if two threads enter its pool, or OpenMP's is used after a fork."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.poisoned = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        self.lock = threading.Lock()
        try:
            self.poisoned = numba.threading_layer() == "omp"
        except ValueError:  # no pool was started
            self.poisoned = False


class _CompileNotice(event.Listener):
    """Explain the wait, once compiling has taken a few seconds."""

    def __init__(self) -> None:
        self._depth = 0
        self._seconds = self._last = 0.0
        self._told = False

    def on_start(self, _: event.Event) -> None:
        self._tick(+1)

    def on_end(self, _: event.Event) -> None:
        self._tick(-1)

    def _tick(self, change: int) -> None:
        now = time.monotonic()
        self._seconds += now - self._last if self._depth else 0
        self._depth, self._last = self._depth + change, now
        if self._seconds > 5 and not self._told:
            self._told = True
            _logger.warning(
                "skmbo: pynndescent is compiling its search. This takes a minute or two. It is "
                "kept on disk for dense rows under 'euclidean' or 'cosine', and is otherwise "
                "repeated in every process. neighbors_algorithm='exact' avoids it."
            )


_guard = _Guard()
