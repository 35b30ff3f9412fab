"""Labels carry over to a new batch, and naming batches does no harm."""

import pickle
from datetime import date, datetime
from zoneinfo import ZoneInfo

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import SkmboWarning
from skmbo._input.batches import Batches
from skmbo.graph import _coarse, knn_graph
from skmbo.labeling import explain, pseudo_labels
from skmbo.model_selection import (
    SemiSupervisedKFold,
    TransductiveGridSearchCV,
    compare,
    estimate_score,
    held_out_proba,
)
from tests.data import assert_energy_falls, assert_unchanged, batches, digits, hide

X, Y, TRUTH, BATCH = batches()
IS_NEW, NOON = BATCH == 2, datetime(2024, 3, 1, 12, tzinfo=ZoneInfo("Europe/Paris"))
MAY_BE_UNREACHED = pytest.mark.filterwarnings("ignore:.*have no path to a label")


@pytest.fixture(scope="module")
def told():
    return MBO().fit(X, Y, batch=BATCH)


def on_new(found, truth=TRUTH, is_new=IS_NEW):
    return np.mean((found == truth)[is_new])


def test_labels_reach_a_moved_batch(Classifier):
    model = Classifier().fit(X, Y, batch=BATCH)
    assert on_new(MBO().fit(X[~IS_NEW], Y[~IS_NEW]).predict(X)) < 0.8
    assert on_new(model.transduction_) > 0.96
    assert not model.unreached_.any()
    assert_allclose(model.state_.mean(axis=0), model.class_masses_, atol=1e-6)


def test_the_energy_falls():
    X, y, _, batch = batches(spread=2.2)
    assert_energy_falls(MBO(fidelity=0.01).fit(X, y, batch=batch))


def test_labels_reach_a_batch_with_another_gain():
    X, y, truth, batch = batches(gain=0.55)
    assert on_new(MBO().fit_predict(X, y, batch=batch), truth) > 0.96


@MAY_BE_UNREACHED
@pytest.mark.filterwarnings("ignore:The unlabelled rows have another class mix")
def test_labels_that_lie_apart_are_a_batch_untold():
    rows = IS_NEW | (Y >= 0)
    assert on_new(MBO().fit_predict(X[rows], Y[rows]), TRUTH[rows], IS_NEW[rows]) > 0.93


@pytest.mark.parametrize("kind", ["random", "tiny", "each row", "mix", "lacking"])
def test_batches_without_an_effect_do_no_harm(kind):
    X, y, truth = digits(900, per_class=5)
    rng = np.random.default_rng(0)
    batch = {
        "random": rng.integers(4, size=900),
        "tiny": rng.permutation(900) // 3,
        "each row": np.arange(900),
        "mix": rng.random(900) < np.where(truth < 5, 0.15, 0.85),
        "lacking": (truth + rng.integers(2, size=900)) % 3,
    }[kind]
    plain, told = (np.mean(MBO().fit_predict(X, y, batch=each) == truth) for each in (None, batch))
    assert told > plain - 0.02


def test_one_batch_is_none():
    X, y, _ = digits()
    found = (MBO().fit(X, y, batch=each).label_distributions_ for each in (None, ["a"] * len(y)))
    assert_array_equal(*found)


def test_each_batch_has_shares_of_its_own():
    X, y, truth, batch = batches(0, mixes=((270, 30), (30, 270), (150, 150)), spread=3.5)
    plain, told = (MBO().fit(X, y, batch=each).label_distributions_ for each in (None, batch))
    rows = (batch < 2) & (y < 0)
    assert log_loss(truth[rows], told[rows]) < 0.85 * log_loss(truth[rows], plain[rows])


def test_other_class_takes_a_new_class_and_not_its_batch():
    X, y, truth, batch = batches(mixes=((50, 50, 50, 0), (50, 50, 50, 0), (60, 50, 40, 40)))
    found = MBO(other_class=3).fit_predict(X, y, batch=batch)
    assert on_new(found, truth, truth == 3) > 0.7
    assert on_new(found, truth, (batch == 2) & (truth < 3)) > 0.92
    assert on_new(MBO(other_class=3).fit_predict(X, y, batch=batch), truth, batch < 2) > 0.92


def test_other_class_leaves_a_batch_that_has_nothing_new():
    assert on_new(MBO(other_class=3).fit_predict(X, Y, batch=BATCH)) > 0.92


@MAY_BE_UNREACHED
@pytest.mark.parametrize("n_others", [0, 100], ids=["apart", "alike"])
def test_other_class_warns_of_a_batch_that_it_was_not_told(n_others):
    X, y, truth, batch = batches(12, mixes=((60, 60, 60), (120, 120, 120)))
    y[:180] = truth[:180]
    y[np.random.default_rng(0).permutation(180)[:n_others]] = -1
    with pytest.warns(SkmboWarning, match=r"other_class took most.*batch="):
        found = MBO(other_class=9).fit_predict(X, y)
    assert np.mean(found[batch == 1] == 9) > 0.9
    MBO(other_class=9, class_prior={9: (0.5, 0.8)}).fit(X, y)


