"""The neighbour indexes, and the choice among them. To add one, subclass `base.NeighborIndex`."""

from typing import Any

from skmbo._backends.base import Backend, Rows
from skmbo.graph._index.base import NeighborIndex
from skmbo.graph._index.blocks import BlockIndex, BlockIVFIndex
from skmbo.graph._index.descent import DescentIndex
from skmbo.graph._index.exact import ExactIndex
from skmbo.graph._index.ivf import IVFIndex
from skmbo.graph._neighbors import Neighbors

# For each value of `neighbors_algorithm`, the first index that suits the points is taken.
INDEXES: dict[str, list[type[NeighborIndex]]] = {
    "exact": [ExactIndex, BlockIndex],
    "approximate": [IVFIndex, DescentIndex, BlockIVFIndex],
    "pynndescent": [DescentIndex, BlockIVFIndex],
}


def choose_index(algorithm: str, rows: Rows, metric: str, backend: Backend) -> NeighborIndex:
    """Return an index that is yet to be built.

    "auto" goes by the shape alone, and never by what is compiled or cached, so that results repeat.
    """
    if algorithm == "auto":
        exact = choose_index("exact", rows, metric, backend)
        is_cheap = exact.is_cheap or (backend.searches_any_size and not exact.why_on_cpu)
        algorithm = "exact" if is_cheap else "approximate"
    for Index in INDEXES[algorithm]:
        if (index := Index(rows, metric)).is_suited:
            return index
    raise ValueError(
        f"neighbors_algorithm={algorithm!r} cannot search either this kind of X, if it is sparse "
        f"or not in memory, or the metric {metric!r}. Pass 'auto'."
    )


def load_index(kind: str, rows: Rows, metric: str, lists: Any, **arrays: Any) -> NeighborIndex:
    """Return an index that answers queries as the one whose `to_arrays` gave the keywords."""
    kinds = [Index for listed in INDEXES.values() for Index in listed if Index.kind == kind]
    Index = next(Index for Index in kinds if Index(rows, metric).is_suited)
    return Index(rows, metric, lists and Neighbors(**lists), **arrays)
