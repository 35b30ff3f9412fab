"""The indexes of rows that stay in Dask chunks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan, waves
from skmbo._runtime.dask_scheduler import compute, compute_in_order, is_moved_by_dask
from skmbo._runtime.threads import Pool
from skmbo._runtime.warn import warn
from skmbo.graph._index.blanks import Blanks
from skmbo.graph._index.cells.partition import Cells
from skmbo.graph._index.chunked.cells import search_cells
from skmbo.graph._index.chunked.pairs import search_pairs
from skmbo.graph._index.chunked.points import ChunkedPoints, read_chunks, starts_of
from skmbo.graph._index.chunked.probing import probe_cells, sort_into_cells
from skmbo.graph._index.chunked.rows import ChunkedRows
from skmbo.graph._index.exact import all_pairs_are_cheap
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.interface import Rule, Tables
from skmbo.graph._index.rows import Rows
from skmbo.graph._metrics import base_metric
from skmbo.graph._neighbors import Neighbors, stack, without_self

_FEW_ROWS, _FEW_LISTS = 200, 32  # below these, cells would be too few to save any work
_MAX_GATHERED_BYTES = 2**29


class ChunkedIndex(FeatureIndex):
    """Points in Dask chunks, searched exactly: each block meets each other."""

    points: ChunkedPoints

    @staticmethod
    def read(X: Any, metric: str, pool: Pool, with_prints: bool) -> tuple[Any, NDArray | None]:
        """Check X in one pass, and keep a recipe for it."""
        return read_chunks(X, metric, with_prints)

    @staticmethod
    def exact_is_cheap(points: Any, metric: str) -> bool:
        """Judge by all pairs, since no tree spans the blocks."""
        return all_pairs_are_cheap(points.shape, metric)

    @classmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Search for the points themselves."""
        return without_self(_search_blocks(points, points, n_neighbors + 1, metric, pool))

    def _search_for(self, queries: Any, points: Any, pool: Pool) -> Neighbors:
        length = self._list_length(points)
        with _reading_again():
            return _search_blocks(queries, points, length, self.settings.metric, pool)

    def _nearest(self, queries: Any, pool: Pool) -> Neighbors:
        plan = DaskPlan()
        searches = self._plan_nearest(plan, [plan.share(queries)])
        with _reading_again():
            return compute(*plan.finish(searches))[0]

    def _plan_nearest(self, plan: DaskPlan, queries: list[TaskRef]) -> list[TaskRef]:
        points, length = self.blanks.leave_out(self.points), self._query_list_length
        searches = search_pairs(
            plan, queries, points.blocks, points.sizes, length, self.settings.metric
        )
        if self.blanks.searched is None:
            return searches
        blanks = plan.share(self.blanks)
        return [plan.call(Blanks.renumber, blanks, found) for found in searches]

    @property
    def blanks(self) -> Blanks:
        """Return those found when X was read."""
        return self.points.blanks

    def for_queries(self, neighbors: Neighbors, pool: Pool) -> Self:
        """Drop the fingerprints, and keep the lists."""
        return replace(self, prints=None, lists=neighbors)

    def features(self, pool: Pool) -> Rows | None:
        """Return recipes for the points, unless their source is gone."""
        points, plan = self.points, DaskPlan()
        try:
            compute(*plan.finish([plan.barrier(points.blocks[:1])]))
        except Exception as error:  # Dask reports it in many ways
            warn(
                f"The training rows cannot be read again ({type(error).__name__}), so the model "
                "relabels by the graph alone. To use the features too, keep their source, and the "
                "Client if they were persisted. Or set feature_weight=0."
            )
            return None
        return ChunkedRows(points.blocks, points.sizes, points.shape[1])

    def plan_answer(self, plan: DaskPlan, X: Any, tables: Tables, rule: Rule) -> list[TaskRef]:
        """Spare the training collection a search, in which each row would find itself."""
        source = self.points.source
        if X.name != source.name:
            return super().plan_answer(plan, X, tables, rule)
        unchanged = plan.barrier(self.points.blocks)
        chunks = np.split(self.vertex_of_row, starts_of(source.chunks[0])[1:])
        return [plan.call(_once_read, tables[0][vertices], unchanged) for vertices in chunks]

    def to_arrays(self) -> dict[str, Any]:
        """Read the points, since a recipe for them would not outlive Dask's next release.

        When Dask itself moves a model, the recipe serves.
        """
        if is_moved_by_dask():
            return super().to_arrays()
        return super().to_arrays() | self._gather_points()

    def _gather_points(self) -> dict[str, Any]:
        n_points = self.points.shape[0]
        stride = -(-n_points * self.points.row_bytes // _MAX_GATHERED_BYTES)
        if stride > 1:
            warn(
                f"The saved model keeps the features of one in {stride} training rows, and "
                "predicts from those. Its fitted attributes are whole. To predict from all rows, "
                "do so before saving, or fit again."
            )
        with _reading_again():
            points = self.points[np.arange(0, n_points, stride)].gather()
        return {"points": points, "point_stride": stride}


@dataclass(frozen=True)
class ChunkedCellIndex(ChunkedIndex):
    """Points in Dask chunks, searched among themselves within overlapping cells.

    Attributes
    ----------
    cells : Cells or None
        Other cells, which do not overlap, for queries. Without them, queries are exact.
    """

    cells: Cells | None = None

    @classmethod
    def search_among(
        cls, points: Any, n_neighbors: int, metric: str, random_seed: int, pool: Pool
    ) -> Neighbors:
        """Search cell by cell, unless the points are few."""
        if _are_few(points.shape[0], n_neighbors):
            return super().search_among(points, n_neighbors, metric, random_seed, pool)
        return search_cells(points, n_neighbors, metric, random_seed, pool)

    def for_queries(self, neighbors: Neighbors, pool: Pool) -> Self:
        """Sort the points into cells, if they are many and the metric suits those."""
        index, filled = super().for_queries(neighbors, pool), self.blanks.filled
        if (
            _are_few(len(filled), self.settings.n_neighbors)
            or base_metric(self.settings.metric) != "euclidean"
        ):
            return index
        points = self.blanks.leave_out(self.points)
        cells = sort_into_cells(points, self._query_list_length, self.random_seed, pool)
        if cells is None:
            return index
        homes = np.full(self.points.shape[0], -1, np.int32)
        homes[filled] = cells.homes
        return replace(index, cells=replace(cells, homes=homes))

    def to_arrays(self) -> dict[str, Any]:
        """Add the cells, unless only some of the points are kept."""
        arrays = super().to_arrays()
        if self.cells is None or arrays["point_stride"] > 1:
            return arrays
        return arrays | {"cells": self.cells.to_arrays()}

    def _plan_nearest(self, plan: DaskPlan, queries: list[TaskRef]) -> list[TaskRef]:
        if self.cells is None:
            return super()._plan_nearest(plan, queries)
        length, metric = self._query_list_length, self.settings.metric
        return probe_cells(plan, queries, self.points, self.cells, length, metric)


def _search_blocks(
    queries: Any, points: ChunkedPoints, n_neighbors: int, metric: str, pool: Pool
) -> Neighbors:
    """Find each prepared query's nearest points, exactly. The queries may be chunked too."""

    def search(plan: DaskPlan, blocks: list[Any]) -> Neighbors:
        searches = search_pairs(plan, blocks, points.blocks, points.sizes, n_neighbors, metric)
        return stack(compute_in_order(plan.finish(searches), pool.on_done))

    if not isinstance(queries, ChunkedPoints):
        plan = DaskPlan()
        return search(plan, [plan.share(queries)])
    parts = waves(queries.sizes, queries.shape[0], queries.row_bytes)
    return stack([search(DaskPlan(), queries.blocks[wave]) for wave in parts])


def _are_few(n_points: int, n_neighbors: int) -> bool:
    return n_points < max(_FEW_ROWS, _FEW_LISTS * n_neighbors)


def _once_read(answers: NDArray, _wait_for: None) -> NDArray:
    return answers


@contextmanager
def _reading_again() -> Iterator[None]:
    """Explain a failure to read the training rows. Dask reports it in many ways."""
    try:
        yield
    except Exception as error:
        error.add_note(
            "A model fitted on Dask reads its training rows again to predict and to be saved. "
            "Keep their source, and the Client if they were persisted, until you have saved it."
        )
        raise
