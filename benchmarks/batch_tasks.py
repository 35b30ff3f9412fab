"""Labelling tasks whose rows come in batches, which the fit is told or not."""

import zlib

import numpy as np
from measure import flip_labels, shift_mix
from sources.batches import EFFECTS, in_batches
from tasks import Example, draw, learn, oversample
from variants import graph_of

MAX_ROWS = 2000
REAL_DRAWS = 6
WORTH = {"real": 3.0, "none": 4.0}  # real batches are few, and those without effect must do no harm
REGIMES = ["new batch", "new batch", "skewed batch", "new batches", "all batches", "all batches"]


def examples_of(data, n_draws):
    """Take a set's own batches, or else simulate some."""
    if not isinstance(data.X, np.ndarray) or data.edges is not None:
        return []
    rng, examples = np.random.default_rng([zlib.crc32(data.name.encode()), 3]), []
    is_real = data.batch is not None
    for _ in range(n_draws * len(REGIMES) * REAL_DRAWS // 3 if is_real else 3 * n_draws - 2):
        rows = rng.permutation(len(data.truth))[: None if is_real else MAX_ROWS]
        X, truth = data.X[rows], np.unique_inverse(data.truth[rows]).inverse_indices
        effect, regime = "real" if is_real else rng.choice(EFFECTS), rng.choice(REGIMES)
        regime = "all batches" if effect == "none" and rng.random() < 0.5 else regime
        X, batch = (X, data.batch[rows]) if is_real else in_batches(X, truth, effect, rng)
        per_class = rng.choice([5, 25, 60]) * 2 ** rng.uniform(-1, 1)
        rows, y = draw_task(truth, batch, regime, per_class, rng)
        if np.sum(y < 0) < 20 or len(np.unique(y)) < 3:
            continue
        classes, truth = np.unique_inverse(truth[rows])
        y = np.where(y < 0, -1, classes.searchsorted(y))
        if rng.random() < 0.1:
            y = flip_labels(y, rng.integers(2**31), 0.1)
        for told in batch[rows], None:
            parts = learn(graph_of(X[rows], batch=told), y, truth, rng)
            if told is not None or parts[1].statistics["untold"][0]:
                name = f"{effect}, {regime}" + ", untold" * (told is None)
                weight = WORTH.get(effect, 1.0)
                examples.append(Example(data.name, data.group, name, weight, *parts))
    return examples + _clumped(data, rng)


def _clumped(data, rng):
    """Labels may also lie apart because they were oversampled."""
    rows = rng.permutation(len(data.truth))[:MAX_ROWS]
    truth = np.unique_inverse(data.truth[rows]).inverse_indices
    y = draw(truth, "sampled", 50 * 2 ** rng.uniform(-1, 1), rng)
    X, added = oversample(data.X[rows], y, rng)
    parts = learn(graph_of(X), np.r_[y, added], np.r_[truth, added], rng)
    example = Example(data.name, data.group, "oversampled, untold", 1.0, *parts)
    return [example] if parts[1].statistics["untold"][0] else []


def draw_task(truth, batch, regime, per_class, rng):
    """Return some rows, and their y. Every class among them has a label.

    With "all batches" the labels come from any. With "new batches" they come from one. Otherwise
    they come from all but one, and the other rows from that: in "skewed batch", at a random mix.
    """
    if regime == "all batches":
        return np.arange(len(truth)), draw(truth, rng.choice(["sampled", "picked"]), per_class, rng)
    is_new = (batch == rng.choice(batch)) != (regime == "new batches")
    given = rng.permutation(np.flatnonzero(~is_new))[: round(per_class * (truth.max() + 1))]
    if rng.random() < 0.15:  # a few rows of the new batch were labelled too
        given = np.r_[given, rng.permutation(np.flatnonzero(is_new))[: rng.integers(1, 20)]]
    y = np.full(len(truth), -1)
    y[given] = truth[given]
    # The labelled batches may bring their other rows along.
    is_kept = (is_new | (y >= 0) | (rng.random() < 0.25)) & np.isin(truth, truth[given])
    rows = np.flatnonzero(is_kept)
    if regime == "skewed batch":
        rows = rows[shift_mix(truth[rows], y[rows], rng.integers(2**31))]
    return rows, y[rows]
