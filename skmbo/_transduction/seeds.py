"""Seeds: the vertices that hold labels, and the part of the graph that they reach."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order, connected_components

from skmbo._constants import Constants
from skmbo._feature_models.algebra import effective_number
from skmbo._input.labels import Labels
from skmbo.graph._sample_graph import SampleGraph

_WEIGHT_RANGE = 1e6  # around the median; more would be lost to rounding


@dataclass(frozen=True)
class Seeds:
    """The vertices that hold labels.

    Attributes
    ----------
    vertices : ndarray of shape (n_seeds,)
        In rising order.
    counts : ndarray of shape (n_seeds, n_classes)
        The labels of each class at each of them, scaled to a mean of one for each seed. So
        neither the unit of `sample_weight` nor copies of a row pass for more evidence.
    is_guess : ndarray of shape (n_seeds,)
        Marks those that no row is labelled at. They stand in for the labels of `other_class`.
    """

    vertices: NDArray
    counts: NDArray
    is_guess: NDArray

    @classmethod
    def gather(cls, labels: Labels, graph: SampleGraph) -> Self:
        """Collect the labels of rows at their vertices."""
        rows = np.flatnonzero(labels.labeled)
        vertices, position = np.unique(graph.vertex_of_row[rows], return_inverse=True)
        counts = np.zeros((len(vertices), len(labels.classes)))
        weights = 1 if graph.row_weights is None else bounded(graph.row_weights[rows])
        np.add.at(counts, (position, labels.codes[rows]), weights)
        return cls(vertices, counts / counts.sum(axis=1).mean(), np.zeros(len(vertices), bool))

    @property
    def n_classes(self) -> int:
        """Count the classes."""
        return self.counts.shape[1]

    @cached_property
    def classes(self) -> NDArray:
        """Return the class that each seed holds most labels of."""
        return self.counts.argmax(axis=1)

    @cached_property
    def state(self) -> NDArray:
        """Return the rows of the state that these vertices are pinned to."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @cached_property
    def totals(self) -> NDArray:
        """Return the labels of each class."""
        return self.counts.sum(axis=0)

    @property
    def effective_number(self) -> float:
        """Count the seeds as Kish does: fewer, the more their weights differ."""
        return effective_number(self.counts.sum(axis=1))

    @cached_property
    def can_hide(self) -> NDArray:
        """Mark the seeds without which every class would still have one."""
        is_alone = np.count_nonzero(self.counts, axis=0) == 1
        return self.counts[:, is_alone].sum(axis=1) == 0

    def select(self, kept: NDArray) -> Self:
        """Return some of the seeds."""
        if kept.dtype == bool and kept.all():
            return self
        return type(self)(self.vertices[kept], self.counts[kept], self.is_guess[kept])

    def mask(self, n_vertices: int) -> NDArray:
        """Mark these vertices among all."""
        return np.bincount(self.vertices, minlength=n_vertices) > 0

    def reach(self, component: NDArray) -> NDArray:
        """Mark the vertices whose `component` holds a seed."""
        return np.bincount(component[self.vertices], minlength=len(component))[component] > 0

    def among(self, kept: NDArray) -> Self:
        """Renumber the seeds among the `kept` vertices, which include them all."""
        return self if kept.all() else replace(self, vertices=np.cumsum(kept)[self.vertices] - 1)

    def within(self, kept: NDArray) -> Self:
        """Undo `among`."""
        return self if kept.all() else replace(self, vertices=np.flatnonzero(kept)[self.vertices])

    def decay_rate(self, edges: sp.csr_array, constants: Constants) -> float:
        """Return ρ, at which a label's influence fades: about where the next one's begins.

        Where vertices have few edges a walk often returns, and must go on for longer.
        """
        n_vertices = edges.shape[0]
        share = min(len(self.vertices) / n_vertices, constants.max_decay)
        density = min(edges.nnz / n_vertices / constants.enough_edges, 1)
        return max(share * density, constants.min_decay)


def bounded(weights: NDArray) -> NDArray:
    """Return positive weights as multiples of their median, within a range that is safe."""
    if weights.min() == weights.max():
        return np.ones(len(weights))
    with np.errstate(over="ignore"):
        return np.clip(weights / np.median(weights), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)


def components(edges: sp.csr_array) -> NDArray:
    """Return the connected component of each vertex."""
    if len(breadth_first_order(edges, 0, return_predecessors=False)) == edges.shape[0]:
        return np.zeros(edges.shape[0], int)  # the usual case, which is told much sooner
    # On a symmetric graph the strong components are the same, and need no transpose.
    return connected_components(edges, connection="strong")[1]
