import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmbo._input.prior import Prior
from skmbo._transduction.shares import drawn_shares, feasible_bounds, raise_to, scale_into
from skmbo._transduction.summary import summarize
from tests.transduction.cases import communities, label, seeded_graph

two_mixes = st.integers(2, 8).flatmap(
    lambda size: st.tuples(*[st.lists(st.integers(1, 500), min_size=size, max_size=size)] * 2)
)


@given(two_mixes)
def test_scaled_shares_end_inside_their_bounds(case):
    centre, shares = (np.array(amounts) / sum(amounts) for amounts in case)
    scaled = scale_into(shares, 0.8 * centre, 1.3 * centre)
    assert_allclose(scaled.sum(), 1)
    assert ((0.8 * centre - 1e-9 <= scaled) & (scaled <= 1.3 * centre + 1e-9)).all()


@given(two_mixes)
def test_raising_keeps_the_other_shares_in_proportion(case):
    floors, shares = np.array(case, float)
    floors, shares = 0.7 * floors / floors.sum(), shares / shares.sum()
    raised = raise_to(shares, floors)
    factors = (raised / shares)[raised > floors + 1e-9]
    assert_allclose(raised.sum(), 1)
    assert (raised >= floors - 1e-12).all()
    assert_allclose(factors, factors[0])


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ([[0.3, 0.6], [0, 1]], [[0.3, 0.2], [0.6, 1]]),
        ([[0.05, 0.05], [0, 1]], [[0.1, 0.2], [0.1, 1]]),
        ([[0.9, 1], [0, 1]], [[0.8, 0.2], [0.8, 0.2]]),
    ],
)
def test_bounds_give_way_to_the_pins(ranges, expected):
    prior = Prior(None, ranges=np.array(ranges))
    assert_allclose(feasible_bounds(prior, np.array([0.1, 0.2])), expected)


def test_tied_classes_split_a_vertex_and_degrees_weigh_it():
    edges, truth = communities((30, 30, 30))
    y, degrees = label(truth, (1, 1, 1)), edges.sum(axis=1)
    leads = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1.0]])[truth]
    leads[np.flatnonzero((truth == 2) & (y < 0))[:2]] = 0, 1, 1
    expected = degrees @ (leads / leads.sum(axis=1, keepdims=True)) / degrees.sum()
    shares = drawn_shares(seeded_graph(edges, y, exponent=1), leads)
    assert_allclose(shares, expected, atol=1e-12)


def test_a_summary_keeps_the_shares_and_the_rare_rows_in_any_order():
    rng = np.random.default_rng(0)
    scores, weights = rng.normal(size=(60_000, 10)), rng.uniform(1, 3, 60_000)
    scores[:, 9] = np.where(np.arange(60_000) < 7, 9, -9)
    rows, shares = summarize(scores, weights)
    assert len(rows) < 30_000
    assert np.count_nonzero(rows.argmax(axis=1) == 9) == 7
    expected = np.bincount(scores.argmax(axis=1), weights) / weights.sum()
    assert_allclose(np.bincount(rows.argmax(axis=1), shares), expected)
    assert_allclose(shares @ rows, weights @ scores / weights.sum(), atol=0.02)
    assert_allclose(summarize(scores[::-1], weights[::-1])[1][:-7], shares[:-7])
