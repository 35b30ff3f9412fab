"""What this machine offers."""

import os
from functools import cache
from numbers import Integral

import joblib

_count_cores = cache(joblib.cpu_count)


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where it does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return float("inf")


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