def test_other_class_takes_many_new_classes_in_silence():
    X, _, truth = digits(900)
    y = np.where(truth < 3, hide(truth, 25), -1)
    assert np.mean(MBO(other_class=99).fit_predict(X, y)[y < 0] == 99) > 0.5


NAMES = {
    "strings": np.array(["a", "b", "c"])[BATCH],
    "a list of tuples": [("site", each) for each in BATCH.tolist()],
    "mixed kinds": [(1, "b", frozenset([2]))[each] for each in BATCH],
    "stray spaces": [f"site {each}" + " " * (row % 2) for row, each in enumerate(BATCH)],
    "floats": BATCH / 2,
    "categories": pd.Series(BATCH, dtype=pd.CategoricalDtype([7, 2, 1, 0])),
    "dates": pd.Series(pd.to_datetime(BATCH, unit="D")),
    "months": pd.Series(pd.to_datetime(40 * BATCH, unit="D")).dt.to_period("M"),
    "a frame": pd.DataFrame({"site": BATCH}),
    "on Dask": da.from_array(BATCH, chunks=100),
}


@pytest.mark.parametrize("kind", NAMES)
def test_any_hashable_values_will_do(told, kind):
    model = MBO().fit(X, Y, batch=NAMES[kind])
    assert_array_equal(model.label_distributions_, told.label_distributions_)
    assert b"pandas" not in pickle.dumps(model)


def test_a_series_is_matched_by_its_index(told):
    frame = pd.DataFrame(X, index=[f"cell {k}" for k in range(len(X))])
    batch = pd.Series(BATCH, frame.index).sample(frac=1, random_state=0)
    assert_allclose(MBO().fit(frame, Y, batch=batch).state_, told.state_)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (BATCH[1:], r"shape \(449,\), and X has 450 rows"),
        ("site", "batch is 'site', and X has 450 rows"),
        (np.c_[BATCH, BATCH], r"list\(zip"),
        (np.where(np.arange(450) == 7, np.nan, BATCH), "missing value at row 7"),
        ([*"a" * 449, None], "missing value at row 449"),
        (pd.Series([pd.NA, *BATCH[1:]], dtype="Int64"), "missing value at row 0"),
        (pd.to_datetime(pd.Series([None, *BATCH[1:]]), unit="D"), "missing value at row 0"),
        ([("a", np.nan)] * 450, "missing value at row 0"),
        (["a", " ", *"a" * 448], "missing value at row 1"),
        ([[1]] * 449 + [[1, 2]], "hashable"),
    ],
)
def test_bad_batches_are_refused(batch, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(X, Y, batch=batch)


def test_a_batch_can_be_added(told):
    model = MBO().fit(X[~IS_NEW], Y[~IS_NEW], batch=BATCH[~IS_NEW])
    before = vars(model).copy()
    with pytest.raises(ValueError, match="the new rows need theirs too"):
        model.add_rows(X[IS_NEW])
    assert_unchanged(model, before)
    model.add_rows(X[IS_NEW], batch=BATCH[IS_NEW])
    assert_allclose(model.label_distributions_, told.label_distributions_, atol=1e-5)


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (np.array([2]), "2"),
        (np.float32([0.1]), 0.1),
        (["north"], "north "),
        (pd.to_datetime(["2024-03-01"]), "2024-03-01"),
        (pl.Series([date(2024, 3, 1)]), date(2024, 3, 1)),
        (pl.Series([NOON]), NOON),
        (pd.Series([NOON]), NOON),
        ([("a", 1)], ("a", np.int64(1))),
    ],
)
def test_a_batch_is_known_again_however_it_is_typed(first, later):
    assert_array_equal(Batches.read(first, 1).followed_by([later, "other"], 2).codes, [0, 0, 1])


def test_the_rows_of_a_plain_fit_become_one_batch():
    model = MBO().fit(X[~IS_NEW], Y[~IS_NEW]).add_rows(X[IS_NEW], batch=["new"] * 150)
    assert on_new(model.transduction_) > 0.96


def test_a_saved_model_keeps_its_batches(told):
    loaded = pickle.loads(pickle.dumps(told))
    assert_array_equal(loaded.predict_proba(X + 0.1), told.predict_proba(X + 0.1))
    assert_allclose(loaded.update_labels(Y).label_distributions_, told.label_distributions_)


def test_new_rows_of_a_fitted_batch_get_its_answers():
    model = MBO().fit(X[::2], Y[::2], batch=BATCH[::2])
    assert on_new(model.predict(X[1::2]), TRUTH[1::2], IS_NEW[1::2]) > 0.95


@pytest.mark.parametrize("other_class", [None, 3])
def test_batches_are_aligned_on_two_levels(monkeypatch, other_class):
    monkeypatch.setattr(_coarse, "N_CENTRES", 400)
    X, y, truth, batch = batches(mixes=((200, 200, 200), (700, 300, 200)))
    model = MBO(other_class=other_class).fit(X, y, batch=batch)
    assert on_new(model.transduction_, truth, batch == 1) > 0.94
    assert on_new(model.predict(X + 0.05), truth, batch == 1) > 0.94


