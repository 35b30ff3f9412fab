"""A graph after its labelling: all that prediction needs, and all that the tools may read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from skmbo._feature_models.combined import FeatureModel
from skmbo._input.labels import Labels
from skmbo._runtime.threads import Pool
from skmbo.graph._sample_graph import SampleGraph

if TYPE_CHECKING:
    from dask.task_spec import TaskRef

    from skmbo._runtime.dask_plan import DaskPlan


@dataclass(frozen=True)
class LabeledGraph:
    """The training graph, the labels that it was given, and what came of them.

    Attributes
    ----------
    graph : SampleGraph
        The edges and the index.
    labels : Labels
        The given labels, by row.
    probabilities : ndarray of shape (n_vertices, n_classes)
        The class probabilities, by vertex.
    shares : ndarray of shape (n_classes,)
        What each class holds of the reached mass.
    shares_follow_counts : bool
        Whether the numbers of labels set or moved the shares.
    feature_model : FeatureModel or None
        None if the graph alone decided.
    """

    graph: SampleGraph
    labels: Labels
    probabilities: NDArray
    shares: NDArray
    shares_follow_counts: bool
    feature_model: FeatureModel | None

    def predict_proba(self, X: Any, pool: Pool) -> NDArray:
        """Ask each new row's neighbours and the feature models. A blank row gets the shares."""
        return self.graph.index.average(
            X, self.probabilities, self.shares, pool, self.feature_model
        )

    def plan_proba(self, plan: "DaskPlan", X: Any) -> list["TaskRef"]:
        """Plan `predict_proba` for each chunk of a Dask array."""
        index = self.graph.index
        return index.plan_average(plan, X, self.probabilities, self.shares, self.feature_model)
