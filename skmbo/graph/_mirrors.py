"""Let a device make points from rows that lie on it already, so that they are not sent again."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool


def mirror_result(result: Any, X: Any, function: Callable[[Any], Any], pool: Pool) -> None:
    """Give function(X) a mirror, if X has one. The function must treat each row on its own."""
    if pool.device is not None and (source := pool.device.mirror_of(X)) is not None:
        pool.device.set_mirror(result, lambda rows: function(source(rows)))


def mirror_selection(selection: Any, points: Any, numbers: NDArray, pool: Pool) -> None:
    """Give points[numbers] a mirror, if the points have one."""
    if pool.device is None or (source := pool.device.mirror_of(points)) is None:
        return
    with pool.device.working():
        selected = pool.device.send(numbers)
    pool.device.set_mirror(selection, lambda rows: source(selected[rows]))


def mirror_grown(points: NDArray, old: NDArray, pool: Pool) -> None:
    """Send the points once, if there is room. Their first rows then mirror the old points."""
    if pool.device is not None:
        pool.device.keep(points)
        mirror_selection(old, points, np.arange(len(old)), pool)
