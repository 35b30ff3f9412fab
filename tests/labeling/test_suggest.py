import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.labeling import suggest_rows
from tests.data import accuracy, blobs, digits, hide, table


def test_the_loop_beats_random_labels_and_keeps_the_masses(Classifier):
    X, y, truth = digits(1000, per_class=1)
    model = Classifier(class_prior="graph").fit(X, y)
    graph = model.graph_
    for _ in range(4):
        rows = suggest_rows(model, 10)
        assert len(set(rows)) == 10
        assert (y[rows] == -1).all()
        y[rows] = truth[rows]
        model.update_labels(y)
    assert model.graph_ is graph
    assert np.abs(model.class_masses_ - 0.1).max() < 0.02
    chosen = accuracy(model, truth)
    at_random = [accuracy(model.update_labels(hide(truth, 5, seed)), truth) for seed in range(3)]
    assert chosen > np.mean(at_random) + 0.01


def test_unreached_parts_come_first_and_the_largest_before_all():
    X, y, truth = blobs(sizes=(40, 40, 30, 60), spread=0.3)
    with pytest.warns(UserWarning, match="no path"):
        model = MBO().fit(X, np.where(truth < 2, y, -1))
    assert truth[suggest_rows(model, 5)[:2]].tolist() == [3, 2]


def test_a_batch_is_spread_over_the_graph():
    X, y, truth = blobs(sizes=(100,) * 6, spread=1.2, per_class=1)
    model = MBO().fit(X, np.where(truth < 2, y, -1))
    assert set(truth[suggest_rows(model, 4)]) == {2, 3, 4, 5}


def test_no_row_is_proposed_twice_or_as_a_copy():
    X, y, _ = blobs()
    model = make_pipeline(StandardScaler(), MBO()).fit(np.r_[X, X], np.r_[y, np.full(120, -1)])
    assert sorted(suggest_rows(model, 500)) == np.flatnonzero(y < 0).tolist()
    assert_array_equal(suggest_rows(model, 5), suggest_rows(model, 5))
    assert len(suggest_rows(MBO().fit(X, np.arange(120) % 2))) == 0


@pytest.mark.parametrize("prior", ["auto", "labeled"])
def test_masses_that_follow_the_labels_are_pointed_out(prior):
    X, y, truth = table(share=0.05, n_labels=0)
    y[np.flatnonzero(truth == 0)[:15]] = 0
    y[np.flatnonzero(truth == 1)[:15]] = 1
    with pytest.warns(UserWarning, match="class_prior='graph'"):
        suggest_rows(MBO(class_prior=prior).fit(X, y))


def test_skipped_rows_and_their_copies_are_not_proposed_again():
    X, y, _ = blobs(spread=2)
    model = MBO(class_prior="graph").fit(np.r_[X, X], np.r_[y, y])
    skipped = suggest_rows(model, 10)
    for exclude in skipped + 120, set(skipped.tolist()), np.isin(np.arange(240), skipped):
        assert set(suggest_rows(model, 500, exclude=exclude)) == set(np.flatnonzero(y < 0)) - set(
            skipped
        )
    with pytest.raises(ValueError, match="exclude must hold positions from 0 to 239"):
        suggest_rows(model, exclude=[240])


def test_a_pending_row_covers_its_part_and_a_skipped_one_does_not():
    X, y, truth = blobs(sizes=(40, 40, 30, 60), spread=0.3)
    with pytest.warns(UserWarning, match="no path"):
        model = MBO(class_prior="graph").fit(X, np.where(truth < 2, y, -1))
    first = suggest_rows(model, 1)
    assert truth[suggest_rows(model, 1, exclude=first)] == truth[first] == 3
    assert truth[suggest_rows(model, 1, pending=first)] == 2
