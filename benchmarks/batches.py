"""Carry labels to a new batch, beside Harmony and logistic regression; and see what `batch` costs.

The batches of the unseen sets are simulated. `--folders` takes real ones.
"""

import json
import warnings
import zlib
from functools import partial
from pathlib import Path

import harmonypy
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import accuracy, draw_labels, macro_f1, options, over_sets, report, shift_mix
from peers import scaled
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sources import KIND_OF, MAIN_SETS, SETS
from sources.batches import in_batches
from variants import answers_by, graph_of

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import estimate_score

N_LABELS, MAX_ROWS = 400, 2500


def load(name, rng):
    """Return X, the classes and any batches, of a set or of a file."""
    if isinstance(name, Path):
        arrays = np.load(name)
        return arrays["X"].astype(np.float32), arrays["y"].astype(int), arrays["batch"]
    X, truth = SETS[name]()
    rows = rng.permutation(len(truth))[:MAX_ROWS]
    return X[rows], np.unique_inverse(truth[rows]).inverse_indices, None


def new_batch(truth, batch, seed):
    """Yield one batch with labelled rows of the others; and the same at a random class mix."""
    rng, names = np.random.default_rng(seed), np.unique(batch)
    is_new = batch == names[seed % len(names)]
    given = rng.permutation(np.flatnonzero(~is_new))[:N_LABELS]
    y = np.full(len(truth), -1)
    y[given] = truth[given]
    rows = np.flatnonzero((y >= 0) | (is_new & np.isin(truth, truth[given])))
    for kept in rows, rows[shift_mix(truth[rows], y[rows], seed)]:
        if np.sum(y[kept] < 0) >= 20 and len(np.unique(y[kept])) > 2:
            yield kept, y[kept]


def by_harmony(X, y, batch):
    """Correct 50 principal components, and ask the nearest labelled rows."""
    components = PCA(min(50, *X.shape), random_state=0).fit_transform(X).astype(float)
    found = harmonypy.run_harmony(components, {"batch": batch}, "batch", verbose=False, ncores=1)
    neighbors = KNeighborsClassifier(min(10, np.sum(y >= 0)), weights="distance")
    return neighbors.fit(found.Z_corr[y >= 0], y[y >= 0]).predict_proba(found.Z_corr)


def score(X, truth, y, batch, coefficients):
    """Yield each method's accuracy, macro-F1 and log loss."""
    classes, linear = np.unique(y[y >= 0]), scaled(X)
    regression = LogisticRegression(max_iter=300).fit(linear[y >= 0], y[y >= 0])
    peers = {
        "Harmony and kNN": by_harmony(X, y, batch),
        "LogisticRegression": regression.predict_proba(linear),
    }
    answers = {
        "skmbo": answers_by(coefficients, graph_of(X, batch=batch), y),
        "skmbo, untold": answers_by(coefficients, graph_of(X), y),
    } | {name: (classes[each.argmax(axis=1)], each) for name, each in peers.items()}
    for method, (found, probabilities) in answers.items():
        chances = (probabilities * (truth[:, None] == classes)).sum(axis=1)[y < 0]
        loss = -np.log(chances.clip(min=1e-4)).mean()
        yield method, accuracy(found, truth, y), macro_f1(found, truth, y), loss


def draws(name, n_draws):
    """Yield a kind of batches, and X, the classes, y and the batches of a task."""
    for draw in range(n_draws):
        seed = zlib.crc32(getattr(name, "stem", name).encode()) + draw  # or all sets shift alike
        X, truth, batch = load(name, rng := np.random.default_rng(seed))
        for effect in ("offset", "distortion") if batch is None else ("real",):
            moved, own = in_batches(X, truth, effect, rng) if batch is None else (X, batch)
            for rows, y in new_batch(truth, own, seed):
                yield effect, moved[rows], truth[rows], y, own[rows]


def transfer(name, n_draws, by_fold):
    stem = getattr(name, "stem", name)
    coefficients = next((fitted for left_out, fitted in by_fold if stem in left_out), None)
    runs = [
        (stem, effect, *figures)
        for effect, *task in draws(name, n_draws)
        for figures in score(*task, coefficients)
    ]
    return pd.DataFrame(runs, columns=["data", "case", "method", "accuracy", "F1", "log loss"])


