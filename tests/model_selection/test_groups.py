"""Labelled copies must not vouch for each other, in any tool."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsClassifier

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._input.labels import parse_labels
from skmbo.graph import knn_graph
from skmbo.labeling import pseudo_labels, rank_labels
from skmbo.model_selection import (
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    compare,
    estimate_score,
    held_out_proba,
)
from skmbo.model_selection._groups import find_groups
from tests.data import blobs, hide, network, skewed

pytestmark = pytest.mark.filterwarnings("ignore:.*(no better than chance|easier than the others)")
X, Y, TRUTH = blobs((150, 150, 150), spread=5, per_class=12, n_features=30)
LABELED = np.flatnonzero(Y >= 0)


def with_copies(noise, n_copies=4, rows=LABELED, y=Y):
    """Return X, y and each row's original."""
    originals = np.r_[: len(X), rows.repeat(n_copies)]
    jitter = noise * np.random.default_rng(0).standard_normal((len(originals), X.shape[1]))
    jitter[: len(X)] = 0
    return X[originals] + jitter, y[originals], originals


def groups_of(rows, y):
    return find_groups(rows, parse_labels(y))


@pytest.mark.parametrize(("noise", "n_copies"), [(0, 1), (0.1, 4), (2.5, 4), (0.1, 40)])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, pd.DataFrame])
def test_each_row_is_grouped_with_its_copies_alone(noise, n_copies, container):
    rows, y, originals = with_copies(noise, n_copies)
    assert_array_equal(groups_of(container(rows), y), originals)


def test_one_repeated_row_is_found():
    rows, y, originals = with_copies(0, 1, LABELED[:1])
    assert_array_equal(groups_of(rows, y), originals)


def test_copies_are_found_among_words_gaps_and_identifiers():
    rows, y, originals = with_copies(0.01)
    frame = pd.DataFrame(rows).assign(
        id=1e6 * np.random.default_rng(0).random(len(y)),
        city=np.array(["Oslo", "Rome", None])[originals % 3],
        age=pd.array(np.where(originals % 7, originals, None), "Int64"),
    )
    assert_array_equal(groups_of(frame, y), originals)
    words = np.random.default_rng(0).integers(300, size=(len(X), 12))
    texts = [
        f"{' '.join(f'w{word}' for word in words[row])} v{k % 5}" for k, row in enumerate(originals)
    ]
    assert_array_equal(groups_of(texts, y), originals)


def test_overlapping_windows_are_grouped_by_their_recording():
    signals = np.random.default_rng(0).standard_normal((60, 200, 20))
    windows = np.lib.stride_tricks.sliding_window_view(signals, 50, axis=1)[:, ::5].mean(axis=-1)
    recording = np.arange(60).repeat(windows.shape[1])
    y = np.where(recording < 12, recording % 2, -1)
    found = groups_of(windows.reshape(-1, 20), y)[y >= 0]
    assert_array_equal(recording[found], recording[y >= 0])
    assert len(set(found)) < 18  # a chain breaks where unlabelled windows come as near


@pytest.mark.parametrize("seed", range(5))
def test_labels_that_were_sampled_or_picked_form_no_groups(seed):
    rows, y, truth = skewed(share=0.05, noise=0.1, seed=seed)
    for labels in y, hide(truth, 30, seed):
        assert_array_equal(groups_of(rows, labels), np.arange(len(y)))


def test_copies_that_help_the_unlabelled_rows_as_much_are_fair():
    rows, truth, _ = with_copies(0.1, rows=np.arange(len(X)), y=TRUTH)
    y = np.where(np.random.default_rng(0).random(len(rows)) < 0.2, truth, -1)
    assert_array_equal(groups_of(rows, y), np.arange(len(y)))


@pytest.mark.parametrize("noise", [0, 0.5])
def test_no_tool_is_flattered(noise):
    rows, y, originals = with_copies(noise)
    model = MBO().fit(rows, y)
    right = np.mean((model.transduction_ == TRUTH[originals])[y < 0])
    estimate = estimate_score(model)
    assert estimate.low < right < estimate.high < estimate_score(model, groups=range(len(y))).score
    assert estimate.high - estimate.low > 0.25  # as from 36 labels
    assert len(pseudo_labels(model, 0.1).rows) < 30

    nearest, shuffled = [KNeighborsClassifier(1)], KFold(3, shuffle=True, random_state=0)
    scores = [
        TransductiveGridSearchCV(MBO(), {"tau": [3]}).fit(rows, y).best_score_,
        *(compare(nearest, rows, y, cv=cv)["score"][0] for cv in (5, shuffled, KFold(3))),
    ]
    assert max(scores) < right + 0.15
    for train, test in SemiSupervisedKFold().split(rows, y):
        assert set(originals[train]).isdisjoint(originals[test])
        assert set(np.flatnonzero(y < 0)) < set(train)


