"""Move rows from their blocks to their cells.

Cutting each block for each cell would take blocks × cells tasks. So rows first go to a range of
cells, once however many of its cells they belong to, and the ranges narrow round by round.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan, runs
from skmbo._runtime.threads import split_range
from skmbo.graph._index.chunked.cover import Cover
from skmbo.graph._index.chunked.points import ChunkedPoints, join

_MAX_BRANCHES = 32
_TOP_PRIORITY = 2**30


@dataclass(frozen=True)
class _Parcel:
    """The numbers of some rows, and a recipe for their features and their cells."""

    rows: NDArray
    contents: Any


def shuffle(
    plan: DaskPlan, points: ChunkedPoints, cover: Cover, wanted: range
) -> Iterator[tuple[NDArray, list[Any], list[int]]]:
    """Yield each wanted cell's rising row numbers, and recipes for its blocks with their sizes."""
    parcels = [
        _Parcel(np.arange(start, start + size, dtype=np.int32), plan.call(_pack, block, routes))
        for block, routes, start, size in zip(
            points.blocks, cover.of_blocks, points.starts, points.sizes, strict=True
        )
    ]
    for held in _deliver(plan, parcels, cover, wanted):
        yield (
            join(*(parcel.rows for parcel in held)),
            [plan.call(_features, parcel.contents) for parcel in held],
            [len(parcel.rows) for parcel in held],
        )


def _deliver(
    plan: DaskPlan, parcels: list[_Parcel], cover: Cover, wanted: range
) -> Iterator[list[_Parcel]]:
    n_rounds = max(1, math.ceil(math.log(len(wanted), _MAX_BRANCHES)))
    n_branches = min(math.ceil(len(wanted) ** (1 / n_rounds)), len(wanted))
    pieces: dict[range, list[_Parcel]] = {
        wanted[part]: [] for part in split_range(len(wanted), n_branches)
    }
    overlap = cover.of_rows.shape[1]
    for position, parcel in enumerate(parcels):
        routes = cover.of_rows[parcel.rows]
        # Take one parcel apart before the next, or each is spilled and read back many times.
        priority = _TOP_PRIORITY - position
        for branch, held in pieces.items():
            if len(rows := parcel.rows[_bound_for(routes, branch)]):
                contents = plan.call(_take, parcel.contents, branch, overlap, priority=priority)
                held.append(_Parcel(rows, contents))
    for branch, held in pieces.items():
        if held:
            held = _bundle(plan, held, cover.max_block_rows)
            yield from [held] if len(branch) == 1 else _deliver(plan, held, cover, branch)


def _bundle(plan: DaskPlan, parcels: list[_Parcel], limit: int) -> list[_Parcel]:
    return [
        _Parcel(
            join(*(parcel.rows for parcel in parcels[run])),
            plan.call(_join_parcels, *(parcel.contents for parcel in parcels[run])),
        )
        for run in runs([len(parcel.rows) for parcel in parcels], limit)
    ]


def _bound_for(routes: NDArray, branch: range) -> NDArray:
    return np.logical_or.reduce((routes >= branch.start) & (routes < branch.stop), axis=1)


def _pack(features: NDArray, routes: NDArray) -> tuple[NDArray, NDArray]:
    return features, routes


def _take(contents: tuple[NDArray, NDArray], branch: range, overlap: int) -> tuple[NDArray, ...]:
    features, routes = contents
    taken = _bound_for(routes[:, :overlap], branch)
    return features[taken], routes[taken, :overlap]


def _join_parcels(*contents: tuple[NDArray, NDArray]) -> tuple[NDArray, ...]:
    return tuple(map(np.concatenate, zip(*contents, strict=True)))


def _features(contents: tuple[NDArray, NDArray]) -> NDArray:
    return contents[0]
