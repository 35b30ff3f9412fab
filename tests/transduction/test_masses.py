from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from skmbo._constants import FITTED
from skmbo._input.prior import Prior
from skmbo._transduction.blend import Blend
from skmbo._transduction.drawing import draw_toward
from skmbo._transduction.masses import Masses, decide_masses, leave_free
from skmbo._transduction.potential import label_potential
from skmbo._transduction.trials import Trials
from skmbo._transduction.witnesses import Witnesses
from tests.transduction.cases import communities, seeded_graph

OPEN = np.array([[0.0, 0], [1, 1]])


def two_communities(counts, n_drawn):
    """Return 150 and 50 vertices, and a potential that draws the first `n_drawn` to class 0."""
    edges, _ = communities((150, 50))
    y = np.r_[np.zeros(counts[0], int), np.full(200 - sum(counts), -1), np.ones(counts[1], int)]
    draw = (n_drawn - 0.5 - np.arange(200)) / 100
    return seeded_graph(edges, y), np.c_[draw, -draw]


def masses_for(seeded, scores, prior, feature_weight=0):
    trials = Trials(seeded, replace(label_potential(seeded, FITTED), scores=scores), prior, FITTED)
    blend = Blend(scores, scores, feature_weight)
    witnesses = Witnesses.hear(seeded, scores, blend.held_out(trials.potential.held_out()), FITTED)
    return decide_masses(blend, trials, witnesses, prior, FITTED)


@pytest.mark.parametrize(
    ("counts", "n_drawn"),
    [pytest.param((1, 1), 150, id="the potential"), pytest.param((14, 4), 100, id="the counts")],
)
def test_the_estimate_is_the_one_that_cuts_the_graph_cleanly(counts, n_drawn):
    seeded, potential = two_communities(counts, n_drawn)
    assert_allclose(
        masses_for(seeded, potential, Prior(None, True)).shares, [0.75, 0.25], atol=0.03
    )


def test_a_cleaner_cut_counts_less_as_the_features_take_over():
    seeded, potential = two_communities((5, 1), 100)
    shares = [masses_for(seeded, potential, Prior(None, True), w).shares[0] for w in (0, 0.7, 0.9)]
    assert (np.diff(shares) < 0).all()


def test_counts_that_are_not_trusted_have_no_say():
    seeded, potential = two_communities((5, 30), 150)
    masses = masses_for(seeded, potential, Prior(None, trusts_counts=False))
    assert not masses.follow_counts
    assert_allclose(masses.shares, [0.75, 0.25])


def test_a_given_share_is_raised_to_what_the_seeds_hold():
    seeded, potential = two_communities((5, 30), 150)
    masses = masses_for(seeded, potential, Prior(np.array([0.9, 0.1])))
    assert_allclose(masses.shares, [0.85, 0.15])
    assert masses.raised == (1,)


@pytest.mark.parametrize("strength", [0, 0.3, 3])
def test_overlapping_classes_draw_what_the_closed_form_gives(strength):
    n = 2000
    leads = norm.ppf((np.arange(n) + 0.5) / n)
    seeded = seeded_graph(
        sp.diags_array([1.0, 1], offsets=[-1, 1], shape=(n, n)),
        [0, 1] + [-1] * (n - 2),
        pins_labels=False,
    )
    found = draw_toward(
        seeded, np.c_[leads, 0 * leads], strength * np.array([0.8, 0.2]), OPEN, FITTED
    )
    expected = brentq(
        lambda m: norm.cdf(strength * np.log(0.8 / m * (1 - m) / 0.2)) - m, 0.01, 0.99
    )
    assert found[0] == pytest.approx(expected, abs=0.01)


def test_votes_do_not_move_rows_across_a_gap_and_bounds_do():
    seeded, potential = two_communities((1, 1), 150)
    potential, votes = np.sign(potential), np.array([0.25, 0.25])
    assert_allclose(draw_toward(seeded, potential, votes, OPEN, FITTED), [0.75, 0.25])
    bounds = np.array([[0.0, 0.4], [1, 0.6]])
    assert_allclose(draw_toward(seeded, potential, votes, bounds, FITTED), [0.6, 0.4])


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
