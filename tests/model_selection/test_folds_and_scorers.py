import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import f1_score, log_loss, roc_auc_score, top_k_accuracy_score
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_score

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.labeling import pseudo_labels, rank_labels, suggest_rows
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV
from tests.data import blobs

X, Y, TRUTH = blobs(sizes=(40, 40, 40, 40), spread=3, per_class=8)
ROWS = np.arange(len(X))
GROUPS = ROWS % 10


def search(grid=(), scoring="neg_log_loss", **params):
    return TransductiveGridSearchCV(MBO(), dict(grid), scoring=scoring, **params)


def test_masks_and_a_predefined_split_are_read_as_row_numbers():
    masks = [(fold != ROWS % 2, fold == ROWS % 2) for fold in range(2)]
    expected = search(cv=[(ROWS[a], ROWS[b]) for a, b in masks]).fit(X, Y).best_score_
    assert expected < -0.2

    class MaskSplitter:
        def split(self, rows, y):
            return [(shown[rows[:, 0]], tested[rows[:, 0]]) for shown, tested in masks]

    for cv in masks, MaskSplitter(), PredefinedSplit(ROWS % 2), PredefinedSplit(ROWS[Y >= 0] % 2):
        assert search(cv=cv).fit(X, Y).best_score_ == expected


@pytest.mark.parametrize(
    ("fold", "message"),
    [
        ((ROWS, ROWS[:80]), "also shows"),
        ((Y >= 0, Y < 0), "No fold"),
        ((ROWS[:80], ROWS[80:] + 1), "positions from 0 to 159"),
    ],
)
def test_folds_that_cannot_be_right_are_refused(fold, message):
    with pytest.raises(ValueError, match=message):
        search(cv=[fold]).fit(X, Y)


@pytest.mark.parametrize("cv", [3, GroupKFold(3), SemiSupervisedKFold(3, shuffle=True)])
def test_a_search_tests_whole_groups(cv):
    tested = []
    search(scoring=lambda _, rows, y: tested.append(rows[:, 0]) or 1, cv=cv).fit(
        X, Y, groups=GROUPS
    )
    assert sorted(np.concatenate(tested)) == ROWS[Y >= 0].tolist()
    assert sum(len(set(GROUPS[rows])) for rows in tested) == len(set(GROUPS[Y >= 0]))


@pytest.mark.parametrize("groups", [GROUPS, GROUPS.astype(str), ROWS % 3])
def test_the_splitter_keeps_groups_apart(groups):
    splitter = SemiSupervisedKFold()
    folds = list(splitter.split(X, Y, groups))
    assert len(folds) == splitter.get_n_splits(X, Y, groups) > 1
    assert sorted(np.concatenate([test for _, test in folds])) == ROWS[Y >= 0].tolist()
    for train, test in folds:
        assert_array_equal(train, ROWS[~np.isin(groups, groups[test])])
        assert set(Y[train]) == set(Y)


def test_groups_reach_the_splitter_with_and_without_routing():
    expected = cross_val_score(MBO(), X, Y, cv=list(SemiSupervisedKFold().split(X, Y, GROUPS)))
    assert_allclose(cross_val_score(MBO(), X, Y, cv=SemiSupervisedKFold(), groups=GROUPS), expected)
    with config_context(enable_metadata_routing=True):
        routed = cross_val_score(MBO(), X, Y, cv=SemiSupervisedKFold(), params={"groups": GROUPS})
    assert_allclose(routed, expected)


def test_a_class_in_one_group_stays_in_training():
    groups = np.where(TRUTH == 3, 99, GROUPS)
    with pytest.warns(UserWarning, match=r"\[3\] have labels in one group"):
        folds = list(SemiSupervisedKFold().split(X, Y, groups))
    assert all(np.isin(ROWS[TRUTH == 3], train).all() for train, _ in folds)


