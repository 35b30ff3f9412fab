"""What the indexes of features share. A back end adds how to read rows and how to search them."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._input.features import check_chunk
from skmbo._runtime.threads import Pool, call_serially
from skmbo.graph._edges import interpolation_weights, weigh_edges
from skmbo.graph._index.blanks import Blanks
from skmbo.graph._index.cache import cached_lists
from skmbo.graph._index.device.rows import DeviceRows
from skmbo.graph._index.interface import NeighborIndex, Rule, Tables
from skmbo.graph._index.rows import MemoryRows, Rows
from skmbo.graph._metrics import prepare
from skmbo.graph._mirrors import mirror_selection
from skmbo.graph._neighbors import Neighbors, empty_lists, last_distances, renumber, scatter

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan

_MAX_PAIRS = 2e9  # of unreached and reached vertices to compare


@dataclass(frozen=True)
class FeatureIndex(NeighborIndex[Neighbors]):
    """An index of points, which are rows of features prepared for the metric.

    Attributes
    ----------
    points : array, CSR array or ChunkedPoints
        One for each vertex, or for every `stride`-th.
    prints : ndarray or None
        Their fingerprints, by which a cache and new copies know them. They are not saved.
    random_seed : int
        For an approximate search, and 0 for an exact one.
    stride : int
        Above 1 only in a large model that was saved from Dask. Lists number the points.
    lists : Neighbors or None
        The points' own neighbours, where a fitted model keeps them.
    """

    points: Any
    prints: NDArray | None = None
    random_seed: int = 0
    stride: int = 1
    lists: Neighbors | None = None

    fate_of_unreached = (
        "take the classes of their nearest reached rows (the prior, if they are empty). Label one "
        "row in each such part, or raise n_neighbors."
    )

    @staticmethod
    @abstractmethod
    def read(X: Any, metric: str, pool: Pool, with_prints: bool) -> tuple[Any, NDArray | None]:
        """Return a checked X as points, and their fingerprints if those are wanted."""

    @staticmethod
    @abstractmethod
    def exact_is_cheap(points: Any, metric: str) -> bool:
        """Say whether an exact search among the points is about as quick as any other.

        Only their shape may count, and never what is compiled or cached, so that results repeat.
        """

    @classmethod
    @abstractmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Find each point's nearest other points, with no regard for blank ones."""

    @abstractmethod
    def _search_for(self, queries: Any, points: Any, pool: Pool) -> Neighbors:
        """Find each prepared query's nearest `points`, with no regard for blank ones."""

    @abstractmethod
    def _nearest(self, queries: Any, pool: Pool) -> Neighbors:
        """Find each prepared query's nearest points among those that are not blank."""

    @abstractmethod
    def _plan_nearest(self, plan: "DaskPlan", queries: list["TaskRef"]) -> list["TaskRef"]:
        """Plan `_nearest` for each block of queries."""

    @property
    @abstractmethod
    def blanks(self) -> Blanks:
        """Return which points are blank."""

    def arranged(self, pool: Pool) -> Self:
        """Return the index with what it needs, beside the points, to search them."""
        return self

    def grown_from(self, old: "FeatureIndex", pool: Pool) -> Self | None:
        """Return the index with its `lists`, made from those of an index of its first points.

        Return None if a whole new search is needed, or is cheaper.
        """
        return None

    def neighbors(self, pool: Pool, memory: Any = None) -> Neighbors:
        """Search, or take the lists from the cache."""
        if memory is None:
            return self.search_filled(pool)
        return cached_lists(memory, self.search_key(pool), partial(self.search_filled, pool))

    def search_key(self, pool: Pool) -> tuple:
        """Return all that decides the lists."""
        search = type(self).__name__, self.settings.n_neighbors, self.settings.metric
        return search, self.random_seed, self.prints, self.points.shape, sp.issparse(self.points)

    def weigh(self, neighbors: Neighbors, pool: Pool) -> sp.csr_array:
        """Weigh the lists by the settings' affinity."""
        return weigh_edges(neighbors, self.settings.affinity, pool=pool)

    def query(self, X: Any, pool: Pool) -> Neighbors:
        """Search among the points that are not blank."""
        return self._query_prepared(prepare(X, self.settings.metric, pool), pool)

    def spacings(self, vertices: NDArray, pool: Pool) -> NDArray:
        """Search for them."""
        kept = np.intersect1d(vertices // self.stride, self.blanks.filled)
        if len(kept) == 0:
            return np.empty(0)
        found = self._search_for(self.points[kept], self.blanks.leave_out(self.points), pool)
        return last_distances(found)

    def answer(self, X: Any, tables: Tables, rule: Rule, pool: Pool) -> NDArray:
        """Combine the lists of `query` with the scores of the prepared rows."""
        queries, scores = prepare(X, self.settings.metric, pool, may_share=True), None
        if rule.reads_points:
            scores = self._in_blocks(queries, pool).map(rule.score).gather()
        return rule.combine(self._query_prepared(queries, pool), self._by_point(tables), scores)

    def plan_answer(self, plan: "DaskPlan", X: Any, tables: Tables, rule: Rule) -> list["TaskRef"]:
        """Plan the steps of `query` and `answer` as tasks."""
        metric = self.settings.metric
        queries = [plan.call(prepare_chunk, chunk, metric) for chunk in X.to_delayed().ravel()]
        searches = self._plan_nearest(plan, queries)
        if self.blanks.zero_is_blank:  # otherwise the queries need not stay in memory for this
            blanks = plan.share(self.blanks)
            searches = [
                plan.call(Blanks.complete, blanks, found, block)
                for found, block in zip(searches, queries, strict=True)
            ]
        shared_tables, shared_rule = plan.share(self._by_point(tables)), plan.share(rule)
        scores = [
            plan.call(_score, shared_rule, block) if rule.reads_points else None
            for block in queries
        ]
        return [
            plan.call(_combine, shared_rule, found, shared_tables, own)
            for found, own in zip(searches, scores, strict=True)
        ]

    def bridges(self, reached: NDArray, pool: Pool) -> sp.csr_array:
        """Search among the reached points, or a sample of them. Blank ones have no place."""
        filled = self.blanks.filled
        is_reached = reached[filled * self.stride]
        lost, sources = filled[~is_reached], filled[is_reached]
        if len(lost) == 0 or len(sources) == 0:
            return super().bridges(reached, pool)
        sources = sources[:: 1 + int(len(lost) * len(sources) / _MAX_PAIRS)]
        found = self._search_for(self.points[lost], self.points[sources], pool)
        found = scatter(renumber(found, sources * self.stride), lost * self.stride, len(reached))
        return interpolation_weights(found, len(reached))

    @property
    def own_lists(self) -> Neighbors | None:
        """Return the `lists`, if they number the vertices."""
        return self.lists if self.stride == 1 else None

    def to_arrays(self) -> dict[str, Any]:
        """Add the points."""
        return super().to_arrays() | {"points": self.points, "point_stride": self.stride}

    def search_filled(self, pool: Pool) -> Neighbors:
        """Search among the points that are not blank."""
        n_points, filled = self.points.shape[0], self.blanks.filled
        n_neighbors = self._own_list_length
        if len(filled) < 2:
            return empty_lists(n_points, n_neighbors)
        points = self.blanks.leave_out(self.points)
        if points is not self.points:
            mirror_selection(points, self.points, filled, pool)
        found = self.search_among(points, n_neighbors, self.settings.metric, self.random_seed, pool)
        if len(filled) == n_points:
            return found
        return scatter(renumber(found, filled), filled, n_points)

    def _in_blocks(self, rows: Any, pool: Pool) -> Rows:
        """Return rows in memory, for the feature learners. Sparse ones stay on the host."""
        if pool.device is None or sp.issparse(rows) or sp.issparse(self.points):
            return MemoryRows.split(rows, pool)
        return DeviceRows.split(rows, pool.device, pool)

    def _by_point(self, tables: Tables) -> Tables:
        return tuple(table[:: self.stride] for table in tables)

    def _query_prepared(self, queries: Any, pool: Pool) -> Neighbors:
        return self.blanks.complete(self._nearest(queries, pool), queries)

    @property
    def _own_list_length(self) -> int:
        return max(1, min(self.settings.n_neighbors, len(self.blanks.filled) - 1))

    @property
    def _query_list_length(self) -> int:
        return min(self.settings.n_neighbors, len(self.blanks.filled) or self.points.shape[0])

    def _list_length(self, points: Any) -> int:
        return min(self.settings.n_neighbors, points.shape[0])


def prepare_chunk(chunk: Any, metric: str) -> NDArray:
    """Check one chunk of a Dask array, and prepare its rows."""
    with np.errstate(all="ignore"):
        return prepare(check_chunk(chunk), metric, may_share=True)


def _score(rule: Rule, points: Any) -> NDArray:
    return call_serially(rule.score, points)


def _combine(rule: Rule, found: Neighbors, tables: Tables, scores: NDArray | None) -> NDArray:
    return rule.combine(found, tables, scores)
