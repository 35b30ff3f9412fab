"""Write many Dask tasks into one layer, and size the work. Importing this imports Dask."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from skmbo._runtime.dask_scheduler import has_cluster
from skmbo._runtime.machine import memory_limit

_MEMORY_SHARE, _DATA_SHARE = 0.2, 1 / 3
_SMALL_WAVE = 2**26  # bytes


class DaskPlan:
    """A growing set of Dask tasks. `dask.delayed` copies the graph at each, which is quadratic."""

    def __init__(self) -> None:
        self._token = uuid4().hex
        self._nodes: dict[Any, Any] = {}
        self._priorities: dict[Any, int] = defaultdict(int)
        self._inputs: dict[Any, Any] = {}

    def share(self, value: Any) -> TaskRef:
        """Add a value that several calls take, so that it is sent once."""
        key = self._next_key(type(value).__name__)
        self._nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def call(self, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> TaskRef:
        """Add a call. Its arguments may be plain values, `Delayed` ones, or those added here."""
        key = self._next_key(function.__name__)
        self._nodes[key] = Task(key, function, *map(self._refer, arguments))
        self._priorities[key] = priority
        return TaskRef(key)

    def barrier(self, blocks: Iterable[Any]) -> TaskRef:
        """Add a call that ends once all blocks have been read, and that holds none of them."""
        return self.call(_ignore, *(self.call(_ignore, block) for block in blocks))

    def finish(self, results: Iterable[TaskRef | Delayed]) -> list[Delayed]:
        """Return a recipe for each result."""
        keys = [self._refer(result).key for result in results]
        name = f"skmbo-{self._token}"
        inputs, ranked = list(self._inputs.values()), any(self._priorities.values())
        with dask.annotate(priority=self._priorities.__getitem__) if ranked else nullcontext():
            graph = HighLevelGraph.from_collections(name, dict(self._nodes), inputs)
        return [Delayed(key, graph, layer=name) for key in keys]

    def _next_key(self, label: str) -> tuple[str, int]:
        return f"{label.lstrip('_')}-{self._token}", len(self._nodes)

    def _refer(self, argument: Any) -> Any:
        if not isinstance(argument, Delayed):
            return argument
        self._inputs[argument.key] = argument
        return TaskRef(argument.key)


def _ignore(*_: Any) -> None:
    pass


def runs(sizes: Sequence[int], limit: float) -> list[slice]:
    """Cut a sequence into runs whose sizes sum to `limit` at most. A larger item stands alone."""
    starts: list[int] = []
    total = 0
    for position, size in enumerate(sizes):
        if not starts or total + size > limit:
            starts.append(position)
            total = 0
        total += size
    return list(map(slice, starts, [*starts[1:], len(sizes)]))


def waves(sizes: Sequence[int], n_rows: int, row_bytes: int) -> list[slice]:
    """Return the runs of blocks to hold at one time, of blocks drawn from `n_rows` rows.

    Workers spill to disk, so they take all. A local scheduler cannot, so it reads X for each wave.
    """
    if has_cluster():
        return runs(sizes, np.inf)
    budget = max(_DATA_SHARE * n_rows * row_bytes, _SMALL_WAVE)
    return runs(sizes, min(budget, _MEMORY_SHARE * memory_limit()) / row_bytes)
