"""Compare skmbo's accuracy with its peers', and take its recipe apart."""

import tempfile
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib import pyplot
from measure import REGIMES, accuracy, draw_labels, options, over_sets, report
from peers import Peers, spread
from scipy.sparse.csgraph import dijkstra
from sources import MAIN_SETS, SETS, citation_graph, parse_and_fetch
from variants import graph_of, label_by

from skmbo import AllenCahnClassifier, MassConservingMBOClassifier, MultiClassObstacleClassifier
from skmbo._transduction.pipeline import Method
from skmbo._transduction.start import rough_start

MBO = MassConservingMBOClassifier
FIRST_SEED = 1000  # the defaults were chosen on other draws


def nearest_label(seeded, constants):
    """Stand in for the label potential: 1 for the class of the nearest label on the graph."""
    lengths, seeds = seeded.edges.power(-0.5), seeded.seeds
    *_, nearest = dijkstra(lengths, indices=seeds.vertices, min_only=True, return_predecessors=True)
    return seeds.state[np.searchsorted(seeds.vertices, nearest)]


def our_methods(X, prior, cache):
    """Return functions from y to the class of every row."""

    def classifier(Classifier=MBO, **params):
        model = Classifier(n_jobs=1, memory=cache, **params)
        return lambda y: (
            (model.update_labels(y) if hasattr(model, "graph_") else model.fit(X, y)).transduction_
        )

    graph = graph_of(X, memory=cache)
    return {
        "skmbo MBO": classifier(),
        "skmbo AllenCahn": classifier(AllenCahnClassifier),
        "skmbo MultiClassObstacle": classifier(MultiClassObstacleClassifier),
        "skmbo MBO, known prior": classifier(class_prior=prior),
        "without the graph's weights": classifier(affinity="connectivity"),
        "without shared neighbours": classifier(affinity="gaussian"),
        "without the potential": partial(label_by, Method(potential=nearest_label), graph),
        "without the mass estimate": classifier(class_prior="labeled"),
        "without conserved masses": classifier(
            AllenCahnClassifier, step_ratio=1, conserve_mass=False
        ),
        "without the scheme": partial(label_by, Method(start=rough_start), graph, tau=1e-9),
    }


def transduction_rows(name, n_draws):
    X, truth = SETS[name]()
    prior = np.bincount(truth)
    with tempfile.TemporaryDirectory() as cache:
        methods = our_methods(X, prior, cache) | Peers(X, prior).methods()
        rows = []
        for regime, draw in product(REGIMES, range(n_draws)):
            y = draw_labels(truth, regime, FIRST_SEED + draw)
            for method, label in methods.items():
                found = label(y)
                score = np.nan if found is None else accuracy(found, truth, y)
                rows.append((name, regime, draw, method, score))
    print(f"{name} is done", flush=True)
    return pd.DataFrame(rows, columns=["data", "regime", "draw", "method", "accuracy"])


def held_out_rows(name, n_draws):
    X, truth = SETS[name]()
    held = np.random.default_rng(0).random(len(truth)) < 0.2
    model, peers = MBO(n_jobs=1).fit(X[~held], truth[~held]), Peers(X[~held], None)
    neighbors = peers.search.kneighbors(X[held], return_distance=False)
    rows = []
    for regime, draw in product(REGIMES, range(n_draws)):
        y = draw_labels(truth[~held], regime, FIRST_SEED + draw)
        for method, scores in {
            "skmbo MBO": model.update_labels(y).predict_proba(X[held]),
            "LabelSpreading, tuned": peers.tuned(y).label_distributions_[neighbors].mean(axis=1),
        }.items():
            # A floor spares the peer an infinite loss on the rows that it does not reach.
            scores = np.maximum(np.nan_to_num(scores), 1e-3)
            scores /= scores.sum(axis=1, keepdims=True)
            loss = -np.log(scores[np.arange(len(scores)), truth[held]]).mean()
            right = 100 * np.mean(scores.argmax(axis=1) == truth[held])
            rows.append((name, method, right, 100 * scores.max(axis=1).mean(), loss))
    return pd.DataFrame(rows, columns=["data", "method", "accuracy", "confidence", "log loss"])


