"""Compare skmbo's accuracy with its peers', and take its recipe apart."""

import tempfile
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib import pyplot
from measure import REGIMES, accuracy, draw_labels, macro_f1, options, over_sets, report
from peers import Peers, scaled
from sklearn.linear_model import LogisticRegression
from sources import KIND_OF, MAIN_SETS, SETS, group_of, parse_and_fetch
from variants import graph_of, label_by

from skmbo import AllenCahnClassifier, MassConservingMBOClassifier, MultiClassObstacleClassifier
from skmbo._learners import LEARNERS
from skmbo._model.stacking import fitted_coefficients

MBO = MassConservingMBOClassifier
FIRST_SEED = 1000  # the defaults were chosen on other draws
SCORES = {"accuracy": accuracy, "macro_f1": macro_f1}
PLOTTED = {
    "skmbo MBO": ("#0072B2", "-"),
    "skmbo MBO, graph alone": ("#0072B2", ":"),
    "LabelSpreading, tuned": ("#E69F00", "-"),
    "LogisticRegression": ("#D55E00", "--"),
    "RandomForest": ("#009E73", "-."),
}


def classifier(X, cache, Classifier=MBO, **params):
    """Return a function from y to the class of every row."""
    model = Classifier(n_jobs=1, memory=cache, **params)
    return lambda y: (
        (model.update_labels(y) if hasattr(model, "graph_") else model.fit(X, y)).transduction_
    )


def ours_and_peers(X, prior, cache):
    ours = partial(classifier, X, cache)
    return {
        "skmbo MBO": ours(),
        "skmbo AllenCahn": ours(AllenCahnClassifier),
        "skmbo MultiClassObstacle": ours(MultiClassObstacleClassifier),
        "skmbo MBO, known prior": ours(class_prior=prior),
        "skmbo MBO, graph alone": ours(feature_weight=0),
    } | Peers(X, prior).methods()


def slow_peers(X, prior, cache):
    return Peers(X, prior).mbo_methods()


def variants(X, prior, cache):
    """Return the model with one part changed, and its other coefficients as they are."""
    ours, graph = partial(classifier, X, cache), graph_of(X, memory=cache)
    # No shift is believed, and the prior follows from the labels alone.
    off = {
        name: {"intercept": np.float64(-30)}
        for name in ("shift", "firmness", "label pseudo-counts")
    }
    known = partial(ours, class_prior=prior)
    learners = fitted_coefficients()["learners"]
    plain = [name for name in learners if LEARNERS[name].source == "labels"]

    def without(out):
        kept = {name: each for name, each in learners.items() if name != out}
        return partial(label_by, fitted_coefficients() | {"learners": kept}, graph)

    return {
        "whole": ours(),
        **{f"without {name}": without(name) for name in plain},
        "without the graph's weights": ours(affinity="connectivity"),
        "without the estimate of a shift": partial(label_by, fitted_coefficients() | off, graph),
        "without conserved masses": ours(AllenCahnClassifier, step_ratio=1, conserve_mass=False),
        "without the scheme": ours(fidelity=1e4),
        "known shares": known(),
        "known shares, without the scheme": known(fidelity=1e4),
    }


def score_methods(make_methods, name, n_draws):
    X, truth = SETS[name]()
    with tempfile.TemporaryDirectory() as cache:
        methods, rows = make_methods(X, np.bincount(truth), cache), []
        for regime, draw in product(REGIMES, range(n_draws)):
            y = draw_labels(truth, regime, FIRST_SEED + draw)
            for method, label in methods.items():
                found = label(y)
                scores = [np.nan if found is None else f(found, truth, y) for f in SCORES.values()]
                rows.append((name, regime, draw, method, *scores))
    print(f"{name} is done", flush=True)
    return pd.DataFrame(rows, columns=["data", "regime", "draw", "method", *SCORES])


