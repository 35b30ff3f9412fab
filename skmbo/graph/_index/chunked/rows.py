"""Blocks of rows on Dask. Each pass reads them again, and only its result comes back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan
from skmbo._runtime.dask_scheduler import compute, compute_in_order
from skmbo._runtime.threads import blocks, call_serially
from skmbo.graph._index.rows import TERMS_AT_ONCE, Rows, total


class ChunkedRows(Rows):
    """Recipes for blocks."""

    def map(self, function: Callable[..., Any], *by_row: NDArray) -> Self:
        """Extend the recipes."""
        plan = DaskPlan()
        return replace(self, blocks=plan.finish(self._plan(plan, function, by_row)))

    def gather(self) -> NDArray:
        """Bring the blocks to the caller."""
        return np.concatenate(compute_in_order(self.blocks))

    def sum(self, function: Callable[..., Any], *by_row: NDArray) -> Any:
        """Add the terms in a tree of tasks."""
        plan = DaskPlan()
        terms = self._plan(plan, function, by_row)
        while len(terms) > 1:
            terms = [plan.call(total, *terms[group]) for group in blocks(len(terms), TERMS_AT_ONCE)]
        return compute(*plan.finish(terms))[0]

    def _plan(self, plan: DaskPlan, function: Callable[..., Any], by_row: tuple) -> list[TaskRef]:
        shared = plan.share(function)
        return [plan.call(call_serially, shared, *given) for given in self._arguments(*by_row)]
