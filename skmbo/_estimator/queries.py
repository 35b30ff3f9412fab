"""New rows: in memory, which are answered at once, or on Dask, which are answered lazily."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._estimator.fitted import read_labeled_graph, snapshot
from skmbo._input.adjacency import is_graph
from skmbo._input.devices import device_if_usable, use_in_place
from skmbo._input.features import check_chunked, check_in_memory
from skmbo._input.row_names import edges_to_training_nodes
from skmbo._input.tables import count_rows, take_rows
from skmbo._model.predictor import LabeledGraph, probabilities_of, winners_of
from skmbo._runtime.dask_scheduler import compute, is_dask, with_lengths
from skmbo._runtime.threads import thread_pool


@dataclass(frozen=True)
class Queries(ABC):
    """An X that has not been checked yet, and the fitted classifier that is asked about it."""

    model: Any
    labeled_graph: LabeledGraph
    X: Any

    @abstractmethod
    def answers(self) -> Any:
        """Check X, and return an answer for each of its rows."""

    def probabilities(self) -> Any:
        """Return the class probabilities of the rows."""
        return probabilities_of(self.answers()).copy()

    def classes(self) -> Any:
        """Return the class of each row."""
        return name_winners(self.model.classes_, self.answers())

    @abstractmethod
    def count(self) -> int:
        """Count the rows."""

    @abstractmethod
    def predict_at(self, rows: NDArray) -> NDArray:
        """Predict these rows alone, now."""


def open_queries(model: Any, X: Any) -> Queries:
    """Choose how X is answered."""
    model = snapshot(model)
    fitted = read_labeled_graph(model)
    if is_graph(X):
        X = edges_to_training_nodes(X, fitted.graph.row_names if fitted.graph.are_nodes else None)
    return (_LazyQueries if is_dask(X) else _MemoryQueries)(model, fitted, X)


def name_winners(classes: NDArray, answers: Any) -> Any:
    """Return the class of each answer; lazily, if the answers are lazy."""
    if is_dask(answers):
        return answers.map_blocks(partial(name_winners, classes), drop_axis=1, meta=classes[:0])
    return classes[winners_of(answers)]


class _MemoryQueries(Queries):
    def answers(self) -> NDArray:
        device = device_if_usable(self.model.device, self.X, bool(self.model.verbose))
        X = check_in_memory(self.X, self.model, reset=False)
        use_in_place(device, self.X, X)
        with thread_pool(self.model.n_jobs, device) as pool:
            return self.labeled_graph.answer(X, pool)

    def count(self) -> int:
        return count_rows(self.X)

    def predict_at(self, rows: NDArray) -> NDArray:
        return self.model.predict(take_rows(self.X, rows))


class _LazyQueries(Queries):
    def answers(self) -> Any:
        return self._plan(check_chunked(self.X, self.model, reset=False))

    def count(self) -> int:
        return self._table.shape[0]

    def predict_at(self, rows: NDArray) -> NDArray:
        return compute(name_winners(self.model.classes_, self._plan(self._table[rows])))[0]

    @cached_property
    def _table(self) -> Any:
        """Return X as an array: a frame cannot select rows by position."""
        return with_lengths(check_chunked(self.X, self.model, reset=False))

    def _plan(self, chunks: Any) -> Any:
        """Return a recipe for the answers, in the same row chunks."""
        import dask.array as da

        from skmbo._runtime.dask_plan import DaskPlan

        plan, n_classes = DaskPlan(), len(self.model.classes_)
        blocks = plan.finish(self.labeled_graph.plan_answer(plan, chunks))
        return da.concatenate(
            [
                da.from_delayed(block, (size, 2 * n_classes), np.float64)
                for block, size in zip(blocks, chunks.chunks[0], strict=True)
            ]
        )
