"""Run pynndescent with its side effects contained. It is slow to import, so that comes late."""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from subprocess import PIPE
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from numba.core import event
from numpy.typing import NDArray

_logger = logging.getLogger("skmbo")
# Rows. pynndescent holds the GIL throughout, so Ctrl-C can end it only in a process of its own.
_LONG_SEARCH = 300_000


def descend(
    points: Any, n_neighbors: int, metric: str, n_threads: int, random_seed: int
) -> tuple[NDArray, NDArray]:
    """Return pynndescent's indices and distances as they are, for float32 points."""
    if _guard.poisoned or points.shape[0] >= _LONG_SEARCH:
        return _descend_in_new_process(points, n_neighbors, metric, n_threads, random_seed)
    return _descend(points, n_neighbors, metric, n_threads, random_seed)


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


def _descend_in_new_process(*arguments: Any) -> Any:
    program = (
        f"import pickle, sys; sys.path[:] = {sys.path!r}; from {__name__} import _descend; "
        "pickle.dump(_descend(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdin=PIPE, stdout=PIPE) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            pickle.dump(arguments, child.stdin, protocol=5)
            child.stdin.close()
            return pickle.load(child.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError) as error:
            raise RuntimeError(
                f"The neighbour search ended with status {child.wait()}. If it printed no error, "
                "memory ran out: use fewer features, or a Dask array."
            ) from error
        finally:
            child.kill()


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
                "skmbo: pynndescent is compiling its search. This takes a minute or two, and the "
                "result is kept for later runs. neighbors_algorithm='exact' avoids it."
            )


_guard = _Guard()
