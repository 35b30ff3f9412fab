import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, RepeatedStratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading, SelfTrainingClassifier
from sklearn.svm import LinearSVC

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import LabeledOnly, SemiSupervisedKFold, compare
from tests.data import blobs, network, skewed

X, Y, TRUTH = skewed(400, share=0.25, n_labels=80, noise=0.3)


def test_scores_are_those_of_fits_by_hand_on_the_same_folds():
    spreading = LabelSpreading(gamma=1)
    found = np.empty((3, 80, 2))
    for _, test in SemiSupervisedKFold().split(X, Y):
        y = np.where(np.isin(np.arange(len(Y)), test), -1, Y)
        found[0, test] = MBO().fit(X, y).label_distributions_[test]
        found[1, test] = spreading.fit(X, y).label_distributions_[test]
        found[2, test] = LogisticRegression().fit(X[y >= 0], y[y >= 0]).predict_proba(X[test])
    expected = np.array([-log_loss(Y[:80], probabilities) for probabilities in found])
    table = compare([MBO(), spreading, LogisticRegression()], X, Y, scoring="neg_log_loss")
    assert table["name"] == [type(MBO()).__name__, "LabelSpreading", "LogisticRegression"]
    assert_allclose(table["score"], expected)
    assert_allclose(table["difference"], expected - expected[0])
    assert pd.DataFrame(table).shape == (3, 7)
    assert f"{expected[2]:.3f}" in repr(table).splitlines()[3]


def test_differences_are_paired():
    X, y, _ = skewed(400, share=0.5, n_labels=200)
    table = compare([LogisticRegression(), LogisticRegression(C=2), DummyClassifier()], X, y)
    low, high = table["difference_low"], table["difference_high"]
    assert low[0] == high[0] == 0
    assert low[1] < 0 < high[1] < low[1] + (table["high"][1] - table["low"][1]) / 2
    assert high[2] < 0


@pytest.mark.parametrize(
    ("names", "dtype", "marker"),
    [
        (["no", "yes", None], "category", "auto"),
        (["no", "yes", "?"], object, "?"),
        ([3, 8, None], object, "auto"),
        ([-1, 1, np.nan], float, None),
        ([False, True, None], "boolean", "auto"),
    ],
)
def test_pipelines_and_searches_take_any_labels(names, dtype, marker):
    y, frame = pd.Series([names[code] for code in Y], dtype=dtype), pd.DataFrame(X).add_prefix("x")
    rivals = {
        "ours": make_pipeline(
            StandardScaler(), MBO(unlabeled=marker, class_prior={names[1]: 0.25})
        ),
        "self-training": make_pipeline(
            StandardScaler(), SelfTrainingClassifier(LogisticRegression())
        ),
        "tuned": GridSearchCV(LinearSVC(), {"C": [0.1, 1]}, cv=2),
        "wrapped": LabeledOnly(LogisticRegression(), unlabeled=marker),
    }
    assert compare(rivals, frame, y, cv=2)["score"].min() > 0.8


def test_a_supervised_step_never_sees_the_tested_labels():
    noise = np.random.default_rng(0).standard_normal((120, 2000))
    y = np.where(np.arange(120) < 60, np.arange(120) % 2, -1)
    pipeline = make_pipeline(LabeledOnly(SelectKBest(k=10)), MBO())
    assert compare([pipeline], noise, y)["low"][0] < 0.5


def test_decision_values_serve_a_ranking_scorer():
    assert compare([LinearSVC()], X, Y, scoring="roc_auc")["score"][0] > 0.95


def test_groups_stay_apart_and_repeats_add_no_certainty():
    groups = np.arange(200) // 5
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((40, 3))[groups] + 0.01 * rng.standard_normal((200, 3))
    y, nearest = rng.integers(2, size=40)[groups], [KNeighborsClassifier(1)]
    assert compare(nearest, rows, y, groups=np.arange(200))["score"][0] == 1
    grouped = compare(nearest, rows, y, groups=groups)
    assert grouped["score"][0] < 0.7
    assert grouped["high"][0] - grouped["low"][0] > 0.25

    repeated = compare(nearest, X, Y, cv=RepeatedStratifiedKFold(n_repeats=6, random_state=0))
    assert repeated["high"][0] - repeated["low"][0] > 0.1


def test_a_class_with_one_label_leaves_real_scores():
    X, y, _ = blobs(spread=2, per_class=6)
    y[np.flatnonzero(y == 2)[1:]] = -1
    with pytest.warns(UserWarning, match="one label"):
        table = compare([MBO(), DummyClassifier()], X, y, scoring="neg_log_loss")
    assert table["score"][1] == pytest.approx(np.log(4.8 / 10.6), abs=0.15)
    assert table["difference"][1] < 0


@pytest.mark.filterwarnings("ignore:.*no better than chance")
def test_fit_parameters_go_to_their_estimator():
    features, y, _, edges = network(inside=0.8, apart=0, n_nodes=300)
    rivals = {"edges": MBO(), "none": MBO()}
    table = compare(rivals, features, y, params={"edges": {"adjacency": edges}})
    assert table["difference_high"][1] < 0


@pytest.mark.parametrize(
    ("estimators", "arguments", "message"),
    [
        (MBO(), {}, "must be a list"),
        ([FrozenEstimator(LogisticRegression().fit(X, TRUTH))], {}, "is frozen"),
        ([MBO()], {"params": {"sample_weight": Y}}, "params names"),
        ([MBO()], {"cv": "five"}, "cv must be"),
    ],
)
def test_bad_arguments_are_refused(estimators, arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(estimators, X, Y, **arguments)


@pytest.mark.parametrize("names", [(-1, 1, 0), (-1, 5, 99)])
def test_minus_one_stays_a_class_under_another_marker(names):
    rivals = [make_pipeline(LabeledOnly(SelectKBest(k=3)), MBO()), LogisticRegression()]
    found = compare(rivals, X, np.array(names)[Y], unlabeled=names[2], cv=2)
    assert_allclose(found["score"], compare(rivals, X, Y, cv=2)["score"])


def test_the_weights_of_the_fits_weigh_the_scores():
    rivals, weights = {"a": DummyClassifier(), "b": DummyClassifier()}, 1 + 9 * (TRUTH == 1)
    weights[np.flatnonzero(Y == 0)[:3]] = 0
    table = compare(rivals, X, Y, params={"a": {"sample_weight": weights}}, cv=2)
    expected = np.average(Y[Y >= 0] == 1, weights=weights[Y >= 0])
    assert table["score"][0] == pytest.approx(expected, abs=0.03)
    with pytest.warns(UserWarning, match="different sample weights"):
        compare(
            rivals,
            X,
            Y,
            params={"a": {"sample_weight": weights}, "b": {"sample_weight": 1 + TRUTH}},
        )


def test_one_class_will_do_beside_other_class():
    X, y, _ = blobs(per_class=10)
    model = MBO(other_class=9, class_prior={9: 2 / 3})
    assert compare([model], X, np.where(y == 0, 0, -1), cv=2)["score"][0] == 1


def test_dask_rows_of_unknown_length_are_counted():
    da = pytest.importorskip("dask.array")
    rows = da.from_array(X, (100, -1))
    rows = rows[rows[:, 0] < 99]
    assert compare([MBO()], rows, Y, cv=2)["score"][0] > 0.8
