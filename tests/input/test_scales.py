"""Columns in their own units are scaled, and those that share one are left as they are."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_iris, load_wine, make_moons
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.preprocessing import normalize, scale

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._input.scales import Spread
from tests.data import accuracy, blobs, digits, hide, table
from tests.input.remedies import warning_of

X, Y, TRUTH = digits()
RNG = np.random.default_rng(0)
WINE, GRAPES = load_wine(return_X_y=True)
WIDE = {
    "shuffled identifier": RNG.permutation(500),
    "identifier with gaps": np.sort(RNG.choice(10**6, 500, replace=False)),
    "time stamp": 1.7e9 + RNG.uniform(0, 1e5, 500),
    "income": RNG.lognormal(10, 1, 500),
    "postcode": RNG.choice([10115, 20095, 80331], 500),
    "heavy tail": 5 * RNG.standard_cauchy(500) ** 2,
    "eight amounts": 1000 * RNG.standard_normal((500, 8)),
}


@pytest.mark.parametrize("column", WIDE.values(), ids=WIDE)
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, da.from_array])
def test_a_wide_column_does_not_drown_the_pixels(column, container):
    assert accuracy(MBO().fit(container(np.c_[X, column]), Y), TRUTH) > 0.85


@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, sp.csr_array])
def test_columns_in_their_own_units_do_as_well_as_standardised_ones(load, container):
    rows, truth = load(return_X_y=True)
    draws = [hide(truth, 5, seed) for seed in range(4)]
    raw, standardised = (
        np.mean([accuracy(MBO().fit(each, y), truth) for y in draws])
        for each in (container(rows), scale(rows))
    )
    assert raw > standardised - 0.02


@pytest.mark.parametrize("seed", range(4))
def test_the_units_and_their_origins_change_nothing(seed):
    rng, y = np.random.default_rng(seed), hide(GRAPES, 5)
    rows = (scale(WINE) + rng.normal(0, 100, 13) * (seed % 2)) * 10.0 ** rng.uniform(-9, 9, 13)
    expected = MBO().fit(WINE, y).label_distributions_
    assert_allclose(MBO().fit(rows, y).label_distributions_, expected, atol=1e-3)


@pytest.mark.parametrize("position", [0, 5])
@pytest.mark.parametrize("factor", [50, 1e4])
def test_one_wide_column_among_unrelated_ones_is_found(position, factor):
    rows, y, truth = table()
    rows = np.roll(rows, 1, axis=1)  # the columns 1 and 2 tell the class
    rows[:, position] *= factor
    assert (model := MBO().fit(rows, y)).column_kinds_[position] == "scaled number"
    assert accuracy(model, truth) > 0.88


MOONS, SIDES = make_moons(500, noise=0.05, random_state=0)
IRIS, SPECIES = load_iris(return_X_y=True)
SHARED = {
    "pixels": (X, Y),
    "pixels with noise": (np.c_[X, np.zeros((500, 40))] + RNG.normal(0, 0.01, (500, 104)), Y),
    "pixels with an outlier": (X + 1e9 * np.eye(500, 64, 61), Y),
    "unit rows": (normalize(X), Y),
    "all principal components": (PCA().fit_transform(X), Y),
    "those of some rows": (PCA(30).fit_transform(X)[TRUTH < 4], Y[TRUTH < 4]),
    "steep components": (PCA().fit_transform(IRIS), hide(SPECIES, 3)),
    "singular vectors": (TruncatedSVD(40, random_state=0).fit_transform(X), Y),
    "lengths of flowers": (IRIS, hide(SPECIES, 3)),
    "a shape beside noise": (np.c_[MOONS, RNG.normal(0, 0.03, (500, 50))], hide(SIDES, 3)),
    "tight clusters beside noise": blobs(spread=0.1)[:2],
    "standardised, with rare flags": (np.c_[scale(X), RNG.random((500, 20)) < 0.005], Y),
    "sparse counts": (sp.csr_array(RNG.poisson(200 / np.arange(1, 301) + X[:, [20]] / 9)), Y),
}


@pytest.mark.parametrize(("rows", "y"), SHARED.values(), ids=SHARED)
@pytest.mark.filterwarnings("ignore::skmbo.SkmboWarning")
def test_columns_that_share_a_unit_stay_as_they_are(rows, y):
    model, plain = MBO().fit(rows, y), MBO(scale=False).fit(rows, y)
    assert_array_equal(model.label_distributions_, plain.label_distributions_)


def test_pixels_beside_a_word_keep_their_common_unit():
    rows = pd.DataFrame(X).add_prefix("x").assign(scanner=RNG.choice(["old", "new"], 500))
    model = MBO().fit(rows, Y)
    assert set(model.column_kinds_.values()) == {"number", "constant", "category"}
    assert accuracy(model, TRUTH) > accuracy(MBO().fit(X, Y), TRUTH) - 0.02


def test_a_wide_column_that_parts_the_clusters_still_does():
    rows, y, truth = blobs(sizes=(60, 60), n_features=3)
    rows[:, 2] += 1000 * truth
    rows[0, 0] = 1e6
    assert accuracy(MBO().fit(rows, y), truth) > 0.99


@pytest.mark.parametrize(("outlier", "prepare"), [(1e6, np.copy), (-1e308, np.copy), (1e6, scale)])
def test_one_outlier_does_not_decide_the_distances(outlier, prepare):
    rows, y = WINE.copy(), hide(GRAPES, 5)
    clean = accuracy(MBO().fit(WINE, y), GRAPES)
    rows[np.flatnonzero(y < 0)[0], [0, 6, 9, 12]] = outlier
    assert accuracy(MBO().fit(prepare(rows), y), GRAPES) > clean - 0.02


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_either_reading_can_be_forced(container):
    y, rows = hide(GRAPES, 5), np.c_[WINE, np.arange(len(WINE))]
    assert set(MBO(scale=False).fit(container(rows), y).column_kinds_.values()) == {"number"}
    components = container(PCA().fit_transform(IRIS))
    assert "scaled number" in MBO(scale=True).fit(components, SPECIES).column_kinds_.values()
    with pytest.raises(ValueError, match="scale, affinity or neighbors_algorithm has changed"):
        MBO().fit(container(WINE), y).set_params(scale=False).update_labels(y)


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_chosen_metric_keeps_the_numbers_and_names_those_that_decide(metric, container):
    rows, model = (
        container(np.c_[X, WIDE["income"], WIDE["time stamp"] - 1.7e9]),
        MBO(metric=metric),
    )
    warning_of(model.fit, rows, Y, match="from columns 64 and 65, since .* pass scale=True")
    assert set(model.column_kinds_.values()) == {"number"}
    assert accuracy(model.set_params(scale=True).fit(rows, Y), TRUTH) > 0.85


def test_a_metric_that_ignores_scales_draws_no_warning():
    assert accuracy(MBO(metric="hamming").fit(np.c_[X, WIDE["income"]], Y), TRUTH) > 0.6


def test_whole_numbers_that_were_measured_are_no_identifiers():
    numbers = np.c_[
        RNG.permutation(500), 7 * np.arange(500), RNG.integers(10**3, size=500), WIDE["income"]
    ]
    rows = np.c_[numbers, RNG.integers(10**8, size=500), np.linspace(0, 1, 500)]
    assert Spread.of(rows).identifiers().tolist() == [True, True] + [False] * 4


def test_centres_and_steps_are_quantiles_of_the_distinct_rows():
    rows = np.where(RNG.random((300, 3)) < 0.2, np.nan, RNG.poisson([0.1, 3, 900], (300, 3)))
    rows = np.c_[rows, RNG.random(300)]
    spread = Spread.of(np.r_[rows, rows[:50]])
    for column, centre, step in zip(rows.T, spread.centres, spread.steps, strict=True):
        gaps = np.abs(column - np.nanquantile(column, 0.5, method="lower"))
        assert centre == np.nanquantile(column, 0.5, method="lower")
        assert step == pytest.approx(np.quantile(gaps[gaps > 0], 0.75, method="lower"))
