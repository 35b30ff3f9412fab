"""Given edges and node features together."""

import pickle

import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import read_labeled_graph
from skmbo.labeling import rank_labels, suggest_rows
from skmbo.model_selection import TransductiveGridSearchCV
from tests.data import accuracy, assert_energy_falls, hide, network

X, Y, TRUTH, W = network()
NAMES = [f"node {number}" for number in range(len(X))]
ORDER = np.random.default_rng(0).permutation(len(X))


@pytest.fixture(scope="module")
def expected():
    return MBO().fit(X, Y, adjacency=W)


def alone(Classifier, X, y, truth, edges):
    """Return the accuracy from the edges alone, and the best from the features alone."""
    peer = LogisticRegression().fit(X[y >= 0], y[y >= 0]).score(X, truth)
    by_features = max(accuracy(Classifier().fit(X, y), truth), peer)
    return accuracy(Classifier(affinity="precomputed").fit(edges, y), truth), by_features


@pytest.mark.parametrize("seed", range(3))
def test_weak_edges_and_weak_features_beat_each_alone(Classifier, seed):
    X, y, truth, edges = network(seed=seed)
    model = Classifier().fit(X, y, adjacency=edges)
    assert accuracy(model, truth) > max(alone(Classifier, X, y, truth, edges)) + 0.05
    assert_allclose(model.state_.mean(axis=0), model.class_masses_)
    assert_energy_falls(model)


@pytest.mark.filterwarnings("ignore:.*no better than chance")  # rightly, of the worthless part
@pytest.mark.parametrize(("inside", "apart"), [(0, 3), (0.75, 0)])
def test_worthless_edges_or_features_do_little_harm(inside, apart):
    X, y, truth, edges = network(inside, apart)
    model = MBO().fit(X, y, adjacency=edges)
    assert accuracy(model, truth) > max(alone(MBO, X, y, truth, edges)) - 0.03
    assert (model.feature_weight_ > 0.5) == (apart > 0)


@pytest.mark.parametrize(("rows", "params"), [(X, {"feature_weight": 0}), (0 * X, {})])
def test_without_features_it_is_the_given_graph(rows, params):
    model, given = MBO(**params).fit(rows, Y, adjacency=W), MBO(affinity="precomputed").fit(W, Y)
    assert_array_equal(model.label_distributions_, given.label_distributions_)


def graph_of(nodes, order=None):
    graph = nx.Graph()
    graph.add_nodes_from(nodes if order is None else [nodes[row] for row in order])
    graph.add_edges_from((nodes[i], nodes[j]) for i, j in zip(*W.nonzero(), strict=True))
    return graph


@pytest.mark.parametrize(
    ("rows", "edges"),
    [
        pytest.param(X, W.toarray() > 0, id="booleans"),
        pytest.param(sp.csr_matrix(X), sp.triu(5 * W), id="sparse, one direction"),
        pytest.param(da.from_array(X, (100, -1)), W, id="dask"),
        pytest.param(X, da.from_array(W.toarray()), id="edges on Dask"),
        pytest.param(X, graph_of(range(len(X))), id="numbered nodes"),
        pytest.param(X, graph_of(NAMES), id="named nodes in order"),
        pytest.param(pd.DataFrame(X, NAMES), graph_of(NAMES, ORDER), id="nodes by the index"),
        pytest.param(pd.DataFrame(X, ORDER), graph_of(ORDER, ORDER), id="numbers in the index"),
        pytest.param(
            pd.DataFrame(X, NAMES),
            pd.DataFrame(W.toarray(), NAMES, NAMES).iloc[ORDER, ::-1],
            id="a frame of edges",
        ),
        pytest.param(
            pd.DataFrame(X, -ORDER),
            pd.DataFrame(W.toarray(), -ORDER, NAMES).iloc[ORDER, ORDER],
            id="a frame whose columns have other names",
        ),
        pytest.param(pd.DataFrame(X, NAMES), pd.DataFrame(W.toarray()), id="a frame without names"),
    ],
)
def test_every_container_gives_one_model(rows, edges, expected):
    model = MBO().fit(rows, Y, adjacency=edges)
    assert_allclose(model.label_distributions_, expected.label_distributions_, atol=1e-4)
    assert_allclose(model.predict_proba(X + 0.3), expected.predict_proba(X + 0.3), atol=1e-4)


def test_numbered_nodes_out_of_order_are_rows_and_draw_a_warning(expected):
    graph = graph_of(range(len(X)), ORDER)
    with pytest.warns(UserWarning, match="taken to be row i"):
        assert_array_equal(MBO().fit_predict(X, Y, adjacency=graph), expected.transduction_)
    for rows, edges in (
        (X, nx.to_pandas_adjacency(graph)),
        (pd.DataFrame(X, ORDER + 1), nx.Graph(W)),
    ):
        with pytest.warns(UserWarning, match="taken to be row i"):
            assert_array_equal(MBO().fit_predict(rows, Y, adjacency=edges), expected.transduction_)
    remedy = nx.to_scipy_sparse_array(graph, nodelist=sorted(graph))
    assert_array_equal(MBO().fit_predict(X, Y, adjacency=remedy), expected.transduction_)


