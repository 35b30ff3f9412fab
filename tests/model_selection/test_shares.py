"""The shares of the unlabelled rows are estimated, and their intervals hold."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import estimate_shares
from skmbo.model_selection._shares import _by_em
from tests.data import assert_unchanged, batches, blobs, digits, hide, outside_scores, skewed

pytestmark = pytest.mark.filterwarnings("ignore:The unlabelled rows have another class mix")


def true_shares(truth, rows):
    return np.bincount(truth[rows], minlength=truth.max() + 1) / np.count_nonzero(rows)


def holds(estimate, shares):
    return (estimate.low <= shares) & (shares <= estimate.high)


def test_clear_classes_get_their_shares_and_narrow_intervals(Classifier):
    X, y, truth = blobs(sizes=(400, 150, 50), per_class=15)
    model = Classifier().fit(X, y)
    before, estimate = vars(model).copy(), estimate_shares(model)
    assert_allclose(estimate.shares, true_shares(truth, y < 0), atol=0.01)
    assert estimate.shares.sum() == pytest.approx(1)
    assert holds(estimate, true_shares(truth, y < 0)).all()
    assert (estimate.high - estimate.low < 0.12).all()
    assert_unchanged(model, before)


def draws(regime):
    """Yield a model of a skewed table, and the rare class's share of its unlabelled rows."""
    for seed in range(10):
        X, y, truth = skewed(800, share=0.15, noise=0.7, seed=seed)
        y = hide(truth, 20, seed) if regime == "picked" else y
        is_kept = (y >= 0) | (truth == 1) | (np.arange(800) % 8 == 0) | (regime != "shifted")
        hidden = y[is_kept] < 0
        yield MBO().fit(X[is_kept], y[is_kept]), truth[is_kept][hidden].mean()


@pytest.mark.parametrize("regime", ["sampled", "picked", "shifted"])
def test_the_intervals_hold_and_the_estimate_follows_the_rows(regime):
    found = [(estimate_shares(model), true) for model, true in draws(regime)]
    assert np.mean([holds(estimate, true)[1] for estimate, true in found]) >= 0.9
    # Picked and shifted labels are off by 0.35 and more.
    assert np.mean([abs(estimate.shares[1] - true) for estimate, true in found]) < 0.12


def test_em_finds_the_mix_of_exact_posteriors():
    rng, mix, prior = np.random.default_rng(0), np.r_[0.7, 0.25, 0.05], np.r_[0.2, 0.3, 0.5]
    rows = rng.normal(2 * np.eye(3)[rng.choice(3, 20_000, p=mix)])
    posteriors = softmax(2 * rows + np.log(prior), axis=1)
    assert_allclose(_by_em(posteriors, np.full(20_000, 1 / 20_000), prior), mix, atol=0.015)


def test_each_batch_gets_its_own():
    X, y, truth, batch = batches()
    model = MBO().fit(X, y, batch=pd.to_datetime(pd.Series(batch), unit="D"))
    for code, name in enumerate(["1970-01-01", "1970-01-02", "1970-01-03"]):
        true = true_shares(truth, (batch == code) & (y < 0))
        for typed in pd.Timestamp(name), np.datetime64(name):
            estimate = estimate_shares(model, batch=typed)
            assert_allclose(estimate.shares, true, atol=0.03)
            assert holds(estimate, true).all()


def test_a_few_rows_leave_more_to_chance():
    X, y, _ = skewed(share=0.4)
    model = MBO().fit(X, y, batch=np.arange(len(y)) >= len(y) - 4)
    few, many = (estimate_shares(model, batch=each) for each in (True, False))
    assert (few.high - few.low > many.high - many.low).all()


def test_a_random_sample_that_is_vouched_for_narrows_the_interval():
    X, y, truth = skewed(3000, share=0.05, n_labels=600)
    plain, vouched = (
        estimate_shares(MBO(class_prior=prior).fit(X, y)) for prior in ("auto", "labeled")
    )
    assert holds(vouched, true_shares(truth, y < 0)).all()
    assert vouched.high[1] - vouched.low[1] < min(0.045, plain.high[1] - plain.low[1])


def test_a_given_range_bounds_the_interval():
    X, _, truth = skewed()
    estimate = estimate_shares(MBO(class_prior={1: (0.05, 0.12)}).fit(X, hide(truth, 10)))
    assert 0.03 < estimate.low[1] <= estimate.shares[1] <= estimate.high[1] < 0.14
    assert 0.86 < estimate.low[0] < estimate.high[0] < 0.97


def test_rows_count_by_their_weights():
    X, y, truth = blobs(sizes=(100, 100), per_class=10)
    weights = np.where((truth == 1) & (y < 0), 3, 1) * (np.arange(200) > 0)
    model = make_pipeline(StandardScaler(), MBO())
    model.fit(X, y, massconservingmboclassifier__sample_weight=weights)
    assert_allclose(estimate_shares(model).shares, [0.25, 0.75], atol=0.02)


def test_classes_without_labels_have_intervals_too():
    X, _, truth = digits(700)
    y = np.where(truth == 9, -1, hide(truth, 20))
    scored = MBO().fit(X, prior_proba=outside_scores(truth, signal=2))
    assert holds(estimate_shares(scored), true_shares(truth, truth >= 0)).all()
    assert holds(estimate_shares(MBO(other_class=9).fit(X, y)), true_shares(truth, y < 0))[9]


def test_a_model_of_the_last_release_is_read():
    path = Path(__file__).parents[1] / "saved_models/v7_MassConservingMBOClassifier.pickle"
    estimate = estimate_shares(pickle.loads(path.read_bytes()))
    assert holds(estimate, 1 / 3).all()


def test_what_cannot_be_estimated_is_refused():
    X, y, truth, batch = batches()
    with pytest.raises(NotFittedError):
        estimate_shares(MBO())
    with pytest.raises(ValueError, match=r"knows no batch 1. .*batch="):
        estimate_shares(MBO().fit(*blobs()[:2]), batch=1)
    model = MBO().fit(X, np.where(batch == 0, truth, y), batch=batch)
    with pytest.raises(ValueError, match=r"no batch 7. The batches are 0, 1"):
        estimate_shares(model, batch=7)
    with pytest.raises(ValueError, match="No row in the batch 0 is unlabelled"):
        estimate_shares(model, batch=0)
