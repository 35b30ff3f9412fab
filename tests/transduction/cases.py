"""Small seeded graphs, with dense references that share no code with the package."""

import numpy as np
import scipy.sparse as sp

from skmbo._input.labels import parse_labels
from skmbo._runtime.threads import SERIAL
from skmbo._transduction.seeded_graph import plant_seeds
from skmbo._learners.task import Seeds
from skmbo.graph._index.given import GivenEdges
from skmbo.graph._sample_graph import SampleGraph


def seeded_graph(edges, y, exponent=0.0, vertex_of_row=None, pins_labels=True):
    """Put the labels y on exactly these edges."""
    vertex_of_row = np.arange(len(y)) if vertex_of_row is None else np.array(vertex_of_row)
    graph = SampleGraph(sp.csr_array(edges), GivenEdges(None, vertex_of_row))
    return plant_seeds(graph, Seeds.gather(parse_labels(y), graph), exponent, SERIAL, pins_labels)


def communities(sizes, seed=0, across=0.02):
    """Return dense edges of mean degree 1 that mostly stay in a community, and the communities."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    chance = np.where(truth[:, None] == truth, 10 / np.array(sizes)[truth], across / 10)
    edges = np.triu(rng.uniform(0.5, 1, chance.shape) * (rng.random(chance.shape) < chance), 1)
    edges += np.diag(np.full(len(truth) - 1, 0.5), 1)
    edges += edges.T
    return edges / edges.sum(axis=1).mean(), truth


def label(truth, counts, seed=0):
    rng, y = np.random.default_rng(seed), np.full(len(truth), -1)
    for k, count in enumerate(counts):
        y[rng.choice(np.flatnonzero(truth == k), count, replace=False)] = k
    return y


def dense_laplacian(edges, exponent=0.0):
    degrees = edges.sum(axis=1)
    return (np.diag(degrees) - edges) / degrees[:, None] ** exponent
