"""Label networks from their edges, from their node features, and from both."""

import warnings

import numpy as np
import pandas as pd
from measure import draw_labels, options, report
from peers import spread
from sklearn.linear_model import LogisticRegression
from sources.graphs import block_model, citation_graph

from skmbo import MassConservingMBOClassifier as MBO

BLOCK_MODELS = {"both weak": (0.45, 1.2), "edges worthless": (0, 3), "features worthless": (0.7, 0)}
FIRST_SEED = 1000  # the defaults were chosen on other draws


def scores(X, edges, y, truth, test, metric):
    """Return each method's accuracy on the `test` nodes."""
    spreads = [spread(edges, y, alpha=a, max_iter=1000) for a in (0.2, 0.5, 0.8, 0.9, 0.99)]
    found = {
        "skmbo, edges and features": [MBO(metric=metric).fit_predict(X, y, adjacency=edges)],
        "skmbo, edges alone": [MBO(affinity="precomputed").fit_predict(edges, y)],
        "skmbo, features alone": [MBO(metric=metric).fit_predict(X, y)],
        "LabelSpreading, best alpha": [model.transduction_ for model in spreads],
        "LogisticRegression": [LogisticRegression().fit(X[y >= 0], y[y >= 0]).predict(X)],
    }
    return {
        method: max(100 * np.mean((classes == truth)[test]) for classes in tries)
        for method, tries in found.items()
    }


def block_models(args):
    table = {}
    for name, (inside, apart) in BLOCK_MODELS.items():
        runs = []
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if args.tiny else 10)):
            X, edges, truth = block_model(inside, apart, seed, 150 if args.tiny else 1500)
            y = draw_labels(truth, "20 a class", seed)
            runs.append(scores(X, edges, y, truth, y < 0, "euclidean"))
        table[name] = pd.DataFrame(runs).mean()
    report(pd.DataFrame(table), "block_models", args.out, 1)


def citations(args):
    if args.planetoid is None:
        print("\nThe citation graphs need --planetoid.")
        return
    table = {}
    for name in args.graphs:
        X, edges, truth, train, test = citation_graph(args.planetoid, name)
        y = np.where(np.isin(np.arange(len(truth)), train), truth, -1)
        table[name] = scores(X, edges, y, truth, test, "cosine")
    report(pd.DataFrame(table), "citations", args.out, 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (block_models, citations)}
    parser = options(__doc__, list(parts))
    parser.add_argument("--planetoid", help="the data folder of github.com/kimiyoung/planetoid")
    parser.add_argument("--graphs", nargs="+", default=["cora", "citeseer", "pubmed"])
    warnings.simplefilter("ignore")
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args)
