"""The estimated masses and the priors, as a user meets them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

from skmbo import MassConservingMBOClassifier as MBO
from tests.data import assert_energy_falls, blobs, digits, hide, skewed, table

OTHER_MIX = "another class mix"


def new_batch():
    """Return digits whose labelled rows hold all classes, and whose other rows hold three."""
    X, _, truth = digits(1797)
    is_reference = np.random.default_rng(0).permutation(len(X)) < 372
    kept = is_reference | np.isin(truth, (3, 5, 8))
    return X[kept], np.where(is_reference, truth, -1)[kept], truth[kept]


@pytest.mark.filterwarnings(f"ignore:.*{OTHER_MIX}")
def test_no_number_of_labels_inflates_a_rare_class_that_lies_apart():
    X = np.random.default_rng(0).standard_normal((20_000, 2))
    X[:40] += 12
    model = MBO().fit(X, np.r_[1, np.full(19_998, -1), 0])
    for n_common in 5, 20, 21, 22, 23, 60:
        y = np.r_[np.ones(20), np.full(19_980 - n_common, -1), np.zeros(n_common)]
        assert_array_equal(np.flatnonzero(model.update_labels(y).transduction_), np.arange(40))


@pytest.mark.filterwarnings(f"ignore:.*{OTHER_MIX}")
def test_one_more_label_moves_the_masses_little():
    X, _, truth = table(3000, share=0.1)
    y, shares = np.full(len(X), -1), []
    y[np.flatnonzero(truth == 1)[:20]] = 1
    for n_common in range(17, 27):
        y[np.flatnonzero(truth == 0)[:n_common]] = 0
        shares.append(MBO().fit(X, y).class_masses_[1])
    assert np.abs(np.diff(shares)).max() < 0.05


def test_labels_carry_over_to_a_batch_with_another_mix_and_say_so_once(Classifier):
    X, y, truth = new_batch()
    with pytest.warns(UserWarning, match=f"{OTHER_MIX}.*class_prior") as caught:
        model = Classifier().fit(X, y)
    assert len(caught) == 1
    assert np.mean((model.transduction_ == truth)[y < 0]) > 0.96
    assert_allclose(model.class_masses_, np.bincount(truth) / len(truth), atol=0.015)


@pytest.mark.parametrize("prior", [{3: (0.1, 0.5)}, "graph"])
def test_saying_what_is_known_ends_that_warning(prior):
    X, y, truth = new_batch()
    assert np.mean((MBO(class_prior=prior).fit_predict(X, y) == truth)[y < 0]) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_random_sample_draws_no_warning_and_gives_the_true_share(seed):
    X, y, _ = table(3000, share=0.1, n_labels=300, seed=seed)
    assert MBO().fit(X, y).class_masses_[1] == pytest.approx(0.1, abs=0.03)


def test_skewed_classes_are_found_from_even_labels(Classifier):
    X, y, _ = blobs(sizes=(400, 60, 40), per_class=20)
    assert_allclose(Classifier().fit(X, y).class_masses_, [0.8, 0.12, 0.08], atol=0.01)


def test_named_priors(Classifier):
    X, y, truth = blobs(sizes=(100, 300), per_class=10)
    y[np.flatnonzero((truth == 0) & (y < 0))[:30]] = 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{OTHER_MIX}")
        masses = {
            prior: Classifier(class_prior=prior).fit(X, y).class_masses_[0]
            for prior in ("graph", "auto", "labeled", "uniform")
        }
    assert masses == pytest.approx({"graph": 0.25, "auto": 0.25, "labeled": 0.8, "uniform": 0.5})


@pytest.mark.parametrize("feature_weight", ["auto", 0])
def test_the_probabilities_average_to_a_given_share(Classifier, feature_weight):
    X, y, _ = table(7000, share=0.01, n_labels=500)
    model = Classifier(class_prior=[99, 1], feature_weight=feature_weight).fit(X[:4000], y[:4000])
    assert_allclose(model.label_distributions_.mean(axis=0), [0.99, 0.01], rtol=0.01)
    assert model.transduction_.mean() == pytest.approx(0.01, abs=0.005)
    assert model.predict_proba(X[4000:])[:, 1].mean() == pytest.approx(0.01, abs=0.005)
    assert_allclose(model.predict_proba(X[:4000]), model.label_distributions_, atol=1e-12)


def test_new_rows_of_a_rare_class_are_still_predicted():
    X, y, truth = table(7000, share=0.02, n_labels=500)
    found = MBO(class_prior={1: 0.02}).fit(X[:4000], y[:4000]).predict(X[4000:])
    assert found[truth[4000:] == 1].mean() > 0.6


def test_the_probabilities_average_to_nearly_the_true_shares():
    X, y, truth = digits()
    found = MBO().fit(X, y).label_distributions_.mean(axis=0)
    assert_allclose(found, np.bincount(truth) / len(truth), atol=0.025)


@pytest.mark.parametrize("seed", range(5))
def test_labels_picked_from_each_class_do_not_erase_a_rare_one(seed):
    X, _, truth = skewed(2500, share=0.04, noise=1.5, seed=seed)
    y = hide(truth, 20, seed)
    assert MBO().fit_predict(X, y)[(truth == 1) & (y < 0)].mean() > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_random_third_in_many_dimensions_shows_no_shift(seed):
    rng = np.random.default_rng(seed)
    truth = rng.choice(4, 1500, p=[0.42, 0.28, 0.2, 0.1])
    X = rng.standard_normal((1500, 200)) + 1.8 * np.eye(4, 200)[truth]
    model = MBO().fit(X, np.where(np.arange(1500) < 500, truth, -1))
    peer = LogisticRegression().fit(X[:500], truth[:500]).score(X[500:], truth[500:])
    assert np.mean((model.transduction_ == truth)[500:]) > peer
    assert_allclose(model.label_distributions_.mean(axis=0), np.bincount(truth) / 1500, atol=0.04)


@pytest.mark.parametrize(
    ("given", "expected"), [((0.01, 0.05), 0.05), ((0.3, 0.6), 0.3), ((0.1, 0.6), 0.2), (0.1, 0.1)]
)
def test_a_range_binds_only_where_the_estimate_leaves_it(Classifier, given, expected):
    X, y, _ = blobs(sizes=(200, 120, 80), spread=1.2)
    model = Classifier(class_prior={2: given}).fit(X, y)
    assert model.class_masses_[2] == pytest.approx(expected, abs=0.01 if expected == 0.2 else 1e-9)
    assert_allclose(model.state_.mean(axis=0), model.class_masses_, atol=1e-9)


@pytest.mark.parametrize("prior", [{2: (0.01, 0.05)}, {2: (0.3, 0.6)}, {2: 0.1}])
def test_the_energy_falls_under_a_range_that_binds(Classifier, prior):
    X, y, _ = blobs(sizes=(200, 120, 80), spread=2.5)
    assert_energy_falls(Classifier(class_prior=prior, fidelity=0.01).fit(X, y))


def test_the_classes_that_a_prior_leaves_out_are_estimated():
    X, y, _ = blobs(sizes=(280, 80, 40))
    for prior in {2: 0.1}, pd.Series({2: 0.1}), {np.int64(2): [0.1, 0.1]}:
        assert_allclose(MBO(class_prior=prior).fit(X, y).class_masses_, [0.7, 0.2, 0.1], atol=0.01)


def test_a_lone_share_is_raised_to_its_labelled_rows_with_a_warning():
    X, y, _ = blobs(per_class=12)
    with pytest.warns(UserWarning, match=r"classes \[2\] less mass"):
        assert MBO(class_prior={2: 0.05}).fit(X, y).class_masses_[2] == pytest.approx(0.1)


def test_a_saved_model_keeps_its_prior():
    X, y, _ = table(share=0.1)
    model = MBO(class_prior={1: (0.01, 0.05)}).fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(-X), model.predict_proba(-X))
