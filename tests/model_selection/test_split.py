import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.semi_supervised import LabelSpreading

from skmbo.model_selection import SemiSupervisedKFold
from tests.data import blobs, digits


@given(st.lists(st.integers(2, 12), min_size=2, max_size=5), st.integers(2, 6), st.booleans())
def test_folds_partition_the_labels_evenly(counts, n_splits, shuffle):
    y = np.repeat(np.arange(-1, len(counts)), [9, *counts])
    np.random.default_rng(0).shuffle(y)
    splitter = SemiSupervisedKFold(n_splits, shuffle=shuffle)
    folds = list(splitter.split(y, y))
    assert len(folds) == splitter.get_n_splits(y, y) == min(n_splits, *counts)
    assert sorted(np.concatenate([test for _, test in folds])) == np.flatnonzero(y >= 0).tolist()
    tested = np.array([np.bincount(y[test], minlength=len(counts)) for _, test in folds])
    assert np.ptp(tested, axis=0).max() <= 1
    for train, test in folds:
        assert sorted([*train, *test]) == list(range(len(y)))


def test_the_seed_decides_the_shuffle():
    y = np.arange(40) % 2

    def first_fold(seed):
        return next(SemiSupervisedKFold(shuffle=True, random_state=seed).split(y, y))[1].tolist()

    assert first_fold(1) == first_fold(1) != first_fold(2)


def test_an_only_label_stays_in_training():
    y = ["a", "a", "a", "b", None]
    with pytest.warns(UserWarning, match=r"\['b'\] have one label"):
        folds = list(SemiSupervisedKFold().split(y, y))
    assert [test.tolist() for _, test in folds] == [[0], [1], [2]]


@pytest.mark.parametrize("y", [[0, 1, 2, -1], [-1] * 4])
def test_it_says_when_nothing_can_be_validated(y):
    with pytest.raises(ValueError, match="Nothing can be validated"):
        list(SemiSupervisedKFold().split(y, y))


@pytest.mark.parametrize(
    ("names", "dtype"),
    [
        ([0, 1, -1], int),
        ([0, 1, np.nan], float),
        ([3, 8, None], "Int64"),
        ([False, True, None], "boolean"),
        (["no", "yes", None], object),
        (["no", "yes", "-1"], "string"),
        (["no", "yes", None], "category"),
    ],
)
def test_every_scorer_works_with_every_encoding(Classifier, names, dtype):
    X, codes, _ = blobs(sizes=(40, 40), per_class=3)
    y = pd.Series([names[code] for code in codes], dtype=dtype)
    scorers = ["accuracy", "f1_macro", "roc_auc", "neg_log_loss"]
    scores = cross_validate(
        Classifier(), X, y, cv=SemiSupervisedKFold(), scoring=scorers, error_score="raise"
    )
    assert all((scores[f"test_{name}"] == 1).all() for name in scorers[:3])
    assert (scores["test_neg_log_loss"] > -0.5).all()


def test_it_serves_label_spreading():
    X, y, _ = digits(per_class=5)
    peer = LabelSpreading(kernel="knn", n_neighbors=10)
    assert cross_val_score(peer, X, y, cv=SemiSupervisedKFold()).mean() > 0.8


def test_a_plain_grid_search_scores_labelled_rows_alone(Classifier):
    X, y, _ = digits(per_class=5)
    assert GridSearchCV(Classifier(), {"fidelity": [0.1, 1]}).fit(X, y).best_score_ > 0.85


@pytest.mark.filterwarnings("ignore:.*(in one group|one label each)")
@given(st.integers(0, 2**32 - 1), st.integers(2, 6))
def test_no_group_is_split_and_every_class_stays_in_training(seed, n_splits):
    rng = np.random.default_rng(seed)
    y = rng.choice([-1, 0, 1, 2], 60, p=[0.5, 0.35, 0.1, 0.05])
    groups = rng.integers(12, size=60)
    for train, test in SemiSupervisedKFold(n_splits, shuffle=True).split(y, y, groups):
        assert not set(groups[train]) & set(groups[test])
        assert set(y[train]) | {-1} == set(y)


@pytest.mark.parametrize("groups", [[1, 2, np.nan, 3], ["a", "b", None, "c"], [1, 2]])
def test_groups_with_gaps_are_refused(groups):
    with pytest.raises(ValueError, match="groups"):
        list(SemiSupervisedKFold().split(range(4), [0, 0, 1, 1], groups))