@pytest.mark.parametrize("rows", [X, np.eye(3)[X[:, :3].argmax(axis=1)]], ids=["distinct", "twins"])
def test_the_order_of_the_nodes_does_not_matter(rows):
    expected = MBO().fit(rows, Y, adjacency=W)
    model = MBO().fit(rows[ORDER], Y[ORDER], adjacency=W[ORDER][:, ORDER])
    assert_allclose(model.label_distributions_, expected.label_distributions_[ORDER], atol=1e-4)


def test_nodes_without_edges_follow_their_features():
    X, y, truth, edges = network(apart=3)
    graph, lonely = nx.from_scipy_sparse_array(edges), np.flatnonzero(y < 0)[:60]
    graph.remove_nodes_from(lonely)
    with pytest.warns(UserWarning, match="take their classes from the feature learners"):
        model = MBO().fit(X, y, adjacency=graph)
    assert len(graph) == len(X) - 60
    assert model.unreached_[lonely].all()
    assert np.mean(model.transduction_[lonely] == truth[lonely]) > 0.9


def test_new_nodes_are_judged_by_their_features_and_training_nodes_keep_their_class(expected):
    new, _, new_truth, _ = network(seed=1)
    peer = LogisticRegression().fit(X[Y >= 0], Y[Y >= 0])
    assert expected.score(new, new_truth) > peer.score(new, new_truth)
    assert_array_equal(expected.predict(X), expected.transduction_)


def test_twins_keep_their_own_classes_and_a_query_gets_their_mean():
    rows = (X[:, :1] > 0.4).astype(float)
    model = MBO().fit(rows, Y, adjacency=W)
    fitted = read_labeled_graph(model)
    twins = fitted.probabilities[rows[:, 0] == 1]
    assert set(twins.argmax(axis=1)) == {0, 1, 2}
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(each.predict_proba([[1]]), [twins.mean(axis=0)])


@pytest.mark.parametrize("per_class", [1, 5])
def test_update_labels_equals_a_fresh_fit_also_after_saving(expected, per_class):
    y = hide(TRUTH, per_class, seed=1)
    updated = pickle.loads(pickle.dumps(expected)).update_labels(y)
    fresh = MBO().fit(X, y, adjacency=W)
    assert_array_equal(updated.label_distributions_, fresh.label_distributions_)
    assert_array_equal(updated.predict_proba(X + 0.3), fresh.predict_proba(X + 0.3))


def test_the_tools_work_on_the_network(expected):
    search = TransductiveGridSearchCV(MBO(), {"feature_weight": [0, "auto"]})
    pipeline = make_pipeline(StandardScaler(with_std=False), search)
    pipeline.fit(X, Y, transductivegridsearchcv__adjacency=W)
    assert search.best_params_ == {"feature_weight": "auto"}
    assert_array_equal(search.transduction_, expected.transduction_)
    assert (Y[suggest_rows(expected)] == -1).all()
    ranking = rank_labels(expected)
    assert np.mean(ranking.suggested == ranking.given) > 0.6


@pytest.mark.parametrize(
    ("rows", "edges", "params", "message"),
    [
        (X, W[:-1, :-1], {}, "each of the 900 rows of X, but has shape"),
        (X, np.argwhere(W.toarray()), {}, "Turn a list of edges into"),
        (X, -W, {}, "Negative values"),
        (X, graph_of(NAMES).subgraph(NAMES[1:]), {}, "899 nodes of adjacency cannot be matched"),
        (X, graph_of(range(1, 901), ORDER), {}, "900 nodes of adjacency cannot be matched"),
        (pd.DataFrame(X, np.arange(900) + 5), graph_of(NAMES), {}, "cannot be matched"),
        (pd.DataFrame(X, NAMES), pd.DataFrame(W.toarray(), ["?", *NAMES[1:]]), {}, "be matched"),
        (W, W, {"affinity": "precomputed"}, "X holds the features of the nodes"),
    ],
)
def test_edges_that_do_not_fit_are_refused(rows, edges, params, message):
    with pytest.raises(ValueError, match=message):
        MBO(**params).fit(rows, Y, adjacency=edges)


def test_folds_that_drop_rows_are_sent_to_the_transductive_search():
    with pytest.raises(ValueError, match="use TransductiveGridSearchCV"):
        cross_val_score(MBO(), X, Y, params={"adjacency": W}, error_score="raise")


def test_a_metric_that_builds_no_graph_does_not_switch_the_features_off():
    assert MBO(metric="hamming").fit(X > 0.5, Y, adjacency=W).feature_weight_ > 0.2