@pytest.mark.parametrize("given", ["metric", "affinity"])
def test_copies_are_found_on_a_given_graph(given):
    rows, y, _ = with_copies(0.5)
    matrix = cdist(rows, rows) if given == "metric" else knn_graph(rows)
    assert estimate_score(MBO(**{given: "precomputed"}).fit(matrix, y)).score < 0.8


def test_groups_hide_what_no_distance_shows():
    rows, y, originals = with_copies(0.5)
    model = MBO().fit(rows, y)
    assert_array_equal(held_out_proba(model, groups=originals.astype(float)), held_out_proba(model))
    by_class = np.where(y < 0, 9, y)
    with pytest.raises(ValueError, match="Nothing can be validated"):
        estimate_score(model, groups=by_class)
    assert "labels in two groups" in pseudo_labels(model, groups=by_class).reason
    assert np.isnan(rank_labels(model, groups=by_class).chance_wrong).all()


def test_copies_of_a_wrong_label_do_not_vouch_for_it():
    rows, y, _ = blobs(spread=1.2, per_class=10)
    wrong = np.flatnonzero(y == 0)[0]
    y[wrong] = 1
    originals = np.r_[: len(y), np.flatnonzero(y >= 0).repeat(4)]
    rows = rows[originals] + 0.05 * np.random.default_rng(0).standard_normal((len(originals), 12))
    ranking = rank_labels(MBO().fit(rows, y[originals]))
    assert (originals[ranking.rows[:5]] == wrong).all()
    assert (ranking.chance_wrong[:5] > 0.5).all()


def test_one_label_a_class_cannot_be_validated_by_its_copies():
    y = hide(TRUTH, 1)
    rows, y, _ = with_copies(0.1, rows=np.flatnonzero(y >= 0), y=y)
    with pytest.raises(ValueError, match=r"Nothing can be validated.*near copies"):
        estimate_score(MBO().fit(rows, y))
    with pytest.warns(UserWarning, match="too high for the others"):
        assert len(list(SemiSupervisedKFold().split(rows, y))) == 5


@pytest.mark.parametrize(("noise", "n_copies"), [(0, 2), (1, 4), (0.1, 20)])
def test_copies_are_found_where_all_rows_are_labelled(noise, n_copies):
    rows, y, originals = with_copies(noise, n_copies)
    found = groups_of(rows[y >= 0], y[y >= 0])
    assert_array_equal(LABELED[found], originals[y >= 0])
    assert_array_equal(groups_of(X, TRUTH), np.arange(len(X)))


def test_copies_of_another_length_are_found():
    rows, y, originals = with_copies(0.1)
    rows[len(X) :] *= np.random.default_rng(0).uniform(0.3, 3, (len(y) - len(X), 1))
    assert_array_equal(groups_of(rows, y), originals)


def test_repeated_nodes_of_a_network_are_found():
    features, y, _, edges = network(n_nodes=450, per_class=10)
    nodes = np.r_[: len(y), np.flatnonzero(y >= 0).repeat(3)]
    twins = edges[nodes][:, nodes]
    assert estimate_score(MBO().fit(features[nodes], y[nodes], adjacency=twins)).score < 0.85
    assert estimate_score(MBO(affinity="precomputed").fit(twins, y[nodes])).score < 0.85


def test_oversampled_labels_draw_a_warning():
    rng = np.random.default_rng(0)
    members = np.array([np.flatnonzero(np.equal(Y, k)) for k in range(3)])
    codes = np.arange(450) % 3
    starts, ends = X[members[codes, rng.integers(12, size=(2, 450))]]
    rows = np.r_[X, starts + rng.random((450, 1)) * (ends - starts)]
    with pytest.warns(UserWarning, match="too high for the others"):
        compare([KNeighborsClassifier(1)], rows, np.r_[Y, codes])


def test_near_copies_do_not_hand_the_known_classes_to_other_class():
    rows, y, _ = with_copies(0.1)
    with pytest.warns(UserWarning, match="cannot be estimated.*near copies"):
        assert np.mean(MBO(other_class=9).fit_predict(rows, y) == 9) < 0.05
