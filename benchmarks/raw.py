"""Give skmbo tables as they come, beside peers that get them prepared; and time the encoding."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from measure import (
    REGIMES,
    accuracy,
    draw_labels,
    flip_labels,
    macro_f1,
    options,
    over_sets,
    report,
    seconds,
    shift_mix,
    stage_times,
)
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sources import MAIN_SETS, RAW_SETS, SETS, mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._input.training import read_training_data

FIRST_SEED = 1000  # the defaults were chosen on other draws
LABELS = {
    "ordinary": REGIMES,
    "picked": ["20 a class"],
    "many": ["100 sampled"],
    "shifted": ["25 sampled"],
    "wrong": ["25 sampled"],
}


def by_peer(peer, X, y):
    return peer.fit(X[y >= 0], y[y >= 0]).predict(X)


def score_table(name, n_draws):
    (frame, truth), prepared, runs = RAW_SETS[name](), SETS[name]()[0], []
    for kind, regimes in LABELS.items():
        for regime, seed in product(regimes, range(FIRST_SEED, FIRST_SEED + n_draws)):
            y = draw_labels(truth, regime, seed)
            rows = shift_mix(truth, y, seed) if kind == "shifted" else np.arange(len(y))
            X, y = prepared[rows], (flip_labels(y, seed) if kind == "wrong" else y)[rows]
            found = {
                "skmbo, raw": MBO(n_jobs=1).fit_predict(frame.iloc[rows], y),
                "skmbo, prepared": MBO(n_jobs=1).fit_predict(X, y),
                "RandomForest": by_peer(RandomForestClassifier(random_state=0), X, y),
                "LogisticRegression": by_peer(LogisticRegression(), X, y),
            }
            for method, classes in found.items():
                score = np.mean([f(classes, truth[rows], y) for f in (accuracy, macro_f1)])
                runs.append((name, kind, method, score))
    return pd.DataFrame(runs, columns=["data", "labels", "method", "score"])


def scores(args):
    names = ["penguins"] if args.tiny else [name for name in RAW_SETS if name not in MAIN_SETS]
    for name in names:
        RAW_SETS[name]()  # fetched before the processes start
    runs = over_sets(score_table, names, 1 if args.tiny else args.draws)
    report(runs.pivot_table("score", "method", "labels", sort=False), "raw", args.out, 1)
    report(runs.pivot_table("score", "data", "method", sort=False), "raw_by_data", args.out, 1)


def mixed_frame(n_rows):
    """Return 30 numbers with gaps, 12 categories, 4 flags, 3 times and an identifier; and y."""
    (X, truth), rng = mixture(n_rows, 46), np.random.default_rng(0)
    numbers = X[:, :30] * 10 ** rng.uniform(-2, 4, 30)
    numbers[:, :10][rng.random((n_rows, 10)) < 0.05] = np.nan
    frame = pd.DataFrame(numbers).add_prefix("number ")
    for k, count in enumerate([3, 5, 10, 40] * 3):
        frame[f"word {k}"] = pd.qcut(X[:, 30 + k], count, [f"kind {c}x" for c in range(count)])
    frame = frame.astype(dict.fromkeys(frame.columns[30:], str))
    frame[["a", "b", "c", "d"]] = X[:, 42:] > 0
    moments = pd.to_datetime(rng.integers(1.6e9, 1.7e9, n_rows), unit="s")
    times = {"time": moments, "stamp": moments.astype(str), "day": moments.strftime("%d/%m/%Y")}
    return frame.assign(**times, key=[f"K{k}" for k in range(n_rows)]), truth


def encoding(args):
    frame, truth = mixed_frame(1000 if args.tiny else 1_000_000)
    y, model = draw_labels(truth, "5 a class", seed=0), MBO()
    model.fit(frame[:40_000], np.r_[truth[:50], np.full(39_950, -1)][: len(y)])  # warm
    reading = seconds(read_training_data, model, frame, y)
    with stage_times() as stages:
        total = seconds(model.fit, frame, y)
    row = {"fit, s": total, "reading, s": reading, "encoding, s": stages["encoding"]}
    row["their share"] = (reading + stages["encoding"]) / total
    row["accuracy, %"] = accuracy(model.transduction_, truth, y)
    report(pd.Series(row), "raw_encoding", args.out, 3)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scores, encoding)}
    parser = options(__doc__, list(parts))
    parser.add_argument("--draws", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args)
