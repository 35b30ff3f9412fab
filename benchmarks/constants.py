"""Fit the constants of skmbo/_constants.py again on the main sets, and check on the unseen ones."""

import warnings
from dataclasses import asdict, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from measure import (
    REGIMES,
    accuracy,
    draw_labels,
    flip_labels,
    options,
    over_sets,
    report,
    shift_mix,
)
from scipy.optimize import minimize
from sources import SETS, group_of, parse_and_fetch
from variants import graph_of, label_by

from skmbo._constants import FITTED, FITTED_EDGES
from skmbo._runtime.threads import SERIAL, thread_pool
from skmbo._transduction.forecast import make_forecast
from skmbo._transduction.pipeline import Method
from skmbo.graph._edges import weigh_edges

IN_USE = asdict(FITTED_EDGES) | asdict(FITTED)
# These change no label, and are fitted for log loss. All others are fitted for accuracy.
CALIBRATION = [
    "smoothing_time",
    "state_floor",
    "state_weight",
    "state_weight_growth",
    "max_labels_per_class",
    "potential_weight",
    "class_offset",
    "potential_ceiling",
    "copy_doubt",
    "power",
    "power_growth",
    "power_trust",
    "mean_spread",
    "floor_labels",
    "floor_of_graph",
]
# gate.py and networks.py fit these.
ELSEWHERE = ("kernel_gate", "mean_gate", "network_")
SEARCHED = [name for name in IN_USE if name not in CALIBRATION and not name.startswith(ELSEWHERE)]
SHARES = {
    "noise_share",
    "cleaner_cut",
    "max_noise",
    "doubt_balance",
    "class_offset",
    "class_balance",
}  # these stay below 1


def moved(name, factor):
    """Return a constant times `factor`; for a share, the one whose odds are that many times its."""
    value = IN_USE[name]
    if name in SHARES:
        return factor * value / (1 - value + factor * value)
    return round(factor * value) if isinstance(value, int) else factor * value


def changed(constants, changes):
    return replace(
        constants, **{name: changes[name] for name in changes.keys() & asdict(constants)}
    )


def draws(truth, n_draws):
    """Yield labels from other seeds than those of the accuracy benchmark."""
    for regime, seed in product(REGIMES, range(n_draws)):
        yield draw_labels(truth, regime, seed)


def cases_of(name, labels, n_draws):
    """Return graphs, each with its truth, its labels of that kind, and the parameters to use."""
    X, truth = SETS[name]()
    graph, other = graph_of(X), truth.max()
    if labels == "ordinary":
        return [(graph, truth, y, {}) for y in draws(truth, n_draws)]
    cases = []
    for seed in range(n_draws):
        y = draw_labels(truth, "25 sampled", seed)
        if labels == "shifted":
            kept = shift_mix(truth, y, seed)
            cases.append((graph_of(X[kept]), truth[kept], y[kept], {}))
        elif labels == "noisy":
            cases.append((graph, truth, flip_labels(y, seed), {"pin_labels": False}))
        else:
            cases.append((graph, truth, np.where(y == other, -1, y), {"other_class": other}))
    return cases


def accuracy_gains(constants, labels, name, n_draws):
    """Return what halving and doubling each constant gains on one data set."""
    cases = cases_of(name, labels, n_draws)
    graphs = {id(graph): graph for graph, *_ in cases}
    neighbors = {key: graph.index.neighbors(SERIAL) for key, graph in graphs.items()}

    def score(**changes):
        method, scores = Method(constants=changed(FITTED, changes)), []
        for graph, truth, y, params in cases:
            affinity = graph.index.settings.affinity
            edges = weigh_edges(neighbors[id(graph)], affinity, changed(FITTED_EDGES, changes))
            found = label_by(method, replace(graph, edges=edges), y, **params)
            scores.append(accuracy(found, truth, y))
        return np.mean(scores)

    rows, before = [], score()
    for constant, factor in product(constants, (0.5, 2)):
        value = moved(constant, factor)
        rows.append((group_of(name), constant, f"{value:.4g}", score(**{constant: value}) - before))
    return pd.DataFrame(rows, columns=["sets", "constant", "value", "gain"])


def labelling(args):
    """Take one round of a coordinate search. Adopt a gain on the main sets, and run it again."""
    gains = over_sets(partial(accuracy_gains, args.constants, args.labels), args.sets, args.draws)
    table = gains.groupby(["constant", "value", "sets"], sort=False).gain.agg(["mean", "sem"])
    report(table.unstack(sort=False), "constants_accuracy", args.out)


def calibration_cases(name, n_draws):
    """Return, for each draw, what the probabilities are made from, and the rows to score."""
    X, truth = SETS[name]()
    graph, inputs, cases = graph_of(X), [], []

    def keep_inputs(*arguments):
        inputs[:] = arguments[:-1]
        return make_forecast(*arguments)

    for y in draws(truth, n_draws):
        label_by(Method(forecast=keep_inputs), graph, y)
        reached = inputs[0].reached
        rows = np.flatnonzero((y < 0) & reached[graph.vertex_of_row])
        vertices = np.cumsum(reached)[graph.vertex_of_row[rows]] - 1
        cases.append((tuple(inputs), (vertices, truth[rows])))
    return cases


def log_loss(cases, constants):
    losses = []
    for inputs, entries in cases:
        forecast = make_forecast(*inputs, constants)
        losses.append(
            -np.log(forecast.tilts.all_rows.apply(forecast.probabilities)[entries]).mean()
        )
    return np.mean(losses)


def calibration(args):
    """Minimise the log loss on the main sets, over all constants of the probabilities at once."""
    cases = {"main": [], "unseen": []}
    for name in args.sets:
        cases[group_of(name)] += calibration_cases(name, args.draws)

    def constants_at(logs):
        factors = zip(CALIBRATION, np.exp(logs), strict=True)
        return replace(FITTED, **{name: moved(name, factor) for name, factor in factors})

    with thread_pool(1):
        best = minimize(
            lambda logs: log_loss(cases["main"], constants_at(logs)),
            np.zeros(len(CALIBRATION)),
            bounds=[(-2, 2)] * len(CALIBRATION),
            options={"maxiter": 1 if args.tiny else 12, "eps": 1e-2},
        )
    table = {}
    for title, constants in {"in use": FITTED, "fitted again": constants_at(best.x)}.items():
        table[title] = {name: getattr(constants, name) for name in CALIBRATION}
        for group in filter(cases.get, cases):
            table[title][f"log loss, {group}"] = log_loss(cases[group], constants)
    report(pd.DataFrame(table), "constants_calibration", args.out, 3)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (labelling, calibration)}
    parser = options(__doc__, list(parts))
    parser.add_argument(
        "--constants", nargs="+", choices=SEARCHED, default=SEARCHED, metavar="NAME"
    )
    kinds = "ordinary", "shifted", "noisy", "hidden"
    parser.add_argument("--labels", choices=kinds, default="ordinary", help="hidden: one class")
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=2)
    for name in args.parts:
        parts[name](args)
