import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.labeling import _pseudo, pseudo_labels
from tests.data import blobs, hide, skewed

X, Y, TRUTH = skewed(share=0.3, n_labels=200, noise=0.4)


@pytest.fixture(scope="module")
def model():
    return MBO().fit(X, np.array(["fine", "fraud", None])[Y])


def test_the_limit_holds_on_skewed_tables_and_most_rows_are_taken():
    for seed in range(6):
        X, y, truth = skewed(share=0.2, n_labels=300, noise=0.8, seed=seed)
        model = MBO().fit(X, y)
        trusted = pseudo_labels(model, 0.1)
        wrong = model.transduction_ != truth
        assert wrong[trusted.rows].mean() < 0.1 < wrong[y < 0].mean()
        assert trusted.expected_error_rate < 0.1
        assert len(trusted.rows) > 500
        assert (y[trusted.rows] == -1).all()
        assert_array_equal(trusted.labels, model.transduction_[trusted.rows])


def test_a_looser_limit_takes_more(model):
    strict, loose, every = (set(pseudo_labels(model, rate).rows) for rate in (0.05, 0.08, 1))
    assert set() < strict < loose < every == set(range(200, len(X)))


def test_a_limit_for_each_class_holds_for_the_rare_one(model):
    def wrong_frauds(trusted):
        return np.mean(TRUTH[trusted.rows[trusted.labels == "fraud"]] == 0)

    by_class, overall = (pseudo_labels(model, 0.13, per_class=flag) for flag in (True, False))
    assert wrong_frauds(by_class) < min(0.13, wrong_frauds(overall))
    frauds = pseudo_labels(model, {"fraud": 0.2})
    assert (set(frauds.labels), frauds.reason) == ({"fraud"}, None)
    assert "of the classes ['fraud']" in pseudo_labels(model, {"fine": 0.1, "fraud": 0.001}).reason


@pytest.mark.filterwarnings("ignore:.*no better than chance")
def test_labels_that_are_noise_vouch_for_nothing():
    y = np.where(Y < 0, -1, np.random.default_rng(0).integers(2, size=len(Y)))
    trusted = pseudo_labels(MBO().fit(X, y), 0.2)
    assert (len(trusted.rows), len(trusted.labels)) == (0, 0)
    assert np.isnan(trusted.expected_error_rate)
    assert "of 200 hidden labels" in trusted.reason
    assert "labelled already" in pseudo_labels(MBO().fit(X[:200], Y[:200])).reason


@pytest.mark.filterwarnings("ignore:.*(no path|other_class|another class mix)")
def test_unreached_and_absent_rows_and_untested_classes_are_never_taken():
    X, y, truth = blobs(sizes=(40, 40, 40, 40), spread=0.3, per_class=10)
    y[truth == 3], y[np.flatnonzero(y == 2)[1:]] = -1, -1
    weights = np.arange(160) != np.flatnonzero((y < 0) & (truth == 0))[0]
    trusted = pseudo_labels(MBO().fit(X, y, weights), 1)
    assert_array_equal(trusted.rows, np.flatnonzero((y < 0) & (truth < 2) & weights))


def test_the_size_of_the_blocks_does_not_matter(model, monkeypatch):
    expected = pseudo_labels(model).rows
    monkeypatch.setattr(_pseudo, "_ROWS_AT_ONCE", 37)
    assert_array_equal(pseudo_labels(model).rows, expected)


@pytest.mark.parametrize("rate", [5, -0.1, "low", {"spam": 0.1}, {"fine": 2}])
def test_a_bad_limit_is_refused(model, rate):
    with pytest.raises(ValueError, match="error_rate"):
        pseudo_labels(model, rate)


def test_picked_labels_vouch_for_more_once_the_shares_are_known():
    X, _, truth = skewed(3000, share=0.5, noise=0.8)
    unknown, known = (
        [pseudo_labels(MBO(class_prior=prior).fit(X, hide(truth, 30, s)), 0.2) for s in range(5)]
        for prior in ("auto", "uniform")
    )
    assert sum(len(each.rows) for each in unknown) < 0.9 * sum(len(each.rows) for each in known)
    assert np.concatenate([each.labels != truth[each.rows] for each in known]).mean() < 0.2
