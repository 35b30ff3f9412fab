"""How to reach each back end of the neighbour index from rows of features."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from skmbo._runtime.threads import SERIAL
from skmbo.graph._index.choice import open_index
from skmbo.graph._settings import GraphSettings
from tests.chunks import chunked
from tests.devices import DEVICE_NAMES, pool_on

N_NEIGHBORS = 7


def nearest_distances(rows, training):
    """Return a sparse graph of the distances to twice as many rows as are needed."""
    distances = cdist(rows, training)
    columns = np.argsort(distances, axis=1)[:, : 2 * N_NEIGHBORS]
    values = np.take_along_axis(distances, columns, axis=1)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sp.csr_array((values.ravel(), columns.ravel(), starts), distances.shape)


def nearest_weights(rows, training):
    """Return edges to the nearest other rows, weighted as "gaussian" weighs them."""
    distances = cdist(rows, training)
    distances[distances == 0] = np.inf
    radius = np.sort(distances, axis=1)[:, [N_NEIGHBORS - 1]]
    return sp.csr_array(np.where(distances <= radius, np.exp(-4 * (distances / radius) ** 2), 0))


@dataclass(frozen=True)
class BackEnd:
    """How to reach one class of index from rows of features."""

    class_name: str
    params: dict
    container: Callable = lambda X: X
    encode: Callable = lambda rows, training: rows
    recall: float = 1.0
    query_recall: float = 1.0
    device: str | None = None

    @property
    def pool(self):
        return pool_on(self.device)

    @property
    def takes_features(self):
        return "precomputed" not in self.params.values()

    def open(self, X, **params):
        defaults = {"metric": "euclidean", "affinity": "gaussian", "neighbors_algorithm": "exact"}
        settings = GraphSettings(n_neighbors=N_NEIGHBORS, **defaults | self.params | params)
        return open_index(self.container(self.encode(X, X)), settings, 0, self.pool)


def fitted(index, pool=SERIAL):
    """Return the index as a fitted model keeps it."""
    return index.for_queries(index.neighbors(pool), pool)


APPROXIMATE = {"neighbors_algorithm": "approximate"}
BACK_ENDS = {
    "exact": BackEnd("ExactIndex", {}),
    "sparse": BackEnd("ExactIndex", {}, sp.csr_array),
    **{name: BackEnd("ExactIndex", {}, device=name) for name in DEVICE_NAMES},
    "pynndescent": BackEnd("DescentIndex", {"neighbors_algorithm": "pynndescent"}, recall=0.95),
    "cells": BackEnd("CellIndex", APPROXIMATE, recall=0.95, query_recall=0.95),
    "chunked": BackEnd("ChunkedIndex", {}, lambda X: chunked(X, 90)),
    "chunked cells": BackEnd(
        "ChunkedCellIndex", APPROXIMATE, lambda X: chunked(X, 90), recall=0.95
    ),
    "all distances": BackEnd("GivenDistances", {"metric": "precomputed"}, encode=cdist),
    "some distances": BackEnd(
        "GivenDistances", {"metric": "precomputed"}, encode=nearest_distances
    ),
    "edges": BackEnd("GivenEdges", {"affinity": "precomputed"}, encode=nearest_weights),
}
