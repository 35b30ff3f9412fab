"""Whole fits and the true class shares of their rows, from which the intervals are fitted."""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from batch_tasks import REGIMES as BATCH_REGIMES
from batch_tasks import draw_task
from measure import shift_mix
from scipy.optimize import minimize
from sources.batches import EFFECTS, in_batches
from tasks import draw

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import read_labeled_graph
from skmbo._input.tables import take_rows
from skmbo.model_selection._shares import Tally, angle

MAX_ROWS = 2500
REGIMES = "1 picked", "5 picked", "20 picked", "5 sampled", "25 sampled", "100 sampled"
SHIFTED = "10 sampled", "25 sampled", "60 sampled"
TAIL, PENALTY = 0.015, 1e-6  # less than 2.5%, for sets that are unlike these
SHIFT_WORTH = 3  # a shift can seldom be seen or ruled out, so the intervals must hold under one


class Count(NamedTuple):
    """What a fit says of some rows, and their true shares."""

    data: str
    group: str
    regime: str
    tally: Tally
    truth: np.ndarray


def examples_of(data, n_draws):
    """Draw labels in each regime, for all rows, for another mix of them, and in batches."""
    if data.edges is not None:
        return []
    rng, counts = np.random.default_rng([zlib.crc32(data.name.encode()), 4]), []
    kept = rng.permutation(len(data.truth))[:MAX_ROWS]
    X, truth = take_rows(data.X, kept), np.unique_inverse(data.truth[kept]).inverse_indices

    def labels(regime):
        per_class, way = regime.split()
        return draw(truth, way, int(per_class) * 2 ** rng.uniform(-1, 1), rng)

    def count(regime, model, truth, among=True):
        fitted = read_labeled_graph(model)
        if (rows := among & ~fitted.labels.labeled & (fitted.graph.vertex_of_row >= 0)).any():
            shares = (truth[rows, None] == model.classes_).mean(axis=0)
            counts.append(Count(data.name, data.group, regime, Tally.of(fitted, rows), shares))

    whole = MBO(n_jobs=1).fit(X, np.full(len(truth), -1))
    n_rounds = max(n_draws // 2, 1)
    for regime in REGIMES * n_rounds:
        count(regime, whole.update_labels(labels(regime)), truth)
    for regime in SHIFTED * n_rounds:
        rows = shift_mix(truth, y := labels(regime), rng.integers(2**31))
        count("shifted", MBO(n_jobs=1).fit(take_rows(X, rows), y[rows]), truth[rows])
    if truth.max() > 1:
        y, other = labels("25 sampled"), rng.integers(truth.max() + 1)
        whole.set_params(other_class=other).update_labels(np.where(y == other, -1, y))
        count("other class", whole, truth)
    if data.proba is not None:
        count("no label", MBO(n_jobs=1).fit(X, prior_proba=data.proba[kept]), truth)
    for _ in range(isinstance(X, np.ndarray) * (n_rounds if data.batch is None else 12)):
        moved, batch = (
            in_batches(X, truth, rng.choice(EFFECTS), rng)
            if data.batch is None
            else (X, data.batch[kept])
        )
        rows, y = draw_task(truth, batch, rng.choice(BATCH_REGIMES), rng.uniform(5, 60), rng)
        if len(np.unique(y)) > 2:
            model = MBO(n_jobs=1).fit(moved[rows], y, batch=batch[rows])
            for name in np.unique(batch[rows][y < 0])[:2]:
                count("a batch", model, truth[rows], batch[rows] == name)
    return counts


def fit(counts):
    """Return the coefficients of both ends, by the pinball loss."""
    table = pd.concat(pd.DataFrame({"intercept": 1.0} | each.tally.statistics) for each in counts)
    errors = np.concatenate([angle(each.truth) - angle(each.tally.shares) for each in counts])
    by_chance = np.concatenate([each.tally.by_chance for each in counts])
    n_classes = np.array([len(each.truth) for each in counts])
    worths = np.array([SHIFT_WORTH if each.regime == "shifted" else 1 for each in counts])
    weights = np.repeat(worths / n_classes, n_classes)
    design, weights = table.to_numpy(float), weights / weights.sum()

    def loss(coefficients, errors):
        of_model = np.exp(design @ coefficients)
        widths = np.hypot(of_model, by_chance)
        slopes = weights * (TAIL - (errors > widths))
        value = slopes @ (widths - errors) + PENALTY * coefficients @ coefficients
        return value, design.T @ (slopes * of_model**2 / widths) + 2 * PENALTY * coefficients

    start, ends = -2.0 * (table.columns == "intercept"), {}
    for side, sign in ("below", -1), ("above", 1):
        found = minimize(loss, start, (sign * errors,), jac=True, options={"gtol": 1e-7}).x
        ends[side] = dict(zip(table.columns, found.round(3).tolist(), strict=True))
    return ends


def judge(counts, intervals):
    """Return how often the intervals hold the truth, and their width."""
    rows = []
    for each in counts:
        found = each.tally.estimate({"intervals": intervals})
        holds = (found.low <= each.truth) & (each.truth <= found.high)
        rows.append((each.group, each.regime, holds.mean(), np.mean(found.high - found.low)))
    return pd.DataFrame(rows, columns=["group", "regime", "holds", "width"])
