"""Time skmbo beside its peers. Run it with nothing else running."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import fashion
import numpy as np
import pandas as pd
from matplotlib import pyplot
from measure import (
    draw_labels,
    held_gigabytes,
    isolated,
    options,
    peak_gigabytes,
    report,
    seconds,
    stage_times,
    tuned_label_spreading,
    watch,
)
from sources import FASHION_FOLDER, SETS, mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors

SMALL_SETS = "segment phoneme mnist5k texture optdigits satimage spambase shuttle pendigits"
FIRST_FIT = """
import time
start = time.perf_counter()
from sklearn.datasets import load_digits
from skmbo import MassConservingMBOClassifier
X, y = load_digits(return_X_y=True)
y[50:] = -1
imported = time.perf_counter()
MassConservingMBOClassifier(feature_weight=0).fit(X, y)
print(imported - start, time.perf_counter() - imported)
"""


def bare_search_seconds(X, args):
    """Time pynndescent alone, warm. A tiny run spares its compilation."""
    if args.tiny:
        return seconds(nearest_neighbors, X)
    from pynndescent import NNDescent

    search = partial(NNDescent, n_neighbors=16, random_state=0, n_jobs=-1)
    search(X[:5000].copy())
    return seconds(search, X, repeats=1 if len(X) > 10**5 else 2)


def images(args):
    import graphlearning as gl
    from peers import graph_learning

    fashion.compare(args)
    X, truth, y = fashion.load(args)
    ours = seconds(MBO(feature_weight=0).fit, X, y, repeats=2)
    graphs = []
    search = seconds(lambda: graphs.append(gl.weightmatrix.knn(X, 10)))
    with_prior = partial(graph_learning, class_priors=np.bincount(truth) / len(truth))
    times = {
        "skmbo MBO, graph alone": ours,
        "bare search": bare_search_seconds(X, args),
        "Poisson": search + seconds(graph_learning, "poisson", graphs[0], y),
        "PoissonMBO": search + seconds(with_prior, "poisson_mbo", graphs[0], y),
    }
    table = pd.DataFrame({"s": times})
    report(table.assign(relative=table.s / ours), "fashion_peers", args.out)


def fit_mixture(n_rows, args):
    X, truth = mixture(n_rows)
    y = draw_labels(truth, "5 a class", seed=0)
    if not args.tiny:
        MBO(neighbors_algorithm="pynndescent").fit(X[:40_000], truth[:40_000])  # warm
    with watch(held_gigabytes) as held:
        row = {
            "fit, s": seconds(MBO(feature_weight=0).fit, X, y),
            "peak memory, GB": max(peak_gigabytes(), *held),
        }
    return row | {"bare search, s": bare_search_seconds(X, args)}


def rows(args):
    sizes = (500, 5000) if args.tiny else (100_000, 1_000_000)
    table = pd.DataFrame({size: isolated(fit_mixture, size, args) for size in sizes})
    table["growth"] = table[sizes[1]] / table[sizes[0]]
    table.loc["fit / search"] = table.loc["fit, s"] / table.loc["bare search, s"]
    report(table, "rows", args.out)


def small(args):
    runs = []
    for name in ["digits"] if args.tiny else SMALL_SETS.split():
        X, truth = SETS[name]()
        for seed in range(3):
            y = draw_labels(truth, "5 a class", seed)
            ours, *peers = (
                seconds(model.fit, X, y, repeats=2)
                for model in (MBO(), tuned_label_spreading(), tuned_label_spreading(n_jobs=-1))
            )
            runs.append((f"{name} {X.shape[0]}x{X.shape[1]}", ours, ours / min(peers)))
    runs = pd.DataFrame(runs, columns=["data", "seconds", "ratio"])
    report(runs.groupby("data", sort=False).agg(["median", "min", "max"]), "small", args.out, 3)
    figure, ax = pyplot.subplots(layout="constrained")
    ax.scatter(runs.ratio, runs.data, color="#0072B2")
    ax.axvline(1, color="k")
    ax.set(xlabel="Fit time over tuned LabelSpreading's, by draw", xlim=(0, None))
    figure.savefig(args.out / "small.png")


def classes(args):
    """Label one graph with 10 classes and with 100: its 100 clusters, in groups and alone."""
    X, clusters = mixture(3000 if args.tiny else 50_000, n_classes=100)
    model, table = MBO(feature_weight=0).fit(X, clusters % 10), {}
    for n_classes in 10, 100:
        y = np.where(draw_labels(clusters, "5 a class", seed=0) < 0, -1, clusters % n_classes)
        with stage_times() as stages:
            total = seconds(model.update_labels, y)
        table[n_classes] = {"scheme, s": stages["scheme"], "all but the graph, s": total}
    table = pd.DataFrame(table)
    report(table.assign(growth=table[100] / table[10]), "classes", args.out)


def features(args):
    """Time what the feature models add to a fit on the graph alone, with few labels and many."""
    cases = {
        "Fashion-MNIST": (lambda: fashion.load(args)[:2], (50, 10_000)),
        "50,000 x 50": (partial(mixture, 1000 if args.tiny else 50_000), (25_000,)),
        "200,000 x 50": (partial(mixture, 2000 if args.tiny else 200_000), (100_000,)),
    }
    table = {}
    for name, (load, counts) in cases.items():
        X, truth = load()
        for count in counts:
            y = np.where(np.arange(len(X)) < min(count, len(X) // 2), truth, -1)
            model = MBO(feature_weight=0)
            fit = seconds(model.fit, X, y, repeats=2)
            alone = seconds(model.update_labels, y, repeats=3)
            both = seconds(model.set_params(feature_weight="auto").update_labels, y, repeats=3)
            row = {"graph alone, s": fit, "added, s": both - alone, "share": (both - alone) / fit}
            table[f"{name}, {count:,} labels"] = row
    report(pd.DataFrame(table).T, "features", args.out)


def cold(args):
    table = {}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ if args.tiny else {**os.environ, "NUMBA_CACHE_DIR": cache}
        for name in "first process", "later process":
            output = subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=environment)
            table[name] = [float(word) for word in output.split()]
    report(pd.DataFrame(table, index=["imports, s", "fit, s"]), "cold_start", args.out)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cold, small, classes, features, images, rows)}
    parser = options(__doc__, list(parts))
    parser.add_argument("--folder", default=FASHION_FOLDER, help="of Fashion-MNIST's IDX files")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args)
