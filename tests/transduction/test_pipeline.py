from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._constants import FITTED
from skmbo._estimator.seam import read_labeled_graph, relabel
from skmbo._input.prior import Prior
from skmbo._transduction import seeded_graph
from skmbo._transduction.forecast import make_forecast
from skmbo._transduction.masses import Masses
from skmbo._model.pipeline import Method
from skmbo._transduction.potential import label_potential
from tests.data import blobs

X, Y, TRUTH = blobs(spread=1.5)


def label_by(method, **params):
    model = MBO(**params).fit(X, Y)
    fitted = read_labeled_graph(model)
    return relabel(model, fitted.graph, fitted.labels, Prior(None, trusts_counts=True), method)


def test_the_default_method_is_that_of_the_classifiers():
    assert_array_equal(
        label_by(Method()).probabilities, read_labeled_graph(MBO().fit(X, Y)).probabilities
    )


def test_another_potential_is_followed():
    def roll(*arguments):
        potential = label_potential(*arguments)
        return replace(potential, scores=np.roll(potential.scores, 1, axis=1))

    rolled = Method(potential=roll)
    found = label_by(rolled, feature_weight=0).state.argmax(axis=1)
    assert np.mean((found == (TRUTH + 1) % 3)[Y < 0]) > 0.9


def test_other_masses_are_held():
    shares = np.array([0.5, 0.3, 0.2])
    outcome = label_by(Method(masses=lambda *_: Masses(shares, follow_counts=False)))
    assert_allclose(outcome.state.mean(axis=0), shares)


def test_another_start_is_taken_and_other_probabilities_are_returned():
    start = np.eye(3)[np.where(Y < 0, np.arange(120) % 3, Y)]
    method = Method(
        masses=lambda *_: Masses(start.mean(axis=0), follow_counts=False),
        start=lambda *_: start,
        forecast=lambda *parts: replace(make_forecast(*parts), probabilities=2 * parts[4]),
    )
    assert_allclose(label_by(method, tau=1e-3, fidelity=0).probabilities, 2 * start)


def test_other_constants_set_the_schedule():
    constants = replace(FITTED, min_decay=0.01, max_decay=0.01, last_epsilon=2)
    assert sorted(set(label_by(Method(constants=constants)).taus)) == [2, 15]


def test_work_that_runs_side_by_side_gives_the_same_result(monkeypatch):
    monkeypatch.setattr(seeded_graph, "_SIDE_BY_SIDE", range(10**9))
    X, y, _ = blobs(sizes=(90, 40, 20), spread=2)
    alone, together = (MBO(n_jobs=n_jobs).fit(X, y).label_distributions_ for n_jobs in (1, 2))
    assert_array_equal(alone, together)


@pytest.mark.filterwarnings("ignore:.*no path")
def test_blocks_of_rows_give_the_result_of_the_whole(Classifier, monkeypatch):
    X, y, _ = blobs(sizes=(90, 40, 20), spread=2)
    X[7] = 0  # a blank row, whose list is all padding
    fit = partial(Classifier(metric="cosine", n_jobs=5).fit, X, y)
    whole = vars(fit()).copy()
    cut_into_small_blocks(monkeypatch)
    model = fit()
    assert_array_equal(model.graph_.toarray(), whole["graph_"].toarray())
    assert_allclose(model.energy_, whole["energy_"], rtol=1e-8)
    assert_allclose(model.label_distributions_, whole["label_distributions_"], atol=1e-6)


def test_the_threads_that_share_the_blocks_change_no_digit(Classifier, monkeypatch):
    cut_into_small_blocks(monkeypatch)
    alone, together = (Classifier(n_jobs=n_jobs).fit(X, Y) for n_jobs in (1, 3))
    assert_array_equal(alone.energy_, together.energy_)
    assert_array_equal(alone.label_distributions_, together.label_distributions_)


def cut_into_small_blocks(monkeypatch):
    monkeypatch.setattr("skmbo._runtime.threads._ENTRIES_PER_BLOCK", 100)
    monkeypatch.setattr("skmbo.dynamics._separation.projection._LEAST_ROWS_PER_PART", 30)
