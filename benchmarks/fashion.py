"""Label all of Fashion-MNIST from 5 labels a class, beside LabelSpreading."""

import warnings

import pandas as pd
from measure import (
    accuracy,
    draw_labels,
    isolated,
    options,
    peak_gigabytes,
    report,
    seconds,
    stage_times,
    tuned_label_spreading,
)
from sources import FASHION_FOLDER, fashion, mixture

import skmbo

CLASSIFIERS = "MassConservingMBOClassifier", "AllenCahnClassifier", "MultiClassObstacleClassifier"


def load(args):
    X, truth = mixture(1500) if args.tiny else fashion(args.folder)
    return X, truth, draw_labels(truth, "5 a class", seed=0)


def run(name, args):
    warnings.simplefilter("ignore")
    X, truth, y = load(args)
    if name == "LabelSpreading":
        model, row = tuned_label_spreading(n_jobs=-1), {}
    else:
        model = getattr(skmbo, name)()
        row = {"first fit, s": seconds(model.fit, X, y)}
        model = getattr(skmbo, name)()
    with stage_times() as stages:
        row["fit, s"] = seconds(model.fit, X, y)
    row["accuracy, %"] = accuracy(model.transduction_, truth, y)
    row["peak memory, GB"] = peak_gigabytes()
    if name in ("LabelSpreading", CLASSIFIERS[0]):
        row["predict a seventh, s"] = seconds(model.predict, X[: len(X) // 7] + 1)
    return row | {f"{stage}, s": time for stage, time in stages.items()}


def compare(args):
    table = pd.DataFrame({n: isolated(run, n, args) for n in (*CLASSIFIERS, "LabelSpreading")})
    table.loc["times as fast"] = table.loc["fit, s", "LabelSpreading"] / table.loc["fit, s"]
    report(table, "fashion", args.out)
    return table


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--folder", default=FASHION_FOLDER, help="of IDX files; else OpenML")
    compare(parser.parse_args())
