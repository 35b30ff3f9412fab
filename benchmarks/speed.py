"""Time skmbo beside its peers. Run it with nothing else running."""

import subprocess
import sys
import warnings
from functools import partial
from itertools import product

import fashion
import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib import pyplot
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
from sklearn.datasets import make_circles, make_moons
from sources import FASHION_FOLDER, SETS, many_texts, mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import MultiClassObstacleClassifier
from skmbo.graph import nearest_neighbors

SMALL_SETS = (
    "usps digits segment spambase mnist5k phoneme texture optdigits satimage shuttle pendigits"
)
FIRST_SCRIPT = """
from sklearn.datasets import load_digits
from {} import {} as Model
X, y = load_digits(return_X_y=True)
y[50:] = -1
Model({}).fit(X, y).predict(X[:100] + 1)
"""


def bare_search_seconds(X, args):
    """Time pynndescent alone, warm. A tiny run spares its compilation."""
    if args.tiny:
        return seconds(nearest_neighbors, X)
    from pynndescent import NNDescent

    search = partial(NNDescent, n_neighbors=16, random_state=0, n_jobs=-1)
    search(X[:5000].copy())
    return seconds(search, X, repeats=2)


def images(args):
    ours = fashion.compare(args).loc["fit, s"].iloc[0]
    bare = bare_search_seconds(fashion.load(args)[0], args)
    row = {"fit, s": ours, "pynndescent's bare search, s": bare, "ratio": ours / bare}
    report(pd.Series(row), "fashion_search", args.out)


def graph_peers(args):
    import graphlearning as gl
    from peers import graph_learning

    X, truth, y = fashion.load(args)
    ours = seconds(MBO().fit, X, y, repeats=2)
    graphs = []
    search = seconds(lambda: graphs.append(gl.weightmatrix.knn(X, 10)))
    with_prior = partial(graph_learning, class_priors=np.bincount(truth) / len(truth))
    times = {
        "skmbo MBO": ours,
        "Poisson": search + seconds(graph_learning, "poisson", graphs[0], y),
        "PoissonMBO": search + seconds(with_prior, "poisson_mbo", graphs[0], y),
    }
    table = pd.DataFrame({"s": times})
    report(table.assign(relative=table.s / ours), "fashion_peers", args.out)


def fit_mixture(n_rows, args):
    X, truth = mixture(n_rows)
    y, model = draw_labels(truth, "5 a class", seed=0), MBO()
    if not args.tiny:
        MBO().fit(X[:40_000], np.r_[truth[:50], np.full(39_950, -1)])  # warm
    with stage_times() as stages:
        row = {"fit, s": seconds(model.fit, X, y), "peak memory, GB": peak_gigabytes()}
    row["accuracy, %"] = accuracy(model.transduction_, truth, y)
    row["labelling over the search"] = labelling_seconds(stages) / stages["neighbours"]
    return row | {f"{stage}, s": time for stage, time in stages.items()}


def rows(args):
    sizes = (500, 5000) if args.tiny else (100_000, 1_000_000)
    table = pd.DataFrame({size: isolated(fit_mixture, size, args) for size in sizes})
    report(table.assign(growth=table[sizes[1]] / table[sizes[0]]), "rows", args.out)


def limit(args):
    row = isolated(fit_mixture, 500 if args.tiny else 5_000_000, args)
    report(pd.Series(row), "limit", args.out)


def one_row(args):
    X, truth = mixture(2000 if args.tiny else 200_000, 4)
    y, table = draw_labels(truth, "5 a class", seed=0), {}
    queries = mixture(200, 4, seed=1)[0][:, None]
    for name, model in {"skmbo": MBO(), "LabelSpreading": tuned_label_spreading()}.items():
        model.fit(X, y)
        first, *later = (1000 * seconds(model.predict, row) for row in queries)
        table[name] = {"first call, ms": first, "median of the later, ms": np.median(later)}
    report(pd.DataFrame(table), "one_row", args.out)


