"""What the fit and the prediction may ask of a neighbour index."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, Self, TypeVar

import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._index.rows import Rows
from skmbo.graph._neighbors import Neighbors
from skmbo.graph._settings import GraphSettings

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan

# What a search finds: `Neighbors`, or a sparse array where the edge weights are given.
Found = TypeVar("Found")


Tables = tuple[NDArray, ...]  # each has a row for each vertex; the first holds its own answer


class Rule(Protocol):
    """What turns a new row and its neighbours into an answer."""

    @property
    def reads_points(self) -> bool:
        """Say whether `score` is to be asked."""

    def score(self, points: Any) -> NDArray:
        """Judge rows that were prepared for the metric."""

    def combine(self, found: Any, tables: Tables, scores: NDArray | None) -> NDArray:
        """Answer rows, from what `query` found for them and from their `scores`."""


@dataclass(frozen=True)
class NeighborIndex(ABC, Generic[Found]):
    """The training rows, in a form that tells which are near each other and near new rows.

    In its methods, X holds checked new rows.
    """

    settings: GraphSettings
    vertex_of_row: NDArray

    # How the warning about rows that no label reaches goes on.
    fate_of_unreached: ClassVar[str]
    # Whether it has features, and edges that do not come from them.
    is_network: ClassVar[bool] = False

    @abstractmethod
    def neighbors(self, pool: Pool, memory: Any = None) -> Found:
        """Find each vertex's nearest other vertices. A joblib `memory` may spare a search."""

    @abstractmethod
    def weigh(self, neighbors: Found, pool: Pool) -> sp.csr_array:
        """Turn the vertices' neighbours into symmetric edges."""

    @abstractmethod
    def for_queries(self, neighbors: Found, pool: Pool) -> Self:
        """Return what a fitted model keeps, once the `neighbors` have been found."""

    @abstractmethod
    def features(self, pool: Pool) -> Rows | None:
        """Return the point of each vertex, or None if there are none to be had."""

    @abstractmethod
    def query(self, X: Any, pool: Pool) -> Found:
        """Find each new row's nearest vertices, whatever other rows come with it."""

    @abstractmethod
    def spacings(self, vertices: NDArray, pool: Pool) -> NDArray:
        """Return how far these vertices are from their last neighbours, where that is known."""

    @abstractmethod
    def answer(self, X: Any, tables: Tables, rule: Rule, pool: Pool) -> NDArray:
        """Apply the rule to each new row."""

    @abstractmethod
    def plan_answer(self, plan: "DaskPlan", X: Any, tables: Tables, rule: Rule) -> list["TaskRef"]:
        """Plan `answer` for each chunk of a Dask array."""

    def bridges(self, reached: NDArray, pool: Pool) -> sp.csr_array:
        """Return weights of each unreached vertex's nearest reached ones, where those are known."""
        return sp.csr_array((len(reached), len(reached)))

    @property
    def own_lists(self) -> Neighbors | None:
        """Return each vertex's nearest other vertices, if they were kept."""
        return None

    @property
    def regions(self) -> NDArray | None:
        """Return a number for each vertex that a few hundred near it share, if one is at hand."""
        return None

    def to_arrays(self) -> dict[str, Any]:
        """Return what `choice.load_index` needs to answer the same queries."""
        return {
            "settings": asdict(self.settings),
            "vertex_of_row": self.vertex_of_row,
            "points": None,
            "prints": None,
            "point_stride": 1,
            "twin_groups": None,
            "spacings": None,
            "lists": None,
            "cells": None,
        }
