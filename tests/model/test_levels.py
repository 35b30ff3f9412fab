"""Fits on two levels. Most tests shrink the coarse graph, so that small data gets both."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_circles, make_moons

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL
from skmbo._constants import SHORT_TIME
from skmbo._estimator import seam
from skmbo._input.labels import parse_labels
from skmbo._input.targets import Prior
from skmbo._learners.task import Seeds
from skmbo._model.levels import Levels
from skmbo._model.posing import pose_task
from skmbo.graph import _coarse, knn_graph
from skmbo.labeling import rank_labels
from skmbo.model_selection import estimate_score
from tests.data import accuracy, assert_energy_falls, blobs, digits, hide, network, with_time
from tests.learners.cases import dense_laplacian

X, Y, TRUTH = digits(1797, per_class=5)


@pytest.fixture
def two_levels(monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", 400)
    monkeypatch.setattr(_coarse, "MAX_COARSE_EDGES", 1)  # also for sparse rows


@pytest.mark.parametrize(
    ("make", "shape"),
    [(make_moons, {"noise": 0.12}), (make_circles, {"noise": 0.08, "factor": 0.5})],
)
def test_more_rows_do_not_hurt(make, shape):
    rows, truth = make(60_000, random_state=0, **shape)
    y = np.r_[hide(truth[:2000], 5), np.full(58_000, -1)]
    few, many = (accuracy(MBO().fit(rows[:n], y[:n]), truth[:n]) for n in (2000, 60_000))
    assert many > max(few - 0.02, 0.9)


def test_nothing_jumps_where_the_second_level_begins(monkeypatch):
    one = MBO().fit(X, Y)
    monkeypatch.setattr(_coarse, "N_CENTRES", len(X) - 50 - 3)
    two = MBO().fit(X, Y)
    assert np.mean(one.transduction_ == two.transduction_) > 0.995
    assert 0 < np.abs(one.label_distributions_ - two.label_distributions_).mean() < 1e-3


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_the_masses_hold_exactly_on_the_fine_graph(two_levels, Classifier, container):
    prior = np.bincount(TRUTH) / len(TRUTH)
    model = Classifier(class_prior=prior).fit(container(X), Y)
    assert_allclose(model.state_.mean(axis=0), prior, atol=1e-10)
    assert_allclose(model.label_distributions_.mean(axis=0), prior, atol=2e-3)
    assert_array_equal(model.state_[Y >= 0].argmax(axis=1), Y[Y >= 0])
    assert_energy_falls(model, rounding=1e-3)
    assert accuracy(model, TRUTH) > 0.93


def test_a_given_time_is_spent_on_the_fine_graph(two_levels, Classifier):
    model = with_time(Classifier, 2.0).fit(X, Y)
    assert len(set(model.taus_)) == 1
    assert_energy_falls(model, rounding=1e-3)


def test_a_refit_a_saved_model_and_threads_agree(two_levels):
    other = hide(TRUTH, 5, seed=1)
    expected, model = MBO(n_jobs=1).fit(X, Y), pickle.loads(pickle.dumps(MBO().fit(X, other)))
    assert_array_equal(model.update_labels(Y).label_distributions_, expected.label_distributions_)
    assert_array_equal(model.predict(X), model.transduction_)
    noise = np.random.default_rng(0).normal(size=X.shape)
    assert np.mean(model.predict(X + noise) == TRUTH) > 0.92


def test_a_small_world_keeps_one_level_and_a_mesh_gets_two(monkeypatch):
    _, y, _, edges = network(inside=0.7, n_nodes=3000)
    rows, truth = make_moons(3000, noise=0.08, random_state=0)
    cases = [(edges, y), (knn_graph(rows), hide(truth, 5))]
    whole = [MBO(affinity="precomputed").fit(*case) for case in cases]
    monkeypatch.setattr(_coarse, "N_CENTRES", 400)
    world, mesh = (MBO(affinity="precomputed").fit(*case) for case in cases)
    assert_array_equal(world.label_distributions_, whole[0].label_distributions_)
    assert mesh.taus_[0] < whole[1].taus_[0] / 5
    assert accuracy(mesh, truth) > 0.98


def test_the_components_are_averaged_along_the_fine_edges(two_levels):
    rows, y, _ = blobs((500, 500, 500), spread=3.0)
    graph, labels, scheme = (
        seam.read_labeled_graph(MBO().fit(rows, y)).graph,
        parse_labels(y),
        MBO()._scheme_settings(),
    )
    levels = Levels.of(graph, labels, 0, SERIAL)
    seeds = Seeds.gather(labels, levels.coarse.graph)
    task = pose_task(levels, seeds, labels, Prior(None, trusts_counts=True), scheme, SERIAL)[0]
    components = task.features.project(task.features.transform(graph.points.rows.gather()))
    screened = dense_laplacian(graph.edges.toarray()) + np.eye(1500) / SHORT_TIME
    expected = np.linalg.solve(screened, components)[levels.coarse.centres]
    assert np.linalg.norm(task.smoothed - expected) < 0.1 * np.linalg.norm(expected)


def test_an_island_between_the_centres_takes_its_nearest_class(two_levels):
    rows, y, _ = blobs((4000, 4000), n_features=2)
    island = rows[-1] + [0, 30] + 0.1 * np.random.default_rng(0).random((3, 2))
    with pytest.warns(UserWarning, match="no path to a label"):
        model = MBO(n_neighbors=2, scale=False).fit(np.r_[rows, island], np.r_[y, -1, -1, -1])
    assert model.unreached_[-3:].all()
    assert_array_equal(model.transduction_[-3:], 1)


@pytest.mark.parametrize("per_class", [10, 200])
def test_other_class_finds_a_class_without_labels(two_levels, per_class):
    rows, y, truth = blobs((1000, 1000, 1000), spread=1.0, per_class=per_class)
    assert accuracy(MBO(other_class=2).fit(rows, np.where(y == 2, -1, y)), truth) > 0.97


def test_a_wrong_label_is_found_and_overruled(two_levels):
    rows, y, truth = blobs((1000, 1000, 1000), spread=1.3, per_class=30)
    y[wrong := np.flatnonzero(y == 2)[0]] = 0
    model = MBO(pin_labels=False).fit(rows, y)
    assert model.transduction_[wrong] == truth[wrong]
    assert rank_labels(model).rows[0] == wrong


@pytest.mark.parametrize(("prior", "size"), [("auto", 700), ("uniform", len(X))])
def test_folds_run_on_the_coarse_graph_unless_shares_are_given(
    two_levels, prior, size, monkeypatch
):
    model, sizes, transduce = MBO(class_prior=prior).fit(X, hide(TRUTH, 30)), [], seam.transduce

    def spy(levels, *given, **options):
        sizes.append(levels.fine.n_vertices)
        return transduce(levels, *given, **options)

    monkeypatch.setattr(seam, "transduce", spy)
    estimate = estimate_score(model)
    assert sizes == [size] * 5
    assert estimate.low < accuracy(model, TRUTH) < estimate.high < estimate.low + 0.1
