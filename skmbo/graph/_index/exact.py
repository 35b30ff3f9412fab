"""The index that searches rows in memory exactly."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool, thread_pool
from skmbo._runtime.warn import warn
from skmbo.graph._duplicates import fingerprints
from skmbo.graph._index.blanks import Blanks
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.rows import Rows
from skmbo.graph._index.tiles import ExactSearch, search_exactly, uses_tree, why_on_host
from skmbo.graph._metrics import base_metric, prepare, unit_scale
from skmbo.graph._mirrors import mirror_grown
from skmbo.graph._neighbors import Neighbors, absorb, empty_lists, put, stack, without_self

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan

_MAX_RESCALING = 2**20  # beside a new value that is so much larger, old distances may be rounded


class Search(Protocol):
    """All that answering queries takes. It can be sent to a worker, and serves many threads."""

    def nearest(self, queries: Any, n_neighbors: int, pool: Pool) -> Neighbors:
        """Find each prepared query's nearest points."""


class ExactIndex(FeatureIndex):
    """Dense or sparse points in memory, searched exactly."""

    @staticmethod
    def read(X: Any, metric: str, pool: Pool, with_prints: bool) -> tuple[Any, NDArray | None]:
        """Prepare a copy of X."""
        points = prepare(X, metric, pool)
        return points, fingerprints(points, pool) if with_prints else None

    @staticmethod
    def exact_is_cheap(points: Any, metric: str) -> bool:
        """Judge by the search that `tiles` would run: sparse products, a tree or all pairs."""
        if sp.issparse(points):
            return points.shape[0] <= (300_000 if base_metric(metric) == "euclidean" else 10_000)
        return uses_tree(points, metric) or all_pairs_are_cheap(points.shape, metric)

    @classmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Search for the points themselves."""
        return without_self(search_exactly(points, points, n_neighbors + 1, metric, pool))

    def _search_for(self, queries: Any, points: Any, pool: Pool) -> Neighbors:
        length = self._list_length(points)
        return search_exactly(queries, points, length, self.settings.metric, pool)

    def _nearest(self, queries: Any, pool: Pool) -> Neighbors:
        return self._search.nearest(queries, self._query_list_length, pool)

    def _plan_nearest(self, plan: "DaskPlan", queries: list["TaskRef"]) -> list["TaskRef"]:
        shared, length = plan.share(self._search), self._query_list_length
        return [plan.call(search_in_task, shared, block, length) for block in queries]

    def grown_from(self, old: FeatureIndex, pool: Pool) -> Self | None:
        """Search from the new points to all, and from the old points to the new."""
        # Among points at equal distance a tree lists some, which depend on all that it holds.
        if uses_tree(self.points, self.settings.metric) or not self._can_grow_from(old):
            return None
        assert old.lists is not None
        points, metric, length = self.points, self.settings.metric, self._own_list_length
        n_old, new = old.points.shape[0], self.blanks.filled[len(old.blanks.filled) :]
        if not why_on_host(points, metric):
            mirror_grown(points, old.points, pool)
        lists = stack([old.lists, empty_lists(points.shape[0] - n_old, length)])
        put(lists, new, without_self(self._search.nearest(points[new], length + 1, pool), new))

        offers = ExactSearch(points, metric, among=new).nearest(old.points, length, pool)
        offers.indices[old.blanks.mask] = -1
        absorb(lists, offers)
        return replace(self, lists=lists)

    def for_queries(self, neighbors: Neighbors, pool: Pool) -> Self:
        """Keep the lists, so that rows can be added."""
        return replace(self, lists=neighbors)

    def to_arrays(self) -> dict[str, Any]:
        """Add the lists."""
        return super().to_arrays() | {"lists": self.lists and vars(self.lists).copy()}

    def features(self, pool: Pool) -> Rows | None:
        """Return the points, unless some were dropped when the model was saved."""
        if self.stride > 1:
            warn(
                "This model was saved with the features of only some of its rows, so it relabels "
                "by the graph alone. Call fit to use the features too, or set feature_weight=0."
            )
            return None
        return self._in_blocks(self.points, pool)

    @cached_property
    def blanks(self) -> Blanks:
        """Look for blank points once, when they are first needed."""
        return Blanks.find(self.points, self.settings.metric)

    @cached_property
    def _search(self) -> Search:
        return ExactSearch(self.points, self.settings.metric, self.blanks.searched)

    def _can_grow_from(self, old: FeatureIndex) -> bool:
        """Say whether the old lists hold for the old points, and those are still the most."""
        return (
            old.lists is not None
            and old.lists.indices.shape[1] == self._own_list_length < len(old.blanks.filled)
            and old.blanks.zero_is_blank == self.blanks.zero_is_blank
            and self.points.shape[0] <= 2 * old.points.shape[0]
            and unit_scale(old.points) / _MAX_RESCALING <= unit_scale(self.points)
        )


def all_pairs_are_cheap(shape: tuple[int, int], metric: str) -> bool:
    """Say whether comparing all pairs of dense rows takes no longer than the best other search.

    For most metrics that is pynndescent, which must first be compiled.
    """
    n_rows, n_features = shape
    if base_metric(metric) == "euclidean":
        return n_rows**2 * (n_features + 40) <= 1e11
    return n_rows**2 * (n_features + 5) <= 4e10


def search_in_task(search: Search, queries: Any, n_neighbors: int) -> Neighbors:
    """Search on one thread, as a Dask task should."""
    with thread_pool(1) as pool:
        return search.nearest(queries, n_neighbors, pool)