def transduction(args):
    summarize(over_sets(transduction_rows, args.sets, args.draws), args)


def summarize(runs, args):
    report(
        runs.accuracy.isna().groupby(runs.method).sum().loc[lambda n: n > 0], "timeouts", args.out
    )
    runs.to_csv(args.out / "runs.csv", index=False)
    runs["sets"] = np.where(runs.data.isin(list(MAIN_SETS)), "main", "unseen")
    means = runs.groupby(["method", "sets", "draw"], sort=False).accuracy.mean()
    summary = means.groupby(["method", "sets"], sort=False).agg(["mean", "std"]).unstack()
    compared = runs[~runs.method.str.startswith("without")]
    main = compared[compared.sets == "main"]
    report(summary, "accuracy", args.out)
    for table, by in (main, "regime"), (compared, "data"):
        report(table.pivot_table("accuracy", by, "method", sort=False), f"by_{by}", args.out, 1)
    plot(main, args.out / "accuracy.png")


def plot(runs, path):
    order = runs.groupby("method").accuracy.mean().sort_values().index
    figure, axes = pyplot.subplots(1, 4, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, regime in zip(axes, REGIMES, strict=True):
        means = runs[runs.regime == regime].pivot_table("accuracy", "method", "draw").reindex(order)
        colors = ["#0072B2" if name.startswith("skmbo") else "#777777" for name in order]
        ax.hlines(order, means.min(axis=1), means.max(axis=1), colors=colors)
        ax.scatter(means.mean(axis=1), order, c=colors, zorder=3)
        ax.set_title(f"Labels: {regime}")
        ax.grid(axis="y", alpha=0.3)
    figure.supxlabel(f"Mean accuracy over {runs.data.nunique()} sets, %, with its range over draws")
    figure.savefig(path, dpi=100)


def probabilities(args):
    runs = over_sets(held_out_rows, [name for name in args.sets if name in MAIN_SETS], args.draws)
    report(runs.drop(columns="data").groupby("method").mean(), "held_out", args.out)


def optdigits(args):
    X, truth = SETS["digits" if args.tiny else "optdigits"]()
    model = MBO(class_prior=np.bincount(truth)).fit(X, truth)
    scores = {}
    for regime in REGIMES[:2]:
        draws = (draw_labels(truth, regime, FIRST_SEED + n) for n in range(2 if args.tiny else 100))
        scores[regime] = [accuracy(model.update_labels(y).transduction_, truth, y) for y in draws]
    report(pd.DataFrame(scores).agg(["mean", "std"]), "optdigits_known_prior", args.out)


def citations(args):
    if args.planetoid is None:
        print("\nThe citation graphs need --planetoid.")
        return
    scores = {}
    for name in "cora", "citeseer", "pubmed":
        edges, truth, train, test = citation_graph(args.planetoid, name)
        y = np.where(np.isin(np.arange(len(truth)), train), truth, -1)
        model = MBO(affinity="precomputed").fit(edges, y)
        peers = (spread(edges, y, alpha=a, max_iter=1000) for a in (0.2, 0.5, 0.8, 0.9, 0.99))
        right = [100 * (m.transduction_ == truth)[test] for m in (model, *peers)]
        best, reached = max(right[1:], key=np.mean), ~model.unreached_[test]
        scores[name] = {
            "skmbo MBO": right[0].mean(),
            "LabelSpreading, best alpha": best.mean(),
            "reached, %": 100 * reached.mean(),
            "skmbo MBO, reached": right[0][reached].mean(),
            "LabelSpreading, reached": best[reached].mean(),
        }
    report(pd.DataFrame(scores), "citations", args.out, 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (transduction, probabilities, optdigits, citations)}
    parser = options(__doc__, list(parts))
    parser.add_argument("--planetoid", help="the data folder of github.com/kimiyoung/planetoid")
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=3)
    for name in args.parts:
        parts[name](args)
