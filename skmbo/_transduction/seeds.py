"""Seeds: the vertices that hold labels, and the part of the graph that they reach."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from skmbo._constants import Constants
from skmbo._input.labels import Labels


@dataclass(frozen=True)
class Seeds:
    """The labelled vertices, and how many labels of each class each of them holds."""

    vertices: NDArray
    counts: NDArray

    @classmethod
    def gather(cls, labels: Labels, vertex_of_row: NDArray) -> Self:
        """Collect the labels of rows at their vertices."""
        vertices, position = np.unique(vertex_of_row[labels.labeled], return_inverse=True)
        counts = np.zeros((len(vertices), len(labels.classes)))
        np.add.at(counts, (position, labels.codes[labels.labeled]), 1)
        return cls(vertices, counts)

    @property
    def n_classes(self) -> int:
        """Count the classes."""
        return self.counts.shape[1]

    @property
    def classes(self) -> NDArray:
        """Return the class that each seed holds most labels of."""
        return self.counts.argmax(axis=1)

    @property
    def state(self) -> NDArray:
        """Return the rows of the state that these vertices are pinned to."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    def mask(self, n_vertices: int) -> NDArray:
        """Mark these vertices among all."""
        return np.bincount(self.vertices, minlength=n_vertices) > 0

    def reach(self, component: NDArray) -> NDArray:
        """Mark the vertices whose `component` holds a seed."""
        return np.isin(component, component[self.vertices])

    def among(self, kept: NDArray) -> Self:
        """Renumber the seeds among the `kept` vertices, which include them all."""
        return replace(self, vertices=np.cumsum(kept)[self.vertices] - 1)

    def within(self, kept: NDArray) -> Self:
        """Undo `among`."""
        return replace(self, vertices=np.flatnonzero(kept)[self.vertices])

    def decay_rate(self, n_vertices: int, constants: Constants) -> float:
        """Return ρ, at which a label's influence fades: about where the next one's begins."""
        share = len(self.vertices) / n_vertices
        return float(np.clip(share, constants.min_decay, constants.max_decay))


def components(edges: sp.csr_array) -> NDArray:
    """Return the connected component of each vertex."""
    # On a symmetric graph the strong components are the same, and need no transpose.
    return connected_components(edges, connection="strong")[1]
