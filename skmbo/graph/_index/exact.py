"""The index that searches rows in memory exactly."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool, thread_pool
from skmbo._runtime.warn import warn
from skmbo.graph._duplicates import fingerprints
from skmbo.graph._index.blanks import Blanks
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.rows import MemoryRows, Rows
from skmbo.graph._index.tiles import MAX_TREE_FEATURES, search_exactly
from skmbo.graph._metrics import base_metric, prepare
from skmbo.graph._neighbors import Neighbors, without_self

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan


class ExactIndex(FeatureIndex):
    """Dense or sparse points in memory, searched exactly."""

    @staticmethod
    def read(X: Any, metric: str, pool: Pool, with_prints: bool) -> tuple[Any, NDArray | None]:
        """Prepare a copy of X."""
        points = prepare(X, metric)
        return points, fingerprints(points, pool) if with_prints else None

    @staticmethod
    def exact_is_cheap(points: Any, metric: str) -> bool:
        """Judge by the search that `tiles` would run: sparse products, a tree or all pairs."""
        n_rows, n_features = points.shape
        is_euclidean = base_metric(metric) == "euclidean"
        if sp.issparse(points):
            return n_rows <= (50_000 if is_euclidean else 10_000)
        by_tree = is_euclidean and n_features <= MAX_TREE_FEATURES
        return by_tree or all_pairs_are_cheap(points.shape, metric)

    @classmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Search for the points themselves."""
        return without_self(search_exactly(points, points, n_neighbors + 1, metric, pool))

    def _search_for(self, queries: Any, points: Any, pool: Pool) -> Neighbors:
        length = self._list_length(points)
        return search_exactly(queries, points, length, self.settings.metric, pool)

    def _plan_search_for(
        self, plan: "DaskPlan", queries: list["TaskRef"], points: Any
    ) -> list["TaskRef"]:
        shared, length, metric = plan.share(points), self._list_length(points), self.settings.metric
        return [plan.call(search_in_task, block, shared, length, metric) for block in queries]

    def features(self, pool: Pool) -> Rows | None:
        """Return the points, unless some were dropped when the model was saved."""
        if self.stride > 1:
            warn(
                "This model was saved with the features of only some of its rows, so it relabels "
                "by the graph alone. Call fit to use the features too, or set feature_weight=0."
            )
            return None
        return MemoryRows.split(self.points, pool)

    @cached_property
    def blanks(self) -> Blanks:
        """Look for blank points once, when they are first needed."""
        return Blanks.find(self.points, self.settings.metric)


def all_pairs_are_cheap(shape: tuple[int, int], metric: str) -> bool:
    """Say whether comparing all pairs of dense rows is a few seconds' work."""
    n_rows, n_features = shape
    if base_metric(metric) == "euclidean":
        return n_rows**2 * (n_features + 40) <= 3e11
    return n_rows**2 * (n_features + 5) <= 4e10


def search_in_task(queries: Any, points: Any, n_neighbors: int, metric: str) -> Neighbors:
    """Search exactly on one thread, as a Dask task should."""
    with thread_pool(1) as pool:
        return search_exactly(queries, points, n_neighbors, metric, pool)
