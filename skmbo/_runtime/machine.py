"""What this machine offers."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from numbers import Integral
from pathlib import Path

import joblib

_count_cores = cache(joblib.cpu_count)
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory_limit() -> float:
    """Return the bytes that this process may use: the machine's, or its container's if fewer."""
    return min([_physical_memory(), *_container_limits()])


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


def _physical_memory() -> float:
    """Return infinity where the system does not tell."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value or float("inf")
    with suppress(AttributeError, OSError, ValueError):
        if (n_pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return n_pages * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's Linux control group, and of the groups around it."""
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":  # version 2
            root, name = _GROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        limits = [_read(root / folder / name) for folder in (group, *group.parents)]
        yield from (int(limit) for limit in limits if limit.isdigit())


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
