"""Label all of Fashion-MNIST from 5 labels a class, beside LabelSpreading."""

import math
import warnings

import pandas as pd
from measure import (
    accuracy,
    draw_labels,
    empty_compile_cache,
    isolated,
    labelling_seconds,
    options,
    peak_gigabytes,
    report,
    seconds,
    stage_times,
    tuned_label_spreading,
)
from sources import FASHION_FOLDER, fashion, mixture

import skmbo
from skmbo.model_selection import estimate_score

CLASSIFIERS = "MassConservingMBOClassifier", "AllenCahnClassifier", "MultiClassObstacleClassifier"


def load(args):
    X, truth = mixture(1500) if args.tiny else fashion(args.folder)
    return X, truth, draw_labels(truth, "5 a class", seed=0)


def new_rows(X):
    """Return a seventh as many new rows: the mirror images of some."""
    side = math.isqrt(X.shape[1])
    if side**2 != X.shape[1]:
        return X[::7] + 1
    return X[::7].reshape(-1, side, side)[:, :, ::-1].reshape(-1, side**2)


def with_exact_queries(model):
    """Return the same fitted model, with the exact search for new rows."""
    saved, twin = model.__getstate__(), type(model)()
    saved["graph"]["points"]["index"] = {"kind": "exact", "lists": None}
    twin.__setstate__(saved)
    return twin


def first_fit(name, args):
    warnings.simplefilter("ignore")
    X, _, y = load(args)
    return seconds(getattr(skmbo, name)().fit, X, y)


def run(name, args):
    warnings.simplefilter("ignore")
    X, truth, y = load(args)
    if name == "LabelSpreading":
        model, row = tuned_label_spreading(n_jobs=-1), {}
    else:
        row = {"first fit in a process, s": seconds(getattr(skmbo, name)().fit, X, y)}
        model = getattr(skmbo, name)()
    with stage_times() as stages:
        row["fit, s"] = seconds(model.fit, X, y)
    row["accuracy, %"] = accuracy(model.transduction_, truth, y)
    row["peak memory, GB"] = peak_gigabytes()
    queries = new_rows(X)
    if name in ("LabelSpreading", CLASSIFIERS[0]):
        row["predict a seventh, s"] = seconds(model.predict, queries)
    if name == CLASSIFIERS[0]:
        is_same = model.predict(queries) == with_exact_queries(model).predict(queries)
        row["labels as by the exact search, %"] = 100 * is_same.mean()
        row["labelling over the search"] = labelling_seconds(stages) / stages["neighbours"]
        row["estimate_score, s"] = seconds(estimate_score, model)
        draws = [draw_labels(truth, "5 a class", seed) for seed in range(5)]
        accuracies = [accuracy(model.update_labels(y).transduction_, truth, y) for y in draws]
        row["accuracy over five draws, %"] = sum(accuracies) / 5
        n_old = len(X) * 100 // 101
        model.fit(X[:n_old], y[:n_old])
        row["add 1%, s"] = seconds(model.add_rows, X[n_old:], y[n_old:])
        row["accuracy after adding, %"] = accuracy(model.transduction_, truth, y)
    return row | {f"{stage}, s": time for stage, time in stages.items()}


def compare(args):
    table = pd.DataFrame({n: isolated(run, n, args) for n in (*CLASSIFIERS, "LabelSpreading")})
    with empty_compile_cache():
        table.loc["first fit ever, s", CLASSIFIERS[0]] = isolated(first_fit, CLASSIFIERS[0], args)
    peer = table["LabelSpreading"]
    table.loc["times as fast"] = peer["fit, s"] / table.loc["fit, s"]
    table.loc["the first ever, times as fast"] = peer["fit, s"] / table.loc["first fit ever, s"]
    predicting = table.loc["predict a seventh, s"]
    table.loc["predict, times as fast"] = predicting["LabelSpreading"] / predicting
    table.loc["add 1%, share of a fit"] = table.loc["add 1%, s"] / table.loc["fit, s"]
    report(table, "fashion", args.out)
    return table


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--folder", default=FASHION_FOLDER, help="of IDX files; else OpenML")
    compare(parser.parse_args())