def fit_texts(name, args):
    warnings.simplefilter("ignore")
    X, truth = mixture(500) if args.tiny else many_texts()
    y = draw_labels(truth, "25 sampled", seed=0)
    model = MBO() if name == "skmbo" else tuned_label_spreading(n_jobs=-1)
    row = {"first fit in a process, s": seconds(model.fit, sp.csr_matrix(X), y)}
    return row | {"accuracy, %": accuracy(model.transduction_, truth, y)}


def texts(args):
    table = {name: isolated(fit_texts, name, args) for name in ("skmbo", "LabelSpreading")}
    report(pd.DataFrame(table), "texts", args.out)


def small(args):
    runs = []
    for name in ["digits"] if args.tiny else SMALL_SETS.split():
        X, truth = SETS[name]()
        for seed in range(3):
            y = draw_labels(truth, "5 a class", seed)
            ours, *peers = (
                seconds(model.fit, X, y, repeats=3)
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
    """Fit the same rows with 50 classes and with 500: their 500 clusters, in groups and alone."""
    few, many = (3, 30) if args.tiny else (50, 500)
    X, clusters = mixture(50 * many, n_classes=many)
    is_labeled, table = draw_labels(clusters, "5 a class", seed=0) >= 0, {}
    for n_classes in few, many:
        y = np.where(is_labeled, clusters % n_classes, -1)
        model = MultiClassObstacleClassifier()
        if n_classes == few:
            model.fit(X, y)  # warm
        with stage_times() as stages:
            total = seconds(model.fit, X, y)
        table[n_classes] = {
            "fit, s": total,
            "labelling, s": labelling_seconds(stages),
            "scheme, s": stages["scheme"],
        }
    table = pd.DataFrame(table)
    report(table.assign(growth=table[many] / table[few]), "classes", args.out)


def features(args):
    """Time what the feature learners add to a fit on the graph alone, with few labels and many."""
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
    """Time a whole script, with its imports. Each run finds an empty compile cache."""
    scripts = {
        "skmbo": ("skmbo", "MassConservingMBOClassifier", ""),
        "LabelSpreading": ("sklearn.semi_supervised", "LabelSpreading", "'knn', n_neighbors=10"),
    }

    def run(words):
        with empty_compile_cache():
            subprocess.check_call(
                [sys.executable, "-W", "ignore", "-c", FIRST_SCRIPT.format(*words)]
            )

    times = {
        name: seconds(run, each, repeats=1 if args.tiny else 3) for name, each in scripts.items()
    }
    report(pd.Series(times | {"ratio": times["skmbo"] / times["LabelSpreading"]}), "cold", args.out)


def more_rows(args):
    """Keep five labels for each class, and add unlabelled rows."""
    sizes = (300, 600) if args.tiny else (2000, 20_000, 200_000, 1_000_000)
    shapes = {
        "moons": lambda seed: make_moons(sizes[-1], noise=0.12, random_state=seed),
        "rings": lambda seed: make_circles(sizes[-1], noise=0.08, factor=0.5, random_state=seed),
        "mixture": lambda seed: mixture(sizes[-1], seed=seed),
    }
    runs = []
    for (name, make), seed in product(shapes.items(), range(1 if args.tiny else 3)):
        (X, truth), y = make(seed), np.full(sizes[-1], -1)
        y[: sizes[0]] = draw_labels(truth[: sizes[0]], "5 a class", seed)
        for n in sizes:
            runs.append((name, n, accuracy(MBO().fit_predict(X[:n], y[:n]), truth[:n], y[:n])))
    runs = pd.DataFrame(runs, columns=["data", "rows", "accuracy"])
    report(runs.pivot_table("accuracy", "data", "rows"), "more_rows", args.out, 1)


if __name__ == "__main__":
    chosen = (
        cold,
        small,
        one_row,
        classes,
        features,
        images,
        graph_peers,
        texts,
        rows,
        limit,
        more_rows,
    )
    parts = {part.__name__: part for part in chosen}
    parser = options(__doc__, list(parts))
    parser.add_argument("--folder", default=FASHION_FOLDER, help="of Fashion-MNIST's IDX files")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args)
