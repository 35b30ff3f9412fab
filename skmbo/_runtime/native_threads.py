"""Hold BLAS and OpenMP to one thread while skmbo runs its own, and leave them as they were.

Some libraries have a limit for each thread, and others one for the process. threadpoolctl lets only
the thread that set the latter kind lift it again.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_native_thread() -> Iterator[list[Any]]:
    """Limit the process and this thread. Yield the libraries that obey, for `limit_worker`."""
    with _process_limit.hold():
        unmoved = [each.filepath for each in _libraries() if _is_threaded(each)]
        with _controller().select(filepath=unmoved).limit(limits=1):
            yield [each for each in _libraries() if not _is_threaded(each)]


def limit_worker(libraries: list[Any]) -> None:
    """Limit a new thread as its creator is. Such a limit ends with the thread."""
    for library in libraries:
        if _is_threaded(library):
            library.set_num_threads(1)


def _libraries() -> list[Any]:
    return _controller().lib_controllers


def _is_threaded(library: Any) -> bool:
    return (library.num_threads or 1) > 1


class _Keeper(threading.Thread):
    """A thread that holds the limits until it is released."""

    def __init__(self) -> None:
        super().__init__(name="skmbo-limits", daemon=True)
        self.limiter: Any = None
        self.holds, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _controller().limit(limits=1) as self.limiter:
                self.holds.set()
                self.released.wait()
        finally:
            self.holds.set()


class _ProcessLimit:
    """One keeper for all users, since the last to leave need not be the first that came."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users: set[object] = set()
        self._keeper: _Keeper | None = None

    def _after_fork(self) -> None:
        """Lift the limits, since the keeper and its users stayed behind in the parent."""
        if self._keeper is not None and self._keeper.limiter is not None:
            heir = threading.Thread(target=self._keeper.limiter.restore_original_limits)
            heir.start()
            heir.join()
        self._reset()

    @contextmanager
    def hold(self) -> Iterator[None]:
        user = object()
        try:  # Ctrl-C may come at any line
            with self._lock:
                self._users.add(user)
                if self._keeper is None:
                    self._keeper = _Keeper()
                    self._keeper.start()
                self._keeper.holds.wait()
            yield
        finally:
            with self._lock:
                self._users.discard(user)
                if not self._users and (keeper := self._keeper) is not None:
                    self._keeper = None
                    keeper.released.set()
                    if keeper.is_alive():
                        keeper.join()


_process_limit = _ProcessLimit()
