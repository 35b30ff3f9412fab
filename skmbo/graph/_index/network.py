"""The index of a network whose nodes have features."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.threads import Pool
from skmbo.graph._edges import symmetrize
from skmbo.graph._index.feature_index import FeatureIndex
from skmbo.graph._index.interface import NeighborIndex, Rule, Tables
from skmbo.graph._index.rows import Rows

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan


@dataclass(frozen=True)
class NetworkIndex(NeighborIndex[Any]):
    """Given edges join the training nodes. A new node has none, and is placed by its features.

    Attributes
    ----------
    nodes : FeatureIndex
        The features, with a point for each node.
    twin_groups : ndarray of shape (n_nodes,)
        Nodes with identical features have the same number here.
    adjacency : CSR array or None
        The edge weights. A fitted model does not keep them here.
    """

    nodes: FeatureIndex
    twin_groups: NDArray
    adjacency: sp.csr_array | None = None

    is_network = True
    fate_of_unreached = (
        "take their classes from the feature learners (the prior, if feature_weight_ is 0). Label "
        "one row in each such part."
    )

    def neighbors(self, pool: Pool, memory: Any = None) -> sp.csr_array:
        """Return the edges, made symmetric."""
        return symmetrize(self.adjacency)

    def weigh(self, neighbors: sp.csr_array, pool: Pool) -> sp.csr_array:
        """Keep the given weights."""
        return neighbors

    def for_queries(self, neighbors: Any, pool: Pool) -> Self:
        """Drop the edges."""
        return replace(self, adjacency=None)

    def features(self, pool: Pool) -> Rows | None:
        """Return those of the nodes."""
        return self.nodes.features(pool)

    def query(self, X: Any, pool: Pool) -> Any:
        """Search by features."""
        return self.nodes.query(X, pool)

    def spacings(self, vertices: NDArray, pool: Pool) -> NDArray:
        """Measure by features, as for a new node."""
        return self.nodes.spacings(vertices, pool)

    def answer(self, X: Any, tables: Tables, rule: Rule, pool: Pool) -> NDArray:
        """Go by the nodes that have the most similar features, each with its twins."""
        return self.nodes.answer(X, tuple(map(self._pool_twins, tables)), rule, pool)

    def plan_answer(self, plan: "DaskPlan", X: Any, tables: Tables, rule: Rule) -> list["TaskRef"]:
        """Plan `answer` for each chunk."""
        return self.nodes.plan_answer(plan, X, tuple(map(self._pool_twins, tables)), rule)

    def to_arrays(self) -> dict[str, Any]:
        """Add the twins to the arrays of the nodes."""
        return self.nodes.to_arrays() | {"twin_groups": self.twin_groups}

    def _pool_twins(self, values: NDArray) -> NDArray:
        """Give twins their mean, since a query cannot tell them apart."""
        sizes = np.bincount(self.twin_groups)
        sums = np.zeros((len(sizes), values.shape[1]))
        np.add.at(sums, self.twin_groups, values)
        return (sums / sizes[:, None])[self.twin_groups]
