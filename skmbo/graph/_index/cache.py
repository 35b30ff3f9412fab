"""Keep neighbour lists in a joblib.Memory, and check them when they come back."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import joblib
import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.warn import warn
from skmbo.graph._neighbors import Neighbors

_VERSION = 5  # raise it when a search would find other lists


def cached_lists(memory: Any, key: tuple, search: Callable[[], Neighbors]) -> Neighbors:
    """Return the lists that are stored under `key`, or else search and store them."""
    name = joblib.hash((_VERSION, key))
    cached = memory.cache(_make_entry, ignore=["search"])
    entry = cached(name, search)
    with suppress(TypeError, ValueError):
        indices, distances, checksum = entry
        if checksum == _checksum(name, indices, distances):
            return Neighbors(indices, distances)
    warn("The neighbours that were kept in `memory` are damaged, so they are searched again.")
    found = search()
    if hasattr(cached, "call"):  # any object with a method `cache` may serve as a memory
        cached.call(name, lambda: found)
    return found


def _make_entry(name: str, search: Callable[[], Neighbors]) -> tuple[NDArray, NDArray, int]:
    found = search()
    return found.indices, found.distances, _checksum(name, found.indices, found.distances)


def _checksum(name: str, *arrays: NDArray) -> int:
    checksum = zlib.crc32(name.encode())
    for array in map(np.ascontiguousarray, arrays):
        checksum = zlib.crc32(f"{array.shape} {array.dtype}".encode(), checksum)
        checksum = zlib.crc32(array.data, checksum)
    return checksum
