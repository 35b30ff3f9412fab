import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import SelectFromModel, SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.impute import IterativeImputer
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, LogisticRegression
from sklearn.metrics import (
    f1_score,
    get_scorer,
    log_loss,
    make_scorer,
    roc_auc_score,
    zero_one_loss,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator import seam
from skmbo.labeling import suggest_rows
from skmbo.labeling._pseudo import pseudo_labels
from skmbo.labeling._rank import rank_labels
from skmbo.model_selection import (
    LabeledOnly,
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    estimate_score,
    held_out_proba,
)
from skmbo.model_selection._compare import compare
from skmbo.model_selection._cross_validation import HeldOut
from tests.data import assert_unchanged, blobs, digits, hide, network, skewed

X, Y, TRUTH = skewed(600, share=0.2, n_labels=80)


@pytest.fixture(scope="module")
def model():
    return MBO().fit(X, Y)


@pytest.mark.parametrize("params", [{}, {"pin_labels": False}, {"class_prior": {1: (0.1, 0.3)}}])
def test_held_out_probabilities_are_those_of_fresh_fits_without_the_labels(Classifier, params):
    weights = 1 + np.arange(len(X)) % 3
    model = Classifier(**params).fit(X, Y, weights)
    before = vars(model).copy()
    found = held_out_proba(model, n_splits=3)
    assert_unchanged(model, before)
    for _, test in SemiSupervisedKFold(3).split(X, Y):
        shown = np.where(np.isin(np.arange(len(Y)), test), -1, Y)
        expected = Classifier(**params).fit(X, shown, weights).label_distributions_[test]
        assert_allclose(found[test], expected)


def test_it_costs_one_labelling_a_fold(model, monkeypatch):
    calls, transduce = [], seam.transduce
    monkeypatch.setattr(seam, "transduce", lambda *a, **k: calls.append(1) or transduce(*a, **k))
    estimate_score(model)
    assert len(calls) == 5


@pytest.mark.filterwarnings("ignore:.*no better than chance")
def test_random_labels_cannot_be_predicted_even_if_each_has_a_copy():
    y = np.where(Y < 0, -1, np.random.default_rng(0).integers(2, size=len(Y)))
    model = MBO().fit(np.r_[X, X[:80]], np.r_[y, y[:80]])
    assert np.mean(held_out_proba(model).argmax(axis=1) == np.tile(y[:80], 2)) < 0.65


def test_a_network_keeps_its_edges():
    features, y, _, edges = network(inside=0.8, apart=0, n_nodes=300)
    held_out = held_out_proba(MBO().fit(features, y, adjacency=edges))
    assert np.mean(held_out.argmax(axis=1) == y[y >= 0]) > 0.8


@pytest.mark.parametrize("wrap", [FrozenEstimator, make_pipeline])
def test_a_wrapped_model_gives_the_same(model, wrap):
    assert_array_equal(held_out_proba(wrap(model)), held_out_proba(model))


@pytest.mark.parametrize(
    "step",
    [
        LabeledOnly(SelectKBest(k=2)),
        SelectKBest(k=2),
        LinearDiscriminantAnalysis(),
        SelectFromModel(LogisticRegression()),
        make_union(StandardScaler(), LabeledOnly(SelectKBest(k=2))),
        make_column_transformer((LabeledOnly(SelectKBest(k=2)), [0, 1, 2])),
    ],
)
def test_a_step_that_has_seen_the_labels_is_refused(step):
    pipeline = make_pipeline(StandardScaler(), step, MBO()).fit(X, Y)
    for tool in estimate_score, held_out_proba, pseudo_labels:
        with pytest.raises(ValueError, match=r"has learned from all labels.*compare"):
            tool(pipeline)
    with pytest.warns(UserWarning, match="also from wrong ones"):
        rank_labels(pipeline)


def test_a_step_that_has_not_seen_them_is_not():
    held_out_proba(
        make_pipeline(IterativeImputer(BayesianRidge()), LabeledOnly(StandardScaler()), MBO()).fit(
            X, Y
        )
    )
    frozen = FrozenEstimator(SelectKBest(k=2).fit(X[300:], TRUTH[300:]))
    with pytest.warns(UserWarning, match="If they were among this model's"):
        held_out_proba(make_pipeline(frozen, MBO()).fit(X, Y))
    with pytest.warns(UserWarning, match="If they were among this model's"):
        compare([make_pipeline(frozen, MBO())], X, Y, cv=2)


@pytest.mark.filterwarnings("ignore:.*another class mix")
def test_intervals_allow_for_another_class_mix():
    n_held = 0
    for seed in range(10):
        X, y, truth = skewed(900, share=0.5, n_labels=50, seed=seed)
        kept = (y >= 0) | (truth == 1) | (np.arange(len(y)) % 30 == 0)
        model = MBO().fit(X[kept], y[kept])
        estimate = estimate_score(model, lambda fitted, rows, y: np.mean(fitted.predict(rows) == y))
        n_held += estimate.low < np.mean((model.transduction_ == truth[kept])[50:]) < estimate.high
    assert n_held >= 9


def test_an_only_label_gets_the_masses_and_a_wide_interval():
    y = np.where(np.cumsum(Y == 1) * (Y == 1) > 1, -1, Y)
    model = MBO().fit(X, y)
    with pytest.warns(UserWarning, match=r"\[1\] have one label"):
        assert_array_equal(held_out_proba(model)[y[y >= 0] == 1], [model.class_masses_])
    with pytest.warns(UserWarning, match=r"\[1\] have one label"):
        recall = estimate_score(model, "recall")
    assert (recall.low, recall.high) == (0, 1)
    with pytest.raises(ValueError, match="Nothing can be validated"):
        estimate_score(MBO().fit(X, hide(TRUTH, 1)))


@pytest.mark.parametrize(
    ("scoring", "metric"),
    [
        ("accuracy", lambda y, p, found: np.mean(y == found)),
        ("neg_log_loss", lambda y, p, found: -log_loss(y, p)),
        ("roc_auc", lambda y, p, found: roc_auc_score(y, p[:, 1])),
        (make_scorer(lambda y, found: f1_score(y, found)), lambda y, p, found: f1_score(y, found)),
    ],
)
def test_any_scorer_scores_the_held_out_rows_and_brackets_the_truth(model, scoring, metric):
    estimate = estimate_score(model, scoring)
    decisions = HeldOut.predict(model, 5).winners
    assert estimate.score == pytest.approx(metric(Y[:80], held_out_proba(model), decisions))
    assert estimate.low < get_scorer(scoring)(model, X[80:], TRUTH[80:]) < estimate.high


def test_the_interval_of_a_known_sample_is_a_little_wider_than_a_proportions(model):
    of_any_labels, model = estimate_score(model), MBO(class_prior="labeled").fit(X, Y)
    estimate = estimate_score(model)
    assert estimate.high - estimate.low < of_any_labels.high - of_any_labels.low
    low, high = binomtest(round(80 * estimate.score), 80).proportion_ci(method="wilson")
    assert high - low < estimate.high - estimate.low < 1.5 * (high - low)
    assert estimate == estimate_score(model) != estimate_score(model, "f1", random_state=1)


def test_few_right_answers_do_not_prove_a_model_perfect():
    X, y, _ = blobs(per_class=5)
    estimate = estimate_score(MBO().fit(X, np.array(["a", "b", "c", None])[y]))
    assert estimate.score == estimate.high == 1
    assert 0.6 < estimate.low < 0.9


def test_labels_picked_from_each_class_are_weighted_by_a_known_prior():
    X, _, truth = skewed(share=0.05, noise=0.5)
    y = hide(truth, 40)
    model = MBO(class_prior=[0.95, 0.05]).fit(X, y)
    estimate, right = estimate_score(model), np.mean((model.transduction_ == truth)[y < 0])
    assert np.mean(held_out_proba(model).argmax(axis=1) == y[y >= 0]) < right - 0.1
    assert estimate.score == pytest.approx(right, abs=0.04)


def test_proposed_rows_are_corrected_for_with_a_warning():
    X, _, truth = digits(1200)
    y = hide(truth, 2)  # so that every class can be tested
    model = MBO(class_prior="graph").fit(X, y)
    for _ in range(4):
        rows = suggest_rows(model, 12)
        y[rows] = truth[rows]
        model.update_labels(y)
    right = np.mean((model.transduction_ == truth)[y < 0])
    plain = np.mean(held_out_proba(model).argmax(axis=1) == y[y >= 0])
    with pytest.warns(UserWarning, match="labelled rows are harder"):
        estimate = estimate_score(model)
    assert abs(estimate.score - right) < (right - plain) / 2
    assert estimate.low < right < estimate.high


def test_a_class_without_labels_is_left_out_with_a_warning():
    X, y, _ = blobs(per_class=8)
    model = MBO(other_class=2, class_prior={2: 1 / 3}).fit(X, np.where(y == 2, -1, y))
    with pytest.warns(UserWarning, match="other_class has no label"):
        assert estimate_score(model, "roc_auc").score == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scoring": ["f1", "recall"]}, "one scorer"),
        ({"n_splits": 1}, "n_splits"),
        ({"scoring": make_scorer(zero_one_loss, normalize=False)}, "adds up"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_score(model, **arguments)


@pytest.mark.filterwarnings("ignore:.*(another class mix|far nearer)")
def test_a_step_that_reads_y_without_saying_so_is_found_out():
    class Memorizer(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            self.model_ = KernelRidge(1e-3, kernel="rbf", gamma=2).fit(X[y >= 0], 2 * y[y >= 0] - 1)
            return self

        def transform(self, X):
            return np.c_[2 * self.model_.predict(X), X]

    with pytest.raises(ValueError, match="seems to have learned from all labels"):
        estimate_score(make_pipeline(Memorizer(), MBO()).fit(X, Y))


def test_a_search_is_not_tested_on_the_folds_that_chose_its_model():
    search = TransductiveGridSearchCV(MBO(), {"feature_weight": [0, 1]}, scoring="neg_log_loss")
    found, on_its_folds = map(held_out_proba, (search.fit(X, Y), search.best_estimator_))
    assert log_loss(Y[:80], on_its_folds) == pytest.approx(-search.best_score_)
    assert 0 < np.abs(found - on_its_folds).mean() < 0.1