@pytest.mark.parametrize(
    ("scoring", "metric"),
    [
        ("neg_log_loss", lambda y, p: -log_loss(y, p, labels=range(4))),
        ("top_k_accuracy", lambda y, p: top_k_accuracy_score(y, p, labels=range(4))),
        (
            "roc_auc_ovr",
            lambda y, p: roc_auc_score(y, p[:, :3] / p[:, :3].sum(1)[:, None], multi_class="ovr"),
        ),
    ],
)
def test_a_class_with_one_label_leaves_real_scores(scoring, metric):
    y = np.where(np.cumsum(Y == 3) * (Y == 3) > 1, -1, Y)
    with pytest.warns(UserWarning, match="work in TransductiveGridSearchCV"):
        _, test = next(SemiSupervisedKFold(2).split(X, y))
    with pytest.warns(UserWarning, match="one label"):
        found = search(scoring=scoring, cv=2).fit(X, y).cv_results_["split0_test_score"]
    probabilities = MBO().fit(X, np.where(np.isin(ROWS, test), -1, y)).label_distributions_
    assert_allclose(found, metric(y[test], probabilities[test]))


@pytest.mark.filterwarnings("ignore")
def test_no_candidate_wins_by_nan():
    y = np.where((Y == 0) | (ROWS[Y == 1][0] == ROWS), Y, -1)
    with pytest.raises(ValueError, match="Every candidate's score is NaN"):
        search({"tau": [1, 3]}, "roc_auc").fit(X, y)
    assert search({"tau": [1, 3]}).fit(X, y).best_score_ < 0


def test_integers_and_none_as_objects():
    y = pd.Series([None if label < 0 else int(label) for label in Y], dtype=object)
    assert search().fit(X, y).best_score_ == search().fit(X, Y).best_score_
    with pytest.warns(UserWarning, match=r"y.astype\(float\)"):
        list(SemiSupervisedKFold().split(X, y))
    plain = GridSearchCV(MBO(), {}, scoring="f1_macro", cv=SemiSupervisedKFold())
    assert plain.fit(X, y.astype(float)).best_score_ == plain.fit(X, Y).best_score_ > 0.5


def test_score_uses_the_scorer_of_the_search():
    y, scored = np.where(ROWS % 2, TRUTH, -1), ROWS % 2 == 1
    fitted = search().fit(X, Y)
    expected = -log_loss(TRUTH[scored], fitted.predict_proba(X + 1)[scored])
    assert fitted.score(X + 1, y) == pytest.approx(expected)
    fitted = search(scoring=["accuracy", "f1_macro"], refit="f1_macro").fit(X, Y)
    expected = f1_score(TRUTH[scored], fitted.predict(X + 1)[scored], average="macro")
    assert fitted.score(X + 1, y) == pytest.approx(expected)


def test_a_callable_refit_reads_plain_results():
    def longest(results):
        assert results["params"][0] == {"tau": 1}
        return int(np.argmax(results["param_tau"]))

    assert search({"tau": [1, 9, 3]}, refit=longest).fit(X, Y).best_estimator_.tau == 9


@pytest.mark.parametrize("grid", [{"n_neighbors": [0, 10]}, {"metric": ["precomputed", "cosine"]}])
def test_a_graph_that_cannot_be_built_gets_the_error_score(grid):
    with pytest.warns(FitFailedWarning):
        fitted = search(grid, error_score=-9).fit(X, Y)
    assert (fitted.cv_results_["mean_test_score"][0], fitted.best_index_) == (-9, 1)
    with pytest.raises(ValueError, match=r"n_neighbors|square"):
        search(grid, error_score="raise").fit(X, Y)


def test_feature_names_are_those_of_the_frame():
    frame = pd.DataFrame(X).add_prefix("x")
    assert_array_equal(search().fit(frame, Y).feature_names_in_, frame.columns)
    assert not hasattr(search().fit(X, Y), "feature_names_in_")


def test_the_tools_take_a_frozen_model():
    model = MBO(class_prior="uniform").fit(X, Y)
    frozen = FrozenEstimator(model)
    assert_array_equal(suggest_rows(frozen), suggest_rows(model))
    assert_array_equal(rank_labels(frozen).rows, rank_labels(model).rows)
    assert_array_equal(pseudo_labels(frozen, 0.5).rows, pseudo_labels(model, 0.5).rows)
