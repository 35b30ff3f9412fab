"""Measure the warnings about doubtful input: how often they are wrong, and what they find."""

import warnings

import numpy as np
import pandas as pd
from measure import REGIMES, draw_labels, options, over_sets, report
from sources import KIND_OF, SETS, group_of, parse_and_fetch

from skmbo import MassConservingMBOClassifier
from skmbo._estimator.alarms import measure_scatter
from skmbo._estimator.seam import read_labeled_graph, relabel
from skmbo._input.targets import read_prior

MARKER = "looks like a marker|was read as the marker"


def says(pattern, function, *arguments):
    """Say whether a call gives a warning that matches."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", f".*({pattern})")
        function(*arguments)
    return bool(caught)


def in_words(y):
    """Name the classes so that their names say nothing, as numbers in a row would."""
    names = [
        "kind " + "".join(chr(97 + int(digit)) for digit in str(k)) for k in range(y.max() + 1)
    ]
    return np.array([*names, None])[y]


def with_marker(y, word, n_cells, seed):
    y = y.copy()
    y[np.random.default_rng(seed).permutation(np.flatnonzero(pd.isna(y)))[:n_cells]] = word
    return y


def highest_scatter(model):
    """Return the evidence against the most suspect class. `_ALARM` must exceed it."""
    fitted = read_labeled_graph(model)
    outcome = relabel(model, fitted.graph, fitted.labels, read_prior("auto", fitted.labels))
    return measure_scatter(outcome.left_out, outcome.left_out_scores[0], outcome.seeds).max()


def one_set(name, n_draws):
    X, truth = SETS[name]()
    model, y = MassConservingMBOClassifier(n_jobs=1), draw_labels(truth, REGIMES[1], 0)
    model.fit(X, y)
    runs = []
    for regime in REGIMES:
        for seed in range(2000, 2000 + n_draws):
            y = draw_labels(truth, regime, seed)
            words = in_words(y)
            cases = {
                "six cells of '?'": with_marker(words, "?", 6, seed),
                "six cells of any word": with_marker(words, "later", 6, seed),
                "any word for every gap": with_marker(words, "later", len(y), seed),
                "clean y, in words": words,
                "clean y, in numbers": y,
            }
            found = {case: says(MARKER, model.update_labels, each) for case, each in cases.items()}
            runs.append({"data": name, "scatter": highest_scatter(model)} | found)
    return pd.DataFrame(runs)


if __name__ == "__main__":
    args = parse_and_fetch(options(__doc__), n_draws=2)
    runs = over_sets(one_set, args.sets, args.draws).set_index("data")
    groups = runs.groupby([runs.index.map(group_of), runs.index.map(KIND_OF)])
    table = 100 * groups.mean().drop(columns="scatter")
    table["highest scatter of a true class"] = groups["scatter"].max()
    report(table.T, "alarms", args.out, 1)
    alarms = runs.filter(like="clean").groupby("data").sum()
    report(alarms[alarms.any(axis=1)], "false_alarms", args.out, 0)
