"""Approximate search by pynndescent, with its answers checked and its side effects contained."""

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

from skmbo._runtime.threads import Pool
from skmbo.graph._index.tiles import search_exactly
from skmbo.graph._metrics import (
    DISCRETE,
    SHIFT_INVARIANT,
    shift_and_scale,
    typical_row,
    unit_scale,
)
from skmbo.graph._neighbors import Neighbors

_logger = logging.getLogger("skmbo")
# Rows. pynndescent holds the GIL throughout, so Ctrl-C can end it only in a process of its own.
_LONG_SEARCH = 300_000
_SCALE_FREE = {"braycurtis", "canberra", "correlation"}


def search_approximately(
    points: Any, n_neighbors: int, metric: str, pool: Pool, seed: int
) -> Neighbors:
    """Find each point's nearest points, itself among them. `metric` is a base metric."""
    centre = typical_row(points) if metric in SHIFT_INVARIANT else np.zeros(points.shape[1])
    scale = 1.0
    if metric not in DISCRETE:
        # Scale by the spread and not by the offset: float32 squares have a narrow range.
        sample = points[:: 1 + points.shape[0] // 256]
        spread = unit_scale(shift_and_scale(sample, centre, 1.0, np.float64))
        scale = min(spread, unit_scale(points) * 2.0**50)
    task = shift_and_scale(points, centre, scale, np.float32), n_neighbors, metric, pool.size, seed
    apart = _guard.poisoned or points.shape[0] >= _LONG_SEARCH
    indices, distances = _descend_in_new_process(task) if apart else _descend(*task)
    del task
    found = Neighbors(indices.astype(np.int32), distances.astype(np.float64))
    if metric not in _SCALE_FREE:
        found.distances[:] /= scale

    ordered = np.sort(found.indices, axis=1)
    faulty = (ordered[:, 0] < 0) | (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    faulty = np.flatnonzero(faulty | ~np.isfinite(found.distances).all(axis=1))
    exact = search_exactly(points[faulty], points, n_neighbors, metric, pool)
    found.indices[faulty], found.distances[faulty] = exact.indices, exact.distances
    return found


def _descend(points: Any, n_neighbors: int, metric: str, n_threads: int, seed: int) -> Any:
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
                    random_state=seed,
                    n_jobs=min(n_threads, numba.config.NUMBA_NUM_THREADS),  # type: ignore[attr-defined]
                ).neighbor_graph
        finally:
            numba.set_num_threads(threads_before)


def _descend_in_new_process(task: tuple) -> Any:
    program = (
        f"import pickle, sys; sys.path[:] = {sys.path!r}; from {__name__} import _descend; "
        "pickle.dump(_descend(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdin=PIPE, stdout=PIPE) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            pickle.dump(task, child.stdin, protocol=5)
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
