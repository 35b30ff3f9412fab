"""Columns that drown the others."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler, scale

from skmbo import MassConservingMBOClassifier as MBO
from tests.data import accuracy, blobs, digits, hide
from tests.input.remedies import warning_of

X, Y, TRUTH = digits()
RNG = np.random.default_rng(0)
WIDE = {
    "shuffled identifier": RNG.permutation(500),
    "identifier with gaps": np.sort(RNG.choice(10**6, 500, replace=False)),
    "time stamp": 1.7e9 + RNG.uniform(0, 1e5, 500),
    "income": RNG.lognormal(10, 1, 500),
    "postcode": RNG.choice([10115, 20095, 80331], 500),
}


@pytest.mark.parametrize("column", WIDE.values(), ids=WIDE)
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, da.from_array])
def test_a_column_that_decides_the_distance_is_named(column, container):
    warning_of(MBO().fit, container(np.c_[X, column]), Y, match="comes from column 64, so")


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
def test_two_such_columns_are_named_beside_an_outlier(metric):
    frame = pd.DataFrame(X).add_prefix("pixel").assign(a=WIDE["income"], b=WIDE["time stamp"])
    frame.iloc[0, 5] = 1e12
    warning_of(MBO(metric=metric).fit, frame, Y, match="from columns '[ab]' and '[ab]', so")


@pytest.mark.parametrize("transform", [np.asarray, scale, np.flipud, sp.csr_array])
def test_a_row_index_is_named_at_any_scale(transform):
    rows = transform(np.c_[np.arange(500), X])
    warning_of(MBO().fit, rows, Y, match=r"row number, or a multiple of it, in column 0\.")


@pytest.mark.parametrize(
    ("load", "Scaler"),
    [(load_wine, StandardScaler), (load_breast_cancer, StandardScaler), (load_wine, MaxAbsScaler)],
)
def test_the_scaler_that_is_named_mends_it(load, Scaler):
    X, truth = load(return_X_y=True)
    X, y, raw = X if Scaler is StandardScaler else sp.csr_array(X), hide(truth, 5), MBO()
    warning_of(raw.fit, X, y, match=f"put {Scaler.__name__}")
    assert accuracy(make_pipeline(Scaler(), MBO()).fit(X, y)[-1], truth) > accuracy(raw, truth)


def test_columns_that_are_wide_for_a_reason_draw_no_warning():
    iris, kinds = load_iris(return_X_y=True)
    for rows in iris, PCA().fit_transform(iris):
        assert accuracy(MBO().fit(rows, hide(kinds, 3)), kinds) > 0.85
    rows, y, truth = blobs(sizes=(60, 60), n_features=3)
    rows[:, 2] += 1000 * truth  # it parts the clusters, and within them it is like the others
    rows[0, 0] = 1e6
    assert accuracy(MBO().fit(rows, y), truth) > 0.99


def test_several_unscaled_columns_are_named():
    wide = 1000 * np.random.default_rng(0).standard_normal((500, 8))
    warning_of(MBO().fit, np.c_[X, wide], Y, match="and 3 more, so the others are drowned")


def test_a_metric_that_ignores_scales_draws_no_warning():
    assert accuracy(MBO(metric="hamming").fit(np.c_[X, WIDE["income"]], Y), TRUTH) > 0.6


def test_scaled_columns_beside_many_rare_flags_draw_no_warning():
    rows, y, truth = blobs(sizes=(300, 300), n_features=4)
    flags = np.random.default_rng(0).random((600, 20)) < 0.005
    assert accuracy(MBO().fit(np.c_[scale(rows), flags], y), truth) > 0.95
