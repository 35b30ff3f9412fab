"""Measure the proposals of rows to label, and the ranking of wrong labels."""

import warnings

import numpy as np
import pandas as pd
from measure import accuracy, draw_labels, options, report
from sklearn.metrics import roc_auc_score
from sources import KIND_OF, SETS

from skmbo import MassConservingMBOClassifier
from skmbo.labeling import rank_labels, suggest_rows

CLASSIC = "digits coil mnist5k optdigits pendigits satimage segment texture libras usps fashion10k"
TABLES = "australian cells chess credit_data hpc_data oj pima vehicle0"
EMBEDDINGS = "computer_newsgroups noun_glosses tweet_authors"


def loop(model, truth, seed):
    """Go from 1 label a class to 5 on average, by proposals and at random."""
    rng, n_classes = np.random.default_rng(seed), truth.max() + 1
    y = draw_labels(truth, "1 a class", seed)
    at_random = y.copy()
    rows = rng.choice(np.flatnonzero(y < 0), 4 * n_classes, replace=False)
    at_random[rows] = truth[rows]
    for _ in range(4):
        rows = suggest_rows(model.update_labels(y), n_classes, random_state=seed)
        y[rows] = truth[rows]
    # Score the same rows, so that labelling the hard ones earns nothing by itself.
    either = np.maximum(y, at_random)
    scores = {}
    for name, labels, prior in ("proposed", y, "graph"), ("random", at_random, "auto"):
        model.set_params(class_prior=prior).update_labels(labels)
        scores[name] = accuracy(model.transduction_, truth, either)
    return scores | {"gain": scores["proposed"] - scores["random"]}


def flips(model, truth, seed):
    """Flip a tenth of 10 labels a class, and look for them."""
    rng, n_classes = np.random.default_rng(seed), truth.max() + 1
    y = draw_labels(truth, "10 a class", seed)
    flipped = rng.choice(np.flatnonzero(y >= 0), n_classes, replace=False)
    y[flipped] = (y[flipped] + rng.integers(1, n_classes, n_classes)) % n_classes
    ranking = rank_labels(model.update_labels(y))
    wrong = np.isin(ranking.rows, flipped)
    return {
        "AUC": 100 * roc_auc_score(wrong, ranking.disagreement),
        "flipped among the first tenth": 100 * wrong[:n_classes].mean(),
    }


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--feature-weight", type=float, help="0 is the graph alone")
    args = parser.parse_args()
    weight = "auto" if args.feature_weight is None else args.feature_weight
    warnings.simplefilter("ignore")
    runs = []
    for name in ["iris"] if args.tiny else f"{CLASSIC} {TABLES} {EMBEDDINGS}".split():
        X, truth = SETS[name]()
        model = MassConservingMBOClassifier(feature_weight=weight)
        model.fit(X, draw_labels(truth, "1 a class", 0))
        for seed in range(1000, 1002 if args.tiny else 1005):
            scores = loop(model.set_params(class_prior="graph"), truth, seed)
            runs.append({"data": name, "seed": seed} | scores | flips(model, truth, seed))
    runs = pd.DataFrame(runs).set_index(["data", "seed"])
    table = runs.groupby("data", sort=False).mean()
    table = pd.concat([table, table.groupby(KIND_OF).mean()])
    table.loc["mean"], table.loc["std over draws"] = runs.mean(), runs.groupby("seed").mean().std()
    report(table, "labeling", args.out, 1)
