"""Fit the gate's slopes in skmbo/_constants.py again on the main sets, and check on the others."""

import warnings
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
from measure import REGIMES, draw_labels, options, over_sets, report
from scipy.optimize import minimize
from scipy.special import softmax
from sources import KIND_OF, SETS, group_of, parse_and_fetch
from variants import graph_of

from skmbo._constants import FITTED, Evidence
from skmbo._input.labels import parse_labels
from skmbo._input.prior import read_prior
from skmbo._runtime.threads import SERIAL
from skmbo._transduction.feature_scores import Features
from skmbo._transduction.lessons import learn_beside_neighbors
from skmbo._transduction.potential import label_potential
from skmbo._transduction.seeded_graph import plant_seeds
from skmbo._transduction.seeds import Seeds
from skmbo._transduction.trials import Trials

GATE_REGIMES = (*REGIMES, "200 sampled")
KIND_WEIGHTS = {"classic": 2, "tables": 3, "embeddings": 1}  # the gap serves the shapes
N_ROWS = 600  # of each draw, on which it is scored
STEEPNESS = 8  # of the soft argmax that makes the score smooth
F1_SHARE = 0.4  # of the score; the rest is accuracy
RIDGE = 1e-5  # on the slopes of standardised evidence


def cases_of(name, n_draws):
    """Return, for each draw, the gate's evidence, and the parts and truth of some hidden rows."""
    X, truth = SETS[name]()
    graph, cases = graph_of(X), []
    for regime, seed in product(GATE_REGIMES, range(n_draws)):
        y = draw_labels(truth, regime, seed)
        labels = parse_labels(y)
        seeded = plant_seeds(graph, Seeds.gather(labels, graph), 0, SERIAL)
        seeds = seeded.seeds.within(seeded.reached)
        features = Features.place(graph.index.features(SERIAL), graph.sizes, seeds, SERIAL, FITTED)
        if features is None:
            continue
        trials = Trials(seeded, label_potential(seeded, FITTED), read_prior("auto", labels), FITTED)
        lessons = learn_beside_neighbors(features, trials)
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(y < 0))[:N_ROWS]
        parts = np.stack([part[graph.vertex_of_row[rows]].T for part in lessons.parts])
        is_class = np.arange(truth.max() + 1)[:, None] == truth[rows]
        cases.append(
            (name, lessons.log_odds[0], lessons.evidence, parts.astype(np.float32), is_class)
        )
    return pd.DataFrame(cases, columns=["data", "for_graph", "evidence", "parts", "is_class"])


def smooth_score(log_odds, parts, is_class):
    """Return a mix of soft accuracy and soft macro-F1, and its slope in each log-odds."""
    weights = softmax(log_odds)
    chances = softmax(np.tensordot(np.float32(STEEPNESS * weights), parts, 1), axis=0)
    hits, sizes = (chances * is_class).sum(axis=1), chances.sum(axis=1) + is_class.sum(axis=1)
    per_class = 2 * F1_SHARE / (sizes + 1e-9) / is_class.any(axis=1).sum()
    per_hit = (1 - F1_SHARE) / is_class.shape[1] + per_class
    by_chance = per_hit[:, None] * is_class - (per_class * hits / (sizes + 1e-9))[:, None]
    by_logit = chances * (by_chance - (chances * by_chance).sum(axis=0))
    by_weight = STEEPNESS * np.tensordot(parts, by_logit, 2)
    return per_hit @ hits, weights * (by_weight - weights @ by_weight)


def mean_score(slopes, cases):
    """Return the score over the cases, with the kinds weighted, and its slope in the gate's."""
    evidence = np.array(cases.evidence.tolist())
    log_odds = np.c_[cases.for_graph, evidence @ slopes.T]
    results = map(smooth_score, log_odds, cases.parts, cases.is_class)
    scores, by_log_odds = map(np.array, zip(*results, strict=True))
    kinds = cases.data.map(KIND_OF)
    weights = (kinds.map(KIND_WEIGHTS) / kinds.map(Counter(kinds))).to_numpy()
    weights = 100 * weights / weights.sum()
    return weights @ scores, (weights[:, None] * by_log_odds[:, 1:]).T @ evidence


def fit_slopes(cases, max_iter):
    """Maximise the score, from a gate that trusts all three parts alike."""
    evidence = np.array(cases.evidence.tolist())
    to_standard = np.diag(1 / np.where(evidence.std(axis=0) > 0, evidence.std(axis=0), 1))
    to_standard[1:, 0] = -evidence.mean(axis=0)[1:] * to_standard.diagonal()[1:]

    def loss(flat):
        score, slope = mean_score(flat.reshape(2, -1) @ to_standard, cases)
        return 100 * RIDGE * flat @ flat - score, 200 * RIDGE * flat - (
            slope @ to_standard.T
        ).ravel()

    best = minimize(loss, np.zeros(2 * len(to_standard)), jac=True, options={"maxiter": max_iter})
    return best.x.reshape(2, -1) @ to_standard


def main(args):
    names = [name for name in args.sets if KIND_OF[name] in KIND_WEIGHTS]
    cases = over_sets(cases_of, names, args.draws)
    groups = dict(list(cases.groupby(cases.data.map(group_of))))
    fitted = fit_slopes(groups["main"], max_iter=2 if args.tiny else 100)
    table = {}
    for title, slopes in (
        ("in use", np.array([FITTED.kernel_gate, FITTED.mean_gate])),
        ("fitted again", fitted),
    ):
        names = (f"{model}, {field}" for model in ("kernel", "means") for field in Evidence._fields)
        table[title] = dict(zip(names, slopes.ravel(), strict=True))
        table[title] |= {f"score, {name}": mean_score(slopes, groups[name])[0] for name in groups}
    report(pd.DataFrame(table), "gate", args.out)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(parse_and_fetch(options(__doc__), n_draws=6))
