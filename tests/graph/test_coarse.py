import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components, dijkstra

from skmbo._backends.base import SERIAL, Backend
from skmbo.graph import _coarse, knn_graph
from skmbo.graph._coarse import coarsen
from skmbo.graph._sample_graph import GraphSettings, SampleGraph

SETTINGS = GraphSettings(n_neighbors=15, metric="l2", neighbors_algorithm="auto")
SEEDS = np.array([3, 500, 1999])


def graph_of(edges):
    return SampleGraph(SETTINGS, sp.csr_array(edges), np.arange(edges.shape[0]))


def cloud(n_features, n_rows=2000):
    return knn_graph(np.random.default_rng(0).normal(size=(n_rows, n_features)))


@pytest.fixture(autouse=True)
def few_centres(monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", 100)


@pytest.mark.parametrize("n_features", [1, 2, 20])
def test_each_vertex_joins_its_nearest_centre(n_features, monkeypatch):
    monkeypatch.setattr(_coarse, "_SETTLED", 0)
    coarse = coarsen(graph_of(edges := cloud(n_features)), SEEDS, SERIAL)
    distances = dijkstra(edges.power(-1), indices=coarse.centres)
    own = distances[coarse.aggregates, np.arange(2000)]
    assert_allclose(own, distances.min(axis=0), rtol=0.2)  # the lengths are whole numbers
    assert np.mean(own == distances.min(axis=0)) > 0.97
    assert np.isin(SEEDS, coarse.centres).all()
    assert_array_equal(coarse.graph.first_rows, coarse.centres)


def test_the_coarse_edges_are_the_scaled_sums_between_aggregates(monkeypatch):
    monkeypatch.setattr(_coarse, "COARSE_NEIGHBORS", 200)
    monkeypatch.setattr(_coarse, "bound_degrees", lambda strips, _: strips)
    coarse = coarsen(graph_of(edges := cloud(5)), SEEDS, SERIAL)
    members = np.eye(103)[coarse.aggregates]
    members /= np.sqrt(members.sum(axis=0))
    expected = members.T @ edges @ members * (1 - np.eye(103))
    assert_allclose(coarse.graph.edges.toarray(), expected)


def test_components_are_neither_joined_nor_split_nor_lost(monkeypatch):
    monkeypatch.setattr(_coarse, "COARSE_NEIGHBORS", 2)
    pair, lone = sp.csr_array([[0, 1.0], [1, 0]]), sp.csr_array((3, 3))
    edges = sp.block_diag([cloud(20, 1000), cloud(20, 1000), *[pair] * 30, lone], format="lil")
    edges[0, 1000] = edges[1000, 0] = 1e-9
    coarse = coarsen(graph_of(edges), SEEDS, SERIAL)
    count, fine_parts = connected_components(edges)
    coarse_count, parts = connected_components(coarse.graph.edges)
    assert count == coarse_count == len(set(zip(fine_parts, parts[coarse.aggregates], strict=True)))


def test_threads_change_nothing():
    graph = graph_of(cloud(3, 15_000))
    with Backend.open(3) as pool:
        found, expected = coarsen(graph, SEEDS, pool), coarsen(graph, SEEDS, SERIAL)
    assert_array_equal(found.aggregates, expected.aggregates)
    assert (found.graph.edges != expected.graph.edges).nnz == 0


def test_a_small_graph_stands_for_itself():
    graph = graph_of(cloud(2, 103))
    assert coarsen(graph, np.arange(3), SERIAL).graph is graph
