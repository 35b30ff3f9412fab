"""What a neighbour index does: it builds, answers queries, takes rows, and turns into arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, Self

import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.base import Backend, Rows
from skmbo.graph._neighbors import Neighbors, base_metric


@dataclass(frozen=True)
class NeighborIndex(ABC):
    """Points that are prepared for a metric, in a form that finds the nearest of them.

    A subclass writes `build` and `query`. Whatever else it keeps are fields with defaults, which
    hold plain arrays and numbers, and are saved under its `kind`. A library's own object belongs
    in a `cached_property`, which is not saved.

    Attributes
    ----------
    rows : Rows
        The points. Under "cosine" they have unit length, so a Euclidean search orders them
        rightly. They may lie far from 0: centre them before a cast to single precision.
    metric : str
        Of the distances that the index returns. Convert Euclidean ones by `from_base`.
    lists : Neighbors or None
        Each point's nearest other points, once the index is built.

    Examples
    --------
    >>> from dataclasses import replace
    >>> import numpy as np
    >>> from scipy.spatial import KDTree
    >>> from skmbo._backends.arrays import dense
    >>> from skmbo._backends.base import SERIAL
    >>> from skmbo.graph._neighbors import from_base
    >>> from skmbo.graph._neighbors import without_self
    >>> class TreeIndex(NeighborIndex):
    ...     kind = "tree"
    ...
    ...     def build(self, n_neighbors, random_seed, backend):
    ...         found = self.query(self.points, backend, n_neighbors + 1)
    ...         return replace(self, lists=without_self(found))
    ...
    ...     def query(self, queries, backend, n_neighbors):
    ...         ranks = range(1, n_neighbors + 1)
    ...         distances, indices = KDTree(self.points).query(dense(queries), ranks)
    ...         return Neighbors(indices, from_base(distances, self.metric))
    >>> index = TreeIndex(Rows.of(np.array([[0.0], [1.0], [3.0]])), "sqeuclidean")
    >>> index.build(1, 0, SERIAL).lists.distances.ravel()
    array([1., 1., 4.])
    """

    rows: Rows
    metric: str
    lists: Neighbors | None = None

    kind: ClassVar[str]

    @abstractmethod
    def build(self, n_neighbors: int, random_seed: int, backend: Backend) -> Self:
        """Return the index with its `lists`. There are more points than `n_neighbors`."""

    @abstractmethod
    def query(self, queries: Any, backend: Backend, n_neighbors: int) -> Neighbors:
        """Find the nearest points of each row of an array or a CSR array, whatever the others."""

    def offers(self, n_neighbors: int, random_seed: int, backend: Backend) -> Iterator[Rows]:
        """Yield what `build` finds as blocks of `Offers`. Only points out of memory need this."""
        raise NotImplementedError

    def query_rows(self, queries: Rows, backend: Backend, n_neighbors: int) -> Rows:
        """Return `query` of each block."""
        return queries.apply(partial(self.query, n_neighbors=n_neighbors), backend)

    def extend(self, old: "NeighborIndex", backend: Backend) -> Self | None:
        """Build from an index of the first half of the points or more. None asks for `build`."""
        return None

    def for_queries(self, n_neighbors: int, random_seed: int, backend: Backend) -> "NeighborIndex":
        """Return the built index, with whatever only queries need."""
        return self

    def to_arrays(self) -> dict[str, Any]:
        """Return the saved form, without the points and the metric."""
        lists = self.lists and vars(self.lists).copy()
        state = self.__getstate__()
        del state["rows"], state["metric"]
        return {"kind": self.kind, **state, "lists": lists}

    @property
    def points(self) -> Any:
        """Return the points as an array or a CSR array."""
        return self.rows.gather()

    @property
    def is_suited(self) -> bool:
        """Say whether this class can search such points: by default, dense and Euclidean ones."""
        is_dense = self.rows.in_memory and not sp.issparse(self.points)
        return is_dense and base_metric(self.metric) == "euclidean"

    @property
    def is_cheap(self) -> bool:
        """Say whether the search is exact, and about as quick as any other."""
        return False

    @property
    def why_on_cpu(self) -> str:
        """Return why a device would not do the search, or "" if it would."""
        return "the search is approximate"

    @property
    def regions(self) -> NDArray | None:
        """Return a number for each point that a few hundred near it share, if one is at hand."""
        return None

    def __getstate__(self) -> dict[str, Any]:  # a worker makes the cached properties for itself
        return {field.name: getattr(self, field.name) for field in fields(self)}