def score_new_rows(name, n_draws):
    X, truth = SETS[name]()
    held = np.random.default_rng(0).random(len(truth)) < 0.2
    held[np.unique(truth, return_index=True)[1]] = False
    models = {"skmbo MBO": MBO(n_jobs=1), "skmbo MBO, graph alone": MBO(n_jobs=1, feature_weight=0)}
    models = {method: model.fit(X[~held], truth[~held]) for method, model in models.items()}
    peers, linear = Peers(X[~held], None), scaled(X)
    neighbors = peers.search.kneighbors(X[held], return_distance=False)
    rows = []
    for regime, draw in product(REGIMES, range(n_draws)):
        y = draw_labels(truth[~held], regime, FIRST_SEED + draw)
        found = {m: model.update_labels(y).predict_proba(X[held]) for m, model in models.items()}
        decided = {method: model.predict(X[held]) for method, model in models.items()}
        found["LabelSpreading, tuned"] = peers.tuned(y).label_distributions_[neighbors].mean(axis=1)
        regression = LogisticRegression().fit(linear[~held][y >= 0], y[y >= 0])
        found["LogisticRegression"] = regression.predict_proba(linear[held])
        for method, scores in found.items():
            # A floor spares LabelSpreading an infinite loss on the rows that it does not reach.
            scores = np.maximum(np.nan_to_num(scores), 1e-3)
            scores /= scores.sum(axis=1, keepdims=True)
            loss = -np.log(scores[np.arange(len(scores)), truth[held]]).mean()
            classes = decided.get(method, scores.argmax(axis=1))
            rows.append((name, method, 100 * np.mean(classes == truth[held]), loss))
    return pd.DataFrame(rows, columns=["data", "method", "accuracy", "log loss"])


def run(function, names, args):
    runs = over_sets(function, names, args.draws)
    return runs.assign(sets=runs.data.map(group_of), kind=runs.data.map(KIND_OF))


def by_kind(runs, score):
    return runs.pivot_table(score, "method", ["sets", "kind"], sort=False)


def transduction(args):
    runs = run(partial(score_methods, ours_and_peers), args.sets, args)
    for score in SCORES:
        report(by_kind(runs, score), score, args.out, 1)
    for by in ["sets", "kind", "regime"], ["sets", "kind", "data"]:
        table = runs.pivot_table("accuracy", by, "method", sort=False)
        report(table, f"by_{by[-1]}", args.out, 1)
    runs.to_csv(args.out / "runs.csv", index=False)
    plot(runs[runs.kind != "shapes"], args.out / "accuracy.png")


def plot(runs, path):
    kinds = runs.kind.unique()
    figure, axes = pyplot.subplots(
        1, len(kinds), figsize=(11, 3.8), squeeze=False, layout="constrained"
    )
    for ax, kind in zip(axes[0], kinds, strict=True):
        means = runs[runs.kind == kind].pivot_table("accuracy", "regime", "method", sort=False)
        for method, (color, style) in PLOTTED.items():
            ax.plot(means[method], style, color=color, marker="o", label=method)
        ax.set_title(f"{kind}, {runs[runs.kind == kind].data.nunique()} sets")
        ticks = [regime.replace("a class", "picked").replace(" ", "\n") for regime in means.index]
        ax.set_xticks(means.index, ticks)
        ax.grid(alpha=0.3)
    figure.supxlabel(
        "Labels for each class: picked from each, or on average in a random sample of the rows",
        fontsize="medium",
    )
    axes[0, 0].set_ylabel("Mean accuracy, %")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(PLOTTED))
    figure.savefig(path, dpi=100)


def mbo_peers(args):
    names = [name for name in args.sets if name in MAIN_SETS and KIND_OF[name] == "classic"]
    runs = run(partial(score_methods, slow_peers), names, args)
    scores = runs.groupby("method").accuracy
    report(scores.agg(mean="mean", timeouts=lambda s: s.isna().sum()), "mbo_peers", args.out, 1)


def ablation(args):
    names = [name for name in args.sets if name not in MAIN_SETS] or args.sets
    runs = run(partial(score_methods, variants), names, args)
    means = by_kind(runs.assign(score=(runs.accuracy + runs.macro_f1) / 2), "score")
    report(means.drop("whole") - means.loc["whole"], "ablation", args.out, 1)


def new_rows(args):
    # The shapes draw their rows from the same random stream, so whole ends would be held out.
    runs = run(score_new_rows, [name for name in args.sets if KIND_OF[name] != "shapes"], args)
    for score in "accuracy", "log loss":
        report(by_kind(runs, score), f"new_rows_{score.replace(' ', '_')}", args.out)


def optdigits(args):
    X, truth = SETS["digits" if args.tiny else "optdigits"]()
    model = MBO(class_prior=np.bincount(truth)).fit(X, truth)
    scores = {}
    for regime in REGIMES[:2]:
        draws = (draw_labels(truth, regime, FIRST_SEED + n) for n in range(2 if args.tiny else 100))
        scores[regime] = [accuracy(model.update_labels(y).transduction_, truth, y) for y in draws]
    report(pd.DataFrame(scores).agg(["mean", "std"]), "optdigits_known_prior", args.out)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (transduction, new_rows, ablation, mbo_peers, optdigits)
    }
    parser = options(__doc__, list(parts))
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=3)
    for name in args.parts:
        parts[name](args)
