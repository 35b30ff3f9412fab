"""Exact search: each block of queries meets each block of points."""

from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from skmbo._threads import blocks, thread_pool
from skmbo.graph._chunked._points import ChunkedPoints
from skmbo.graph._exact import search_exactly
from skmbo.graph._metrics import base_metric, from_base
from skmbo.graph._neighbors import Neighbors, merge, renumber

_FAN_IN = 8


def search_blocks(queries: Any, points: ChunkedPoints, width: int, metric: str) -> Any:
    """Return a recipe for the nearest points of one block of prepared queries."""
    parts = [
        delayed(_search_pair)(queries, block, start, width, metric)
        for block, start in zip(points.blocks, points.starts, strict=True)
    ]
    while len(parts) > 1:
        parts = [delayed(reduce)(merge, parts[group]) for group in blocks(len(parts), _FAN_IN)]
    return parts[0]


def _search_pair(queries: Any, block: NDArray, start: int, width: int, metric: str) -> Neighbors:
    with np.errstate(under="ignore"), thread_pool(1) as pool:
        found = search_exactly(queries, block, width, base_metric(metric), pool)
        found = Neighbors(found.indices, from_base(found.distances, metric))
    return renumber(found, start + np.arange(len(block)))
