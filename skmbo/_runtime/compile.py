"""Compile numerical kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the result on disk where possible.

    Kernels release the GIL and run on a thread pool. numba's own `parallel=True` would end the
    process after a fork, or when two threads enter it. Python sees Ctrl-C only between calls.
    """
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile as `kernel` does, and let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no directory is writable
        return cast(Function, numba.njit(**options)(function))
