import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import beta

from skmbo._constants import FITTED
from skmbo._input.prior import Prior
from skmbo._transduction.blend import Blend
from skmbo._transduction.masses import (
    Masses,
    counts_contradict,
    decide_masses,
    fraction_intervals,
    leave_free,
)
from skmbo._transduction.shares import drawn_shares, raise_to, scale_into
from skmbo._transduction.trials import Trials
from tests.data import blobs
from tests.transduction.cases import communities, label, seeded_graph

counts_and_shares = st.integers(2, 8).flatmap(
    lambda size: st.tuples(*[st.lists(st.integers(1, 500), min_size=size, max_size=size)] * 2)
)


@given(counts_and_shares)
def test_shares_end_inside_the_jeffreys_intervals(case):
    counts, shares = np.array(case, float)
    counts[0] = 3 * counts.max() + 5
    shares /= shares.sum()
    moved = scale_into(shares, *fraction_intervals(counts, 0.999))
    low, high = beta(counts + 0.5, counts.sum() - counts + 0.5).interval(0.999)
    assert_allclose(moved.sum(), 1)
    assert ((low - 1e-9 <= moved) & (moved <= high + 1e-9)).all()
    assert counts_contradict(shares, counts, FITTED) == ((shares < low) | (shares > high)).any()


@given(counts_and_shares)
def test_raising_keeps_the_other_shares_in_proportion(case):
    floors, shares = np.array(case, float)
    floors, shares = 0.7 * floors / floors.sum(), shares / shares.sum()
    raised = raise_to(shares, floors)
    factors = (raised / shares)[raised > floors + 1e-9]
    assert_allclose(raised.sum(), 1)
    assert (raised >= floors - 1e-12).all()
    assert_allclose(factors, factors[0])


@pytest.mark.parametrize("counts", [[50, 50, 50], [40, 39, 40], [200, 201, 199]])
def test_even_counts_say_nothing(counts):
    assert not counts_contradict(np.array([0.8, 0.15, 0.05]), np.array(counts), FITTED)


def masses_for(seeded, potential, prior, feature_weight=0):
    trials = Trials(seeded, potential, prior, FITTED)
    return decide_masses(seeded, Blend(potential, potential, feature_weight), trials, prior, FITTED)


def two_communities(counts, n_drawn):
    """Return 150 and 50 vertices, and a potential that draws the first `n_drawn` to class 0."""
    edges, _ = communities((150, 50))
    y = np.r_[np.zeros(counts[0], int), np.full(200 - sum(counts), -1), np.ones(counts[1], int)]
    draw = (n_drawn - 0.5 - np.arange(200)) / 100
    return seeded_graph(edges, y), np.c_[draw, -draw]


@pytest.mark.parametrize(
    ("counts", "n_drawn"),
    [pytest.param((2, 2), 150, id="the potential"), pytest.param((3, 1), 100, id="the counts")],
)
def test_the_estimate_is_the_one_that_cuts_the_graph_cleanly(counts, n_drawn):
    seeded, potential = two_communities(counts, n_drawn)
    assert_allclose(masses_for(seeded, potential, Prior(None, True)).shares, [0.75, 0.25])


def test_a_cleaner_cut_counts_less_as_the_features_take_over():
    seeded, potential = two_communities((3, 1), 100)
    shares = [
        masses_for(seeded, potential, Prior(None, True), w).shares[0] for w in (0, 0.4, 0.8, 1)
    ]
    assert (np.diff(shares) < 0).all()
    assert_allclose([shares[0], shares[-1]], [0.75, 0.5])


def test_tied_classes_split_a_vertex_and_degrees_weigh_it():
    edges, truth = communities((30, 30, 30))
    y, degrees = label(truth, (1, 1, 1)), edges.sum(axis=1)
    leads = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1.0]])[truth]
    leads[np.flatnonzero((truth == 2) & (y < 0))[:2]] = 0, 1, 1
    expected = degrees @ (leads / leads.sum(axis=1, keepdims=True)) / degrees.sum()
    shares = drawn_shares(seeded_graph(edges, y, exponent=1), leads)
    assert_allclose(shares, expected, atol=1e-12)


@pytest.mark.parametrize("trusts_counts", [False, True])
def test_many_labels_move_the_estimate_only_if_they_are_trusted(trusts_counts):
    seeded, potential = two_communities((5, 30), 150)
    masses = masses_for(seeded, potential, Prior(None, trusts_counts))
    assert masses.follow_counts == trusts_counts
    assert_allclose(masses.shares[0], beta(5.5, 30.5).ppf(0.9995) if trusts_counts else 0.75)


def test_a_given_share_is_raised_to_what_the_seeds_hold():
    seeded, potential = two_communities((5, 30), 150)
    masses = masses_for(seeded, potential, Prior(np.array([0.9, 0.1])))
    assert_allclose(masses.shares, [0.85, 0.15])
    assert masses.raised == (1,)


def test_skewed_classes_are_found_from_even_labels(Classifier):
    X, y, _ = blobs(sizes=(400, 60, 40), per_class=20)
    assert_allclose(Classifier().fit(X, y).class_masses_, [0.8, 0.12, 0.08], atol=0.01)


def test_named_priors(Classifier):
    X, y, truth = blobs(sizes=(100, 300), per_class=10)
    y[np.flatnonzero((truth == 0) & (y < 0))[:30]] = 0
    masses = {
        prior: Classifier(class_prior=prior).fit(X, y).class_masses_[0]
        for prior in ("graph", "auto", "labeled", "uniform")
    }
    lowest = beta(40.5, 10.5).ppf(0.0005)
    assert masses == pytest.approx({"graph": 0.25, "auto": lowest, "labeled": 0.8, "uniform": 0.5})


@pytest.mark.parametrize(
    ("prior", "follows"),
    [
        (Prior(None, True), False),
        (Prior(np.ones(2) / 2, True), True),
        (Prior(np.ones(2) / 2), False),
    ],
)
def test_free_masses_follow_the_counts_only_where_those_were_asked_for(prior, follows):
    assert leave_free(prior) == Masses(None, follows)
