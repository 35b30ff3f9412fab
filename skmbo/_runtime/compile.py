"""Compile numerical kernels.

numba keeps a kernel on disk until the kernel's own file changes. So all that a kernel calls must
stand in that file. A kernel returns no tuple of arrays: Ctrl-C would come out as a SystemError.
"""

import logging
import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_logger = logging.getLogger("skmbo")


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the result on disk where possible.

    Kernels release the GIL and run on a thread pool. numba's own `parallel=True` would end the
    process after a fork, or when two threads enter it. Python sees Ctrl-C only between calls.
    """
    if not IS_COMPILED:  # compiled arithmetic overflows in silence
        return np.errstate(all="ignore")(function)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no directory is writable
        compiled = subroutine(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except Exception as error:
            if not is_cache_failure(error):
                raise
            _logger.info("%s is compiled without a cache: %r", function.__name__, error)
        compiled = subroutine(function)
        return compiled(*arguments)

    return cast(Function, call)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call. It is kept on disk as a part of them."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def summing_subroutine(function: Function) -> Function:
    """Compile as `subroutine` does, and let sums be reordered so that they vectorise."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))


def is_cache_failure(error: BaseException) -> bool:
    """Say whether numba failed to find, read or write its cache. It raises many types for that."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__") == "numba.core.caching" for frame, _ in frames)
