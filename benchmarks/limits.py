"""Measure the limits that the manual states: memory, and what the checks of the input cost."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
from measure import draw_labels, options, report, seconds
from sklearn.datasets import load_digits, load_iris, make_blobs
from sklearn.metrics.pairwise import euclidean_distances
from sources import mixture

from skmbo import AllenCahnClassifier, MassConservingMBOClassifier, MultiClassObstacleClassifier
from skmbo._input.labels import parse_labels
from skmbo._input.targets import bytes_needed
from skmbo._input.training import read_training_data
from skmbo.graph import knn_graph

MBO = MassConservingMBOClassifier


def peak_bytes(model, X, y):
    model.fit(X[:300], np.arange(300) % 3)  # compile
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def classes(tiny):
    """Measure the peak for each row and class, beside what a fit checks before it starts."""
    n_rows, n_classes = (400, 10) if tiny else (12_000, 300)
    X, truth = make_blobs(n_rows, 12, centers=n_classes, cluster_std=3.5, random_state=0)
    few = draw_labels(truth, "3 a class", 0)
    cases = {
        "MBO": (MBO(), few),
        "Allen-Cahn": (AllenCahnClassifier(), few),
        "multi-class obstacle": (MultiClassObstacleClassifier(), few),
        "other_class": (MBO(other_class=n_classes), few),
        "all rows labelled": (MBO(), truth),
        "pin_labels=False": (MBO(pin_labels=False), few),
        "both": (MBO(pin_labels=False), truth),
    }
    table = {
        name: {
            "peak": peak_bytes(model, X, y),
            "checked": bytes_needed(parse_labels(y), model.pin_labels, len(y)),
        }
        for name, (model, y) in cases.items()
    }
    return pd.DataFrame(table).T / (n_rows * n_classes)


def rows(tiny):
    """Measure the peak beside X itself, for ten classes."""
    table = {}
    for name, shape in {"wide": (10_000, 2000), "narrow": (200_000, 4)}.items():
        n_rows, n_columns = (400, 4) if tiny else shape
        X, truth = make_blobs(n_rows, n_columns, centers=10, cluster_std=4, random_state=0)
        for dtype in np.float32, np.float64:
            table_X = X.astype(dtype)
            peak = peak_bytes(MBO(), table_X, draw_labels(truth, "5 a class", 0))
            table[name, dtype.__name__] = {
                "copies of X": peak / table_X.nbytes,
                "bytes a row": peak / n_rows,
            }
    return pd.DataFrame(table).T


def share_of_checks(model, X, y):
    """Time the reading of the input, with all its checks, beside a whole fit."""
    reading, fit = (seconds(f, model, X, y, repeats=10) for f in (read_training_data, MBO.fit))
    return {"ms a fit": 1000 * fit, "reading, %": 100 * reading / fit}


def checks(tiny):
    iris, (digits, truth) = load_iris(return_X_y=True), load_digits(return_X_y=True)
    cases = {"iris, 150 rows": (MBO(), *iris)}
    if not tiny:
        cases |= {
            "digits, 1,797 rows": (MBO(), digits, truth),
            "digits, as a frame": (MBO(), pd.DataFrame(digits).add_prefix("pixel"), truth),
            "digits, as distances": (MBO(metric="precomputed"), euclidean_distances(digits), truth),
            "digits, as edges": (MBO(affinity="precomputed"), knn_graph(digits), truth),
            "mixture, 20,000 rows": (MBO(), *mixture(20_000)),
        }
    table = {
        name: share_of_checks(model, X, draw_labels(truth, "5 a class", 0))
        for name, (model, X, truth) in cases.items()
    }
    return pd.DataFrame(table).T


if __name__ == "__main__":
    parts = {"classes": classes, "rows": rows, "checks": checks}
    args = options(__doc__, list(parts)).parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        report(parts[name](args.tiny), f"limits_{name}", args.out, 1)
