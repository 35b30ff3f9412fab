"""Small tasks, with dense references that share no code with the package."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL
from skmbo._input.labels import parse_labels
from skmbo._input.targets import Prior
from skmbo._input.training import read_training_data
from skmbo._learners.task import Seeds
from skmbo._model.levels import Levels
from skmbo._model.posing import pose_task
from skmbo.graph._sample_graph import GraphSettings, SampleGraph


def task_on(graph, y, exponent=0.0):
    scheme = replace(MBO()._scheme_settings(), degree_exponent=exponent)
    labels = parse_labels(y)
    seeds, levels = Seeds.gather(labels, graph), Levels.of(graph, labels, exponent, SERIAL)
    return pose_task(levels, seeds, labels, Prior(None, trusts_counts=True), scheme, SERIAL)[0]


def task_on_edges(edges, y, exponent=0.0):
    """Put the labels y on exactly these edges."""
    settings = GraphSettings(n_neighbors=1, metric="l2", neighbors_algorithm="auto")
    graph = SampleGraph(settings, sp.csr_array(edges), np.arange(len(y)))
    return task_on(graph, y, exponent)


def task_on_rows(X, y):
    model = MBO()
    return task_on(model._build_graph(read_training_data(model, X, y), SERIAL), y)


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
