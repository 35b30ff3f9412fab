"""Measure the class masses: under another class mix, wrong labels, and a class without labels."""

import tempfile
import warnings

import numpy as np
import pandas as pd
from measure import (
    accuracy,
    draw_labels,
    flip_labels,
    macro_f1,
    options,
    over_sets,
    report,
    shift_mix,
)
from peers import Peers
from sources import KIND_OF, SETS, group_of, parse_and_fetch

from skmbo import MassConservingMBOClassifier as MBO

FIRST_SEED = 1000  # the defaults were chosen on other draws
PEERS = "LabelSpreading, tuned", "LogisticRegression", "ExtraTrees"


def compare(X, truth, y, models):
    """Yield the name and the two scores of each model, and of each peer."""
    found = {name: model.fit_predict(X, y) for name, model in models.items()}
    peers = Peers(X, None).methods()
    found |= {name: peers[name](y) for name in PEERS}
    for name, classes in found.items():
        yield name, accuracy(classes, truth, y), macro_f1(classes, truth, y)


def hard_labels(name, n_draws):
    X, truth = SETS[name]()
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        models = {
            "skmbo": MBO(n_jobs=1, memory=cache),
            "skmbo, pin_labels=False": MBO(n_jobs=1, memory=cache, pin_labels=False),
        }
        for seed in range(FIRST_SEED, FIRST_SEED + n_draws):
            y = draw_labels(truth, "25 sampled", seed)
            kept = shift_mix(truth, y, seed)
            cases = {
                "shifted": (X[kept], truth[kept], y[kept]),
                "noisy": (X, truth, flip_labels(y, seed)),
            }
            for labels, case in cases.items():
                rows += [(name, labels, *scores) for scores in compare(*case, models)]
    return pd.DataFrame(rows, columns=["data", "labels", "method", "accuracy", "macro_f1"])


def hidden_class(name, n_draws):
    """Hide all labels of one class at a time, with its share given and without."""
    X, truth = SETS[name]()
    other, rows = truth.max() + 1, []
    model = MBO(n_jobs=1, other_class=other).fit(X, truth)
    for seed in range(FIRST_SEED, FIRST_SEED + n_draws):
        hidden = np.random.default_rng(seed).integers(other)
        is_hidden = truth == hidden
        for regime in "5 a class", "25 sampled":
            y = draw_labels(truth, regime, seed)
            model.set_params(class_prior="auto").update_labels(y)
            scores = {"taken with no class hidden": np.mean(model.transduction_ == other)}
            y[is_hidden] = -1
            for share, prior in ("given", {other: is_hidden.mean()}), ("estimated", "auto"):
                taken = model.set_params(class_prior=prior).update_labels(y).transduction_ == other
                scores[f"recall, share {share}"] = taken[is_hidden].mean()
            scores["precision, share estimated"] = is_hidden[taken].mean() if taken.any() else 0
            rows += [(name, regime, figure, 100 * value) for figure, value in scores.items()]
    return pd.DataFrame(rows, columns=["data", "regime", "figure", "percent"])


def run(function, names, args):
    runs = over_sets(function, [name for name in names if KIND_OF[name] != "shapes"], args.draws)
    return runs.assign(sets=runs.data.map(group_of), kind=runs.data.map(KIND_OF))


def labels(args):
    runs = run(hard_labels, args.sets, args)
    for score in "accuracy", "macro_f1":
        table = runs.pivot_table(score, ["labels", "method"], ["sets", "kind"], sort=False)
        report(table, f"masses_{score}", args.out, 1)


def other_class(args):
    runs = run(hidden_class, [name for name in args.sets if SETS[name]()[1].max() > 1], args)
    table = runs.pivot_table("percent", ["regime", "figure"], ["sets", "kind"], sort=False)
    report(table, "other_class", args.out, 0)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (labels, other_class)}
    parser = options(__doc__, list(parts))
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=4)
    for name in args.parts:
        parts[name](args)