@pytest.mark.parametrize("kind", ["sparse", "dask", "network", "weights", "copies", "unpinned"])
def test_batches_go_with_other_input(kind):
    rows = np.r_[:450, 290:310] if kind == "copies" else np.arange(450)
    data = {"sparse": sp.csr_array(X), "dask": da.from_array(X, chunks=(100, 12))}
    more = {
        "network": {"adjacency": knn_graph(X)},
        "weights": {"sample_weight": np.arange(450) % 7},
    }
    model = MBO(pin_labels=kind != "unpinned")
    model.fit(data.get(kind, X[rows]), Y[rows], batch=BATCH[rows], **more.get(kind, {}))
    assert on_new(model.transduction_[:450]) > 0.94


def test_a_given_graph_gets_shares_for_each_batch():
    X, y, truth, batch = batches(0, mixes=((270, 30), (30, 270), (150, 150)), spread=3.5)
    model = MBO(affinity="precomputed")
    losses = [
        log_loss(truth[y < 0], model.fit(knn_graph(X), y, batch=each).label_distributions_[y < 0])
        for each in (batch, None)
    ]
    assert losses[0] < losses[1]


def test_batches_pass_through_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), MBO())
    step = pipeline.steps[-1][0]
    assert on_new(pipeline.fit_predict(X, Y, **{f"{step}__batch": BATCH})) > 0.95

    grid = {"fidelity": [0.1, 1]}
    pairs = NAMES["a list of tuples"]
    search = TransductiveGridSearchCV(MBO(), grid, cv=2).fit(X, Y, batch=pairs, groups=pairs)
    assert on_new(search.transduction_) > 0.96
    search = GridSearchCV(MBO(), grid, cv=SemiSupervisedKFold(2))
    search.fit(X, Y, batch=BATCH, groups=np.arange(450))
    assert on_new(search.best_estimator_.transduction_) > 0.96
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(StandardScaler(), MBO().set_fit_request(batch=True))
        assert on_new(routed.fit(X, Y, batch=BATCH)[-1].transduction_) > 0.95


@MAY_BE_UNREACHED
@pytest.mark.filterwarnings("ignore:The unlabelled rows have another class mix")
def test_compare_tells_what_the_batches_gain():
    rows = BATCH > 0
    y, batch = np.where(np.arange(450) % 3, -1, TRUTH)[rows], BATCH[rows]
    rivals, params = {"told": MBO(), "plain": MBO()}, {"told": {"batch": batch}}
    scores = compare(rivals, X[rows], y, cv=2, groups=batch, params=params)["score"]
    assert scores[0] > 0.95 > scores[1]


def scrambled():
    """Return batches in each of which the classes lie elsewhere, so that nothing carries over."""
    rng, truth, batch = np.random.default_rng(0), np.arange(600) % 3, np.arange(600) // 150
    X = rng.normal(3 * rng.normal(size=(4, 3, 12))[batch, truth])
    return X, np.where((batch < 3) & (np.arange(600) % 4 == 0), truth, -1), truth, batch


@MAY_BE_UNREACHED
def test_the_score_is_that_across_batches():
    X, y, truth, batch = scrambled()
    rows = (y >= 0) | (batch == 3)
    model = MBO().fit(X[rows], y[rows], batch=batch[rows])
    estimate, true = estimate_score(model), on_new(model.transduction_, truth[rows], y[rows] < 0)
    assert estimate.low < true < estimate.high
    within = held_out_proba(model, groups=np.arange(rows.sum())).argmax(axis=1)
    assert estimate.score < 0.75 < 0.95 < np.mean(within == y[y >= 0])
    assert len(pseudo_labels(model, 0.05).rows) == 0


def test_a_class_that_one_batch_has_alone_is_tested_too():
    X, y, _, batch = batches(mixes=((30, 30, 30), (30, 30, 0), (150, 100, 50)))
    held_out = held_out_proba(MBO().fit(X, y, batch=batch))
    assert np.mean(held_out.argmax(axis=1) == y[y >= 0]) > 0.9


@pytest.mark.parametrize("own", [[], [300]], ids=["no label", "one label"])
def test_one_labelled_batch_cannot_vouch_for_another(own):
    rows, y = (BATCH == 2) | ((BATCH == 0) & (Y >= 0)), Y.copy()
    y[own] = TRUTH[own]
    model = MBO().fit(X[rows], y[rows], batch=BATCH[rows])
    with pytest.warns(SkmboWarning, match="from about one batch"):
        estimate = estimate_score(model)
    assert estimate.low < 0.8 < on_new(model.transduction_, TRUTH[rows], IS_NEW[rows])


def test_an_explanation_names_the_aligned_learners_and_the_batch(told):
    evidence = explain(told, 400).evidence
    assert {"aligned_discriminant", "batch shares"} < evidence.keys()
    assert told.classes_[sum(evidence.values()).argmax()] == TRUTH[400]
