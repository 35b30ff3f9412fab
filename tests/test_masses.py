import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import beta

from skmbo._transduction.masses import heed_counts, raise_to
from tests.data import blobs

counts_and_shares = st.integers(2, 8).flatmap(
    lambda size: st.tuples(*[st.lists(st.integers(1, 500), min_size=size, max_size=size)] * 2)
)


@given(counts_and_shares)
def test_shares_end_inside_the_jeffreys_intervals(case):
    counts, shares = np.array(case, float)
    counts[0] = 3 * counts.max() + 5
    moved = heed_counts(shares / shares.sum(), counts)
    low, high = beta(counts + 0.5, counts.sum() - counts + 0.5).interval(0.999)
    assert_allclose(moved.sum(), 1)
    assert ((low - 1e-9 <= moved) & (moved <= high + 1e-9)).all()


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
    shares = np.array([0.8, 0.15, 0.05])
    assert_allclose(heed_counts(shares, np.array(counts)), shares)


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
