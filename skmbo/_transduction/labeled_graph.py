"""A graph after its labelling: all that prediction needs, and all that the tools may read."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.combined import FeatureModel
from skmbo._input.labels import Labels
from skmbo._runtime.threads import Pool
from skmbo._transduction.prediction import TiltedOpinion, Tilts
from skmbo.graph._index.interface import Opinion
from skmbo.graph._index.outskirts import Outskirts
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
        The class probabilities by vertex, before the tilt.
    shares : ndarray of shape (n_classes,)
        What each class holds of the reached mass.
    shares_follow_counts : bool
        Whether the numbers of labels set or moved the shares.
    ranges : ndarray of shape (n_classes, 2) or None
        What `class_prior` allowed each share to be, if it gave ranges or left classes out.
    feature_model : FeatureModel or None
        None if the graph alone decided.
    tilts : Tilts or None
        What calibrates the probabilities. None in a model of format 1 or 2.
    outskirts : Outskirts or None
        Where `other_class` takes new rows for being far.
    """

    graph: SampleGraph
    labels: Labels
    probabilities: NDArray
    shares: NDArray
    shares_follow_counts: bool
    ranges: NDArray | None
    feature_model: FeatureModel | None
    tilts: Tilts | None
    outskirts: Outskirts | None

    @cached_property
    def unlabeled_sizes(self) -> NDArray:
        """Count the unlabelled rows that each vertex stands for."""
        return self.graph.sizes_of(~self.labels.labeled)

    @property
    def n_unlabeled(self) -> int:
        """Count the unlabelled rows that have a vertex."""
        return int(np.count_nonzero(~self.labels.labeled[self.graph.present]))

    def predict_proba(self, X: Any, pool: Pool) -> NDArray:
        """Ask each new row's neighbours and the feature models. A blank row gets the shares."""
        queries = self.graph.as_queries(X)
        averages = self.graph.index.average(
            queries, self.probabilities, self.shares, pool, self._opinion, self.outskirts
        )
        return self.tilted(averages)

    def plan_proba(self, plan: "DaskPlan", X: Any) -> list["TaskRef"]:
        """Plan `predict_proba` for each chunk of a Dask array."""
        blocks = self.graph.index.plan_average(
            plan, X, self.probabilities, self.shares, self._opinion, self.outskirts
        )
        if self.tilts is None:
            return blocks
        return [plan.call(self.tilts.finish, block, self.shares) for block in blocks]

    def tilted(self, probabilities: NDArray) -> NDArray:
        """Return probabilities as the user gets them."""
        return (
            probabilities if self.tilts is None else self.tilts.finish(probabilities, self.shares)
        )

    @property
    def _opinion(self) -> Opinion | None:
        if self.feature_model is None or self.tilts is None:
            return self.feature_model
        return TiltedOpinion(self.feature_model, self.tilts.new_rows)
