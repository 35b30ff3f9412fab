import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import _coarse, knn_graph
from skmbo.labeling import explain
from tests.data import assert_unchanged, blobs, digits, outside_scores, table

X, Y, TRUTH = digits()
SCORES = outside_scores(TRUTH)


def assert_adds_up(model, row):
    """Require the parts to give the probabilities, with nothing but the floor in the last."""
    why, rule = explain(model, row), model._labeled_graph.rule.calibration
    assert_allclose(sum(why.evidence.values()), why.logits, atol=1e-12)
    assert_allclose(softmax(why.logits), model.label_distributions_[row], atol=1e-9)
    bare = softmax(why.logits - why.evidence["caution"])
    floored = (1 - rule.floor) * bare + rule.floor * rule.shares
    assert_allclose(floored, model.label_distributions_[row], atol=2e-3)
    assert list(why.evidence) == [*model.learner_weights_, "class shares", "caution"]
    assert why.label == model.transduction_[row]


@pytest.mark.parametrize("n_centres", [6000, 150])
@pytest.mark.parametrize(
    ("params", "rows", "y", "scores"),
    [
        ({}, X, Y, None),
        ({}, X, None, SCORES),
        ({"estimator": RidgeClassifier(), "pin_labels": False}, X, Y, SCORES),
        ({"affinity": "precomputed"}, knn_graph(X), Y, None),
    ],
)
def test_the_parts_add_up(params, rows, y, scores, n_centres, monkeypatch):
    monkeypatch.setattr(_coarse, "N_CENTRES", n_centres)
    model = MBO(**params).fit(rows, y, prior_proba=scores)
    before = vars(model).copy()
    assert_adds_up(model, np.where(Y < 0, model.label_distributions_.max(axis=1), 1).argmin())
    assert_unchanged(model, before)


@pytest.mark.parametrize(
    "case", [digits(300, 4), table(300, 5, n_labels=30)], ids=["digits", "table"]
)
def test_hiding_the_first_row_moves_the_probability_most(case):
    X, y, _ = case
    model, labeled = MBO().fit(X, y), np.flatnonzero(y >= 0)
    rows = np.flatnonzero(y < 0)[::45]
    whole, found = model.label_distributions_[rows], [explain(model, row) for row in rows]
    without = {}
    for hidden in labeled:
        model.update_labels(np.where(np.arange(len(y)) == hidden, -1, y))
        without[hidden] = whole - model.label_distributions_[rows]
    wins = []
    for place, why in enumerate(found):
        first, loss = why.labeled_rows[0], {k: p[place, why.label] for k, p in without.items()}
        alike = [abs(loss[k]) for k in labeled if y[k] == y[first] and k != first]
        wins.append(abs(loss[first]) > np.mean(alike))
        assert_allclose(why.influence, [loss[k] for k in why.labeled_rows], atol=1e-9)
        assert_array_equal(why.labels, y[why.labeled_rows])
    assert all(wins)


def test_a_labelled_row_and_its_copy_go_by_that_label():
    row = np.flatnonzero(Y >= 0)[0]
    model = MBO().fit(np.r_[X, X[[row]]], np.r_[Y, -1])
    own, copy = explain(model, row), explain(model, -1, n_rows=3)
    assert min(why.evidence["own label"][Y[row]] for why in (own, copy)) > 0
    assert row not in own.labeled_rows
    assert (copy.row, copy.labeled_rows[0], len(copy.labeled_rows)) == (500, row, 3)


def test_it_prints_as_a_table():
    X, y, _ = blobs(spread=2)
    why = explain(make_pipeline(MBO()).fit(X, np.array(["a", "b", "c", None])[y]), 1)
    lines = str(why).splitlines()
    assert lines[0] == f"Row 1 has the class {why.label!r}."
    assert lines[1].split()[0] == why.label
    columns = np.array([line.split()[-3:] for line in lines[2:-3]], float)
    assert_allclose(columns[:-2].sum(axis=0), columns[-2], atol=0.05)
    assert len({len(line) for line in lines[1:-3]}) == 1
    assert lines[-3].endswith(f"{why.labels[0]!r} of row {why.labeled_rows[0]}.")


def test_what_cannot_be_explained_is_refused():
    model = MBO().fit(X, Y, np.arange(500) > 0)
    for row in 500, 1.0, [1], "a", True:
        with pytest.raises(ValueError, match="row must be one position"):
            explain(model, row)
    with pytest.raises(ValueError, match="took no part"):
        explain(model, 0)
    path = Path(__file__).parents[1] / "saved_models/v7_MassConservingMBOClassifier.pickle"
    for stale in model.set_params(feature_weight=0), pickle.loads(path.read_bytes()):
        with pytest.raises(ValueError, match="Call update_labels first"):
            explain(stale, 1)
    assert_adds_up(model.update_labels(Y), int(np.flatnonzero(Y < 0)[1]))
