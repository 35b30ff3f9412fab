import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmbo import AllenCahnClassifier
from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import knn_graph
from tests.data import assert_energy_falls, blobs, digits, network, table


def flip(y, count, seed=0):
    rng, y = np.random.default_rng(seed), y.copy()
    rows = rng.choice(np.flatnonzero(y >= 0), count, replace=False)
    y[rows] = (y[rows] + rng.integers(1, y.max() + 1, count)) % (y.max() + 1)
    return y, rows


def test_wrong_labels_are_overruled_and_right_ones_kept(Classifier):
    X, y, truth = digits(1000, per_class=15)
    noisy, wrong = flip(y, 25)
    pinned, free = (Classifier(pin_labels=pin).fit(X, noisy) for pin in (True, False))
    assert_array_equal(pinned.transduction_[y >= 0], noisy[y >= 0])
    assert np.mean((free.transduction_ == truth)[wrong]) > 0.8
    assert np.mean((free.transduction_ == truth)[noisy == truth]) > 0.96
    assert np.mean(free.transduction_ == truth) > np.mean(pinned.transduction_ == truth) + 0.01

    assert_allclose(free.state_.mean(axis=0), free.class_masses_, atol=1e-9)
    assert_energy_falls(free)
    assert_array_equal(free.predict(X), free.transduction_)


@pytest.mark.filterwarnings("ignore:.*another class mix")
def test_wrong_labels_do_not_inflate_a_rare_class_nor_wipe_it_out():
    shares = []
    for seed in range(12):
        X, y, _ = table(3000, share=0.07, n_labels=300, seed=seed)
        noisy, _ = flip(y, 30, seed)
        fits = (noisy, True), (noisy, False), (y, False)
        shares.append([MBO(pin_labels=pin).fit(X, z).class_masses_[1] for z, pin in fits])
    pinned, doubted, clean = np.transpose(shares)
    assert pinned.mean() < 0.1  # the labels themselves say 0.16
    assert clean.mean() == pytest.approx(0.07, abs=0.01)
    assert doubted.mean() == pytest.approx(clean.mean(), abs=0.01)
    assert doubted.min() > 0.04


@pytest.mark.parametrize("per_class", [1, 2, 10])
def test_right_labels_lose_nothing(per_class):
    X, y, truth = blobs(spread=1.3, per_class=per_class)
    found = MBO(pin_labels=False).fit_predict(X, y)
    assert_array_equal(found[y >= 0], y[y >= 0])
    assert np.mean(found == truth) > 0.95


def test_a_prior_is_not_raised_to_labels_that_may_be_wrong():
    X, _, truth = blobs(sizes=(190, 10))
    noisy, _ = flip(truth, 20)
    model = MBO(pin_labels=False, class_prior=[0.95, 0.05]).fit(X, noisy)
    assert_allclose(model.class_masses_, [0.95, 0.05])
    assert np.mean(model.transduction_ == truth) > 0.97


def test_on_given_edges_in_a_network_and_with_free_masses():
    X, y, truth = blobs(sizes=(100,) * 3, spread=1.2, per_class=15)
    noisy, wrong = flip(y, 6)
    on_edges = MBO(pin_labels=False, affinity="precomputed").fit(knn_graph(X), noisy)
    free = AllenCahnClassifier(pin_labels=False, conserve_mass=False).fit(X, noisy)
    for model in on_edges, free:
        assert np.mean((model.transduction_ == truth)[wrong]) > 0.6
        assert np.mean(model.transduction_ == truth) > 0.97

    X, y, truth, edges = network(inside=0.8, apart=2)
    noisy, wrong = flip(y, 10)
    found = MBO(pin_labels=False).fit_predict(X, noisy, adjacency=edges)
    assert np.mean((found == truth)[wrong]) > 0.7


@pytest.mark.filterwarnings("ignore:.*another class mix")
def test_classes_that_the_unlabelled_rows_lack_keep_their_labelled_rows():
    X, y, truth = digits(1797, per_class=25)
    kept = (y >= 0) | (truth < 3)
    found = MBO(pin_labels=False).fit_predict(X[kept], y[kept])
    assert np.mean((found == y[kept])[y[kept] >= 3]) > 0.95


@pytest.mark.parametrize("seed", range(5))
def test_slips_between_two_well_parted_classes_are_overruled(seed):
    X, y, truth = blobs(sizes=(500, 500), spread=1.2, per_class=50, n_features=20)
    noisy, wrong = flip(y, 10, seed)
    found = MBO(pin_labels=False).fit_predict(X, noisy)
    assert np.count_nonzero((found == truth)[wrong]) >= 8
    assert np.mean(found == truth) > 0.98
