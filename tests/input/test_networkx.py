"""A networkx graph as X, and labels by name."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.dynamics import Laplacian
from skmbo.graph import knn_graph
from skmbo.model_selection import TransductiveGridSearchCV, compare
from tests.data import blobs

X, Y, TRUTH = blobs(spread=1.8, per_class=4)
EDGES = knn_graph(X)
EXPECTED = MBO(affinity="precomputed").fit(EDGES, Y)
NODES = {
    "words": [f"node {k}" for k in range(120)],
    "shuffled numbers": np.random.default_rng(0).permutation(120).tolist(),
    "pairs": [divmod(k, 7) for k in range(120)],
}


def graph_and_labels(nodes):
    graph = nx.relabel_nodes(nx.from_scipy_sparse_array(EDGES), dict(enumerate(nodes)))
    return graph, {nodes[row]: Y[row] for row in np.flatnonzero(Y >= 0)[::-1]}


@pytest.mark.parametrize("nodes", NODES.values(), ids=NODES)
@pytest.mark.parametrize("params", [{}, {"affinity": "precomputed"}])
def test_the_rows_are_the_nodes_in_the_graphs_order(nodes, params):
    graph, labels = graph_and_labels(nodes)
    for y in Y, labels, pd.Series(labels):
        model = MBO(**params).fit(graph, y)
        assert_allclose(model.label_distributions_, EXPECTED.label_distributions_)
        assert model.score(graph, y) == 1
    loaded = pickle.loads(pickle.dumps(model)).update_labels(labels)
    assert_array_equal(loaded.transduction_, EXPECTED.transduction_)
    assert_array_equal(loaded.predict(graph), EXPECTED.transduction_)


def test_a_graph_in_another_order_and_with_a_new_node_is_predicted():
    graph, labels = graph_and_labels(NODES["words"])
    model, grown = MBO().fit(graph, labels), nx.Graph()
    grown.add_nodes_from(["new", *reversed(list(graph))])
    grown.add_edges_from([*graph.edges(data=True), ("new", "node 7")])
    assert_array_equal(model.predict(grown), model.transduction_[[7, *range(119, -1, -1)]])
    grown.remove_node("node 3")
    with pytest.raises(ValueError, match="lacks the training node 'node 3'"):
        model.predict(grown)


def test_the_tools_take_a_graph():
    graph, labels = graph_and_labels(NODES["words"])
    search = TransductiveGridSearchCV(MBO(), {"tau": ["auto"]}, cv=2).fit(graph, labels)
    assert_array_equal(search.transduction_, EXPECTED.transduction_)
    assert_allclose(compare([MBO()], graph, labels, cv=2)["score"], search.best_score_)
    assert_allclose(Laplacian(graph).matrix.toarray(), Laplacian(EDGES).matrix.toarray())


def test_labels_by_name_follow_the_nodes_of_adjacency_or_the_index_or_the_row_numbers():
    graph, labels = graph_and_labels(NODES["words"])
    expected = MBO().fit_predict(X, Y, adjacency=EDGES)
    assert_array_equal(MBO().fit_predict(X, labels, adjacency=graph), expected)
    frame = pd.DataFrame(X, index=NODES["words"])
    assert_array_equal(MBO().fit_predict(frame, labels), MBO().fit_predict(X, Y))
    given = MBO(affinity="precomputed").fit_predict(EDGES, dict(enumerate(Y)))
    assert_array_equal(given, EXPECTED.transduction_)


def test_labels_whose_names_may_be_lost_are_pointed_out():
    frame = pd.DataFrame(X, index=NODES["shuffled numbers"])
    y = pd.Series(Y, frame.index)
    with pytest.warns(UserWarning, match="keys of y were read as row numbers"):
        make_pipeline(StandardScaler(), MBO()).fit(frame, y.to_dict())
    graph, _ = graph_and_labels(NODES["shuffled numbers"])
    assert_array_equal(MBO().fit_predict(graph, y.sort_index()), EXPECTED.transduction_)
    assert_array_equal(MBO().fit_predict(graph, y.sort_index().to_dict()), EXPECTED.transduction_)
    with pytest.raises(ValueError, match="do not pair off"):
        MBO().fit(graph, y.rename({7: 500}).sort_index())


def test_an_edge_without_a_finite_weight_is_named():
    graph, labels = graph_and_labels(NODES["words"])
    graph.add_edge("node 1", "node 2", weight=np.nan)
    with pytest.raises(ValueError, match=r"edge \('node 1', 'node 2'\) has the weight nan"):
        MBO().fit(graph, labels)


def test_names_that_match_no_row_are_refused():
    graph, labels = graph_and_labels(NODES["words"])
    with pytest.raises(ValueError, match="labels for 7, but the rows are called 'node 0'"):
        MBO().fit(graph, labels | {7: 0})
    with pytest.raises(ValueError, match="rows have no names here"):
        MBO().fit(X, Y).update_labels(labels)
    with pytest.raises(ValueError, match="not fitted on one"):
        MBO().fit(X, Y).predict(graph)
