"""Write many Dask tasks into one layer, such as those of a shuffle, and compute them."""

import math
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import NDArray

from skmbo._backends.threads import blocks, split_range

_MAX_BRANCHES, _TOP_PRIORITY = 32, 2**30


class Plan:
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

    def call(
        self, function: Callable[..., Any], *arguments: Any, priority: int = 0, label: str = ""
    ) -> TaskRef:
        """Add a call. Its arguments may be plain values, `Delayed` ones, or those added here."""
        key = self._next_key(label or function.__name__)
        self._nodes[key] = Task(key, function, *map(self._refer, arguments))
        self._priorities[key] = priority
        return TaskRef(key)

    def reduce(self, function: Callable[..., Any], terms: list[TaskRef], fan_in: int) -> TaskRef:
        """Add a tree of calls that combines the terms."""
        while len(terms) > 1:
            terms = [self.call(function, *terms[group]) for group in blocks(len(terms), fan_in)]
        return terms[0]

    def barrier(self, blocks: Iterable[Any]) -> TaskRef:
        """Add a call that ends once all blocks have been read, and that holds none of them."""
        return self.call(_ignore, *(self.call(_ignore, block) for block in blocks))

    def finish(self, results: Iterable[TaskRef | Delayed]) -> list[Delayed]:
        """Return a recipe for each result."""
        results = list(results)
        name = f"skmbo-{self._token}"
        inputs, ranked = list(self._inputs.values()), any(self._priorities.values())
        with dask.annotate(priority=self._priorities.__getitem__) if ranked else nullcontext():
            graph = HighLevelGraph.from_collections(name, dict(self._nodes), inputs)
        return [r if isinstance(r, Delayed) else Delayed(r.key, graph, layer=name) for r in results]

    def _next_key(self, label: str) -> tuple[str, int]:
        return f"{label.lstrip('_')}-{self._token}", len(self._nodes)

    def _refer(self, argument: Any) -> Any:
        if not isinstance(argument, Delayed):
            return argument
        self._inputs[argument.key] = argument
        return TaskRef(argument.key)


def compute(*collections: Any) -> tuple:
    """Compute on the user's scheduler."""
    with waiting() as client:
        return dask.compute(*collections, scheduler=client)


def compute_each(recipes: list[Any]) -> Iterator[tuple[int, Any]]:
    """Yield each result with its position, as it comes, so that none pile up on the workers."""
    if not has_cluster():
        yield from enumerate(compute(*recipes))
        return
    from distributed import as_completed

    with waiting() as client:
        pending = {future: position for position, future in enumerate(client.compute(recipes))}
        try:
            for future in as_completed(pending, loop=client.loop):
                yield pending[future], future.result()
                del pending[future]
                future.release()
        finally:  # after an error or Ctrl-C, the cluster must not go on
            for future in pending:
                future.release()


def persist(recipes: list[Any]) -> list[Any]:
    """Start to compute on the workers, and leave the results there."""
    with waiting() as client:
        return client.persist(recipes, optimize_graph=False)


def is_on_cluster(recipe: Any) -> bool:
    """Say whether what was persisted for the recipe lies on the cluster that would compute it."""
    from distributed import futures_of

    client = _client()
    return client is not None and all(
        future.client is client and not future.cancelled() for future in futures_of(recipe)
    )


def has_cluster() -> bool:
    """Say whether tasks go to workers, which can spill to disk."""
    return _client() is not None


def is_moved_by_dask() -> bool:
    """Say whether Dask is what pickles an object, to name it or to send it to another process.

    To wait for a result then would lock the cluster. Dask's hooks, `__dask_tokenize__` and
    `dask_serialize`, do not see an object inside a Pipeline or a closure, and Dask names a closure
    on the user's own thread. So only the call stack tells.
    """
    entrances = {tokenize.__code__}
    if "distributed" in sys.modules:
        from distributed.protocol.pickle import dumps

        entrances.add(dumps.__code__)
    return any(frame.f_code in entrances for frame, _ in traceback.walk_stack(None))


@contextmanager
def waiting() -> Iterator[Any]:
    """Yield the client to compute with, or None for a local scheduler."""
    if not (has_cluster() and _in_task()):
        yield _client()
        return
    from distributed import worker_client

    # A task that waits for other tasks must give up its thread, or the cluster may lock.
    with worker_client() as client:
        yield client


def _client() -> Any:
    """Return the client that Dask would compute with. Its configuration can overrule one."""
    owner = getattr(get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _in_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _ignore(*_: Any) -> None:
    pass


def shuffle(
    plan: Plan, numbered: list[tuple], groups: NDArray, wanted: range, max_rows: int
) -> Iterator[list[TaskRef]]:
    """Move rows from their blocks to their groups, where each block is (features, row numbers).

    Cutting each block for each group would take blocks × groups tasks. So rows first go to a range
    of groups, once however many of those they belong to, and the ranges narrow round by round.
    """
    parcels = [
        _Parcel(_numbers(rows), plan.call(_pack, block, rows, groups[rows.start : rows.stop]))
        for block, rows in numbered
    ]
    for held in _deliver(plan, parcels, groups, wanted, max_rows):
        yield [plan.call(_unpack, parcel.contents) for parcel in held]


class _Parcel(NamedTuple):
    """The numbers of some rows, and a recipe for their features, numbers and groups."""

    rows: NDArray
    contents: TaskRef


def _deliver(
    plan: Plan, parcels: list[_Parcel], groups: NDArray, wanted: range, max_rows: int
) -> Iterator[list[_Parcel]]:
    n_rounds = max(1, math.ceil(math.log(len(wanted), _MAX_BRANCHES)))
    n_branches = min(math.ceil(len(wanted) ** (1 / n_rounds)), len(wanted))
    pieces: dict[range, list[_Parcel]] = {
        wanted[part]: [] for part in split_range(len(wanted), n_branches)
    }
    for position, parcel in enumerate(parcels):
        of_rows = groups[parcel.rows]
        # Take one parcel apart before the next, or each is spilled and read back many times.
        priority = _TOP_PRIORITY - position
        for branch, held in pieces.items():
            if len(rows := parcel.rows[_bound_for(of_rows, branch)]):
                contents = plan.call(_take, parcel.contents, branch, priority=priority)
                held.append(_Parcel(rows, contents))
    for branch, held in pieces.items():
        bundles = [
            _Parcel(
                np.concatenate([parcel.rows for parcel in held[run]]),
                plan.call(_join_parcels, *(parcel.contents for parcel in held[run])),
            )
            for run in runs([len(parcel.rows) for parcel in held], max_rows)
        ]
        if len(branch) > 1:
            yield from _deliver(plan, bundles, groups, branch, max_rows)
        elif bundles:
            yield bundles


def _bound_for(groups: NDArray, branch: range) -> NDArray:
    return np.logical_or.reduce((groups >= branch.start) & (groups < branch.stop), axis=1)


def _numbers(rows: range) -> NDArray:
    return np.arange(rows.start, rows.stop, dtype=np.int32)


def _pack(features: NDArray, rows: range, groups: NDArray) -> tuple[NDArray, ...]:
    return features, _numbers(rows), groups


def _take(contents: tuple[NDArray, ...], branch: range) -> tuple[NDArray, ...]:
    taken = _bound_for(contents[-1], branch)
    return tuple(each[taken] for each in contents)


def _join_parcels(*contents: tuple[NDArray, ...]) -> tuple[NDArray, ...]:
    return tuple(map(np.concatenate, zip(*contents, strict=True)))


def _unpack(contents: tuple[NDArray, ...]) -> tuple[NDArray, ...]:
    return contents[:-1]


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