def intervals(name, n_draws):
    """Hold `estimate_score` against the accuracy on the new batch."""
    runs = []
    for effect, X, truth, y, batch in draws(name, n_draws):
        model = MBO(n_jobs=1).fit(X, y, batch=batch)
        found, true = estimate_score(model), accuracy(model.transduction_, truth, y) / 100
        runs.append((effect, found.low <= true <= found.high, found.high - found.low))
    return pd.DataFrame(runs, columns=["case", "holds", "width"])


def new_class(name, n_draws):
    """Hide one class from the labels, and see what `other_class` takes of a new batch."""
    runs, rng = [], np.random.default_rng(0)
    for effect, X, truth, y, batch in draws(name, n_draws):
        common = np.flatnonzero(np.bincount(truth[y < 0]) >= max(10, 0.03 * np.sum(y < 0)))
        if len(common) < 3:
            continue
        is_new, fit = truth == rng.choice(common), partial(MBO.fit_predict, X=X, batch=batch)
        plain = fit(MBO(n_jobs=1), y=y)
        found = fit(MBO(n_jobs=1, other_class=-2), y=np.where(is_new, -1, y))
        needless = fit(MBO(n_jobs=1, other_class=-2), y=y)
        others = np.where(is_new, 0, y)
        loss = accuracy(plain, truth, others) - accuracy(found, truth, others)
        taken = [100 * np.mean(each == -2) for each in (found[is_new & (y < 0)], needless[y < 0])]
        runs.append((effect, loss, *taken))
    return pd.DataFrame(runs, columns=["case", "others lose", "found", "taken if none is new"])


def harm(name, n_draws):
    """Name batches that have no effect on X, with labels from all of them or from all but one."""
    runs = []
    for seed in range(n_draws):
        X, truth, _ = load(name, rng := np.random.default_rng(seed))
        lacking = (truth + rng.integers(1, 3, len(truth))) % 3  # each lacks a third of the classes
        cases = {effect: in_batches(X, truth, effect, rng)[1] for effect in ("none", "mix")}
        cases |= {"tiny": np.arange(len(truth)) // 4, "lacking classes": lacking}
        plain = MBO(n_jobs=1).fit(X, np.full(len(truth), -1))
        for case, batch in cases.items():
            told = MBO(n_jobs=1).fit(X, np.full(len(truth), -1), batch=batch)
            sampled = draw_labels(truth, "25 sampled", seed)
            for y in draw_labels(truth, "5 a class", seed), np.where(batch % 3, sampled, -1):
                if len(np.unique(y)) > 2:
                    found = (each.update_labels(y).transduction_ for each in (told, plain))
                    gain = np.subtract(*(accuracy(each, truth, y) for each in found))
                    runs.append((getattr(name, "stem", name), case, gain))
    return pd.DataFrame(runs, columns=["data", "case", "gain"])


if __name__ == "__main__":
    parser = options(__doc__, ["transfer", "intervals", "new_class", "harm"])
    parser.add_argument("--folders", nargs="+", default=[], help="of .npz with X, y and batch")
    parser.add_argument("--by-fold", type=Path, help="fit_model.py's coefficients_by_fold.json")
    parser.add_argument("--draws", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [path for folder in args.folders for path in sorted(Path(folder).glob("*.npz"))]
    unseen = (name for name in SETS if name not in MAIN_SETS and KIND_OF[name] != "shapes")
    names = ["iris"] if args.tiny else names or [n for n in unseen if not sp.issparse(SETS[n]()[0])]
    run = partial(over_sets, names=names, n_draws=1 if args.tiny else args.draws)
    if "transfer" in args.parts:
        by_fold = json.loads(args.by_fold.read_text()) if args.by_fold else []
        runs = run(partial(transfer, by_fold=by_fold))
        report(runs.pivot_table("accuracy", "data", "method"), "batches_by_set", args.out, 1)
        table = runs.drop(columns="data").groupby(["case", "method"], sort=False).mean()
        report(table, "batches_transfer", args.out)
    if "intervals" in args.parts:
        report(run(intervals).groupby("case").mean(), "batches_intervals", args.out)
    if "new_class" in args.parts:
        report(run(new_class).groupby("case").mean(), "batches_new_class", args.out, 1)
    if "harm" in args.parts:
        table = run(harm).pivot_table("gain", "data", "case")
        report(table, "batches_harm_by_set", args.out, 1)
        report(table.agg(["mean", "min"]), "batches_harm", args.out, 1)
