"""Hold what skmbo says of its own result against the labels that it never saw."""

import warnings
import zlib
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
from peers import scaled
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sources import KIND_OF, SETS, group_of, parse_and_fetch

from skmbo import MassConservingMBOClassifier
from skmbo._backends.arrays import stack_blocks
from skmbo.labeling import pseudo_labels, rank_labels, suggest_rows
from skmbo.model_selection import estimate_score, estimate_shares

FIRST_SEED = 1000  # the constants were chosen on other draws
REGIME = "25 sampled"
ERROR_RATE = 0.1
# One label for each class is left out, since it cannot be validated.
KINDS = dict.fromkeys(REGIMES[1:], "ordinary") | {"20 a class": "picked"}


def fits(X, truth, n_draws, first_seed=FIRST_SEED):
    """Yield a model, its labels and its seed for each draw. One graph serves them all."""
    model = MassConservingMBOClassifier(n_jobs=1).fit(X, truth)
    for seed in range(first_seed, first_seed + n_draws):
        y = draw_labels(truth, REGIME, seed)
        yield model.set_params(class_prior="auto").update_labels(y), y, seed


def mean_auc(truth, probabilities):
    return np.mean([roc_auc_score(truth == k, probabilities[:, k]) for k in np.unique(truth)])


def probabilities(name, n_draws):
    """Score the probabilities of the unlabelled rows, and of a fifth kept out of the fit."""
    X, truth = SETS[name]()
    is_new = np.random.default_rng(FIRST_SEED).random(len(truth)) < 0.2
    is_new[np.unique(truth, return_index=True)[1]] = False
    linear, rates, rows = scaled(X), np.bincount(truth) / len(truth), []
    for model, y, _ in fits(X[~is_new], truth[~is_new], n_draws):
        regression = LogisticRegression(max_iter=1000).fit(linear[~is_new][y >= 0], y[y >= 0])
        scored = {"training": np.flatnonzero(~is_new)[y < 0], "new": np.flatnonzero(is_new)}
        ours = {
            "training": model.label_distributions_[y < 0],
            "new": model.predict_proba(X[is_new]),
        }
        for kind, chosen in scored.items():
            found = {
                "skmbo": ours[kind],
                "LogisticRegression": regression.predict_proba(linear[chosen]),
                "base rate": np.tile(rates, (len(chosen), 1)),
            }
            for method, scores in found.items():
                loss = log_loss(truth[chosen], scores, labels=model.classes_)
                rows.append((f"log loss, {kind} rows, {method}", loss))
                rows.append((f"AUC, {kind} rows, {method}", mean_auc(truth[chosen], scores)))
    return pd.DataFrame(rows, columns=["figure", "value"]).assign(data=name)


def propose(model, truth, n_labels, seed):
    """Go from 2 labels a class to about `n_labels`, in four batches from `suggest_rows`."""
    y = draw_labels(truth, "2 a class", seed)
    batch = max((n_labels - np.count_nonzero(y >= 0)) // 4, 1)
    model.set_params(class_prior="graph").update_labels(y)
    for _ in range(4):
        rows = suggest_rows(model, batch)
        y[rows] = truth[rows]
        model.update_labels(y)
    return y


def copy_labels(X, truth, y, seed, n_copies=3):
    """Add near copies of the labelled rows, as augmentation makes them."""
    rows = np.r_[: len(y), np.flatnonzero(y >= 0).repeat(n_copies)]
    X, copies = X[rows], slice(len(y), None)
    noise = np.random.default_rng(seed).normal(1, 0.05, X[copies].shape)
    return stack_blocks([X[: len(y)], X[copies] * noise]), truth[rows], y[rows]


def labelings(X, truth, n_draws):
    """Yield a kind of labels, a model fitted on such, and its truth and y."""
    for model, y, seed in fits(X, truth, n_draws):
        kept, fresh = shift_mix(truth, y, seed), MassConservingMBOClassifier(n_jobs=1)
        if (y[kept] < 0).any():
            yield "shifted", fresh.fit(X[kept], y[kept]), truth[kept], y[kept]
        more_rows, more_truth, more_y = copy_labels(X, truth, y, seed)
        yield "copied", fresh.fit(more_rows, more_y), more_truth, more_y
        for regime, kind in KINDS.items():
            labels = draw_labels(truth, regime, seed)
            yield kind, model.update_labels(labels), truth, labels
        y = propose(model, truth, np.count_nonzero(y >= 0), seed)
        yield "proposed", model, truth, y


def limits(name, n_draws):
    """Judge the interval of `estimate_score`, and the limit of `pseudo_labels`."""
    rows = []
    for kind, model, truth, y in labelings(*SETS[name](), n_draws):
        estimate, trusted = estimate_score(model), pseudo_labels(model, ERROR_RATE)
        true_score = accuracy(model.transduction_, truth, y) / 100
        is_wrong = trusted.labels != truth[trusted.rows]
        is_kept = is_wrong.sum() <= ERROR_RATE * len(is_wrong)
        figures = {
            "interval holds the accuracy": estimate.low <= true_score <= estimate.high,
            "interval's width": estimate.high - estimate.low,
            "estimate less accuracy": estimate.score - true_score,
            "pseudo-labels keep the limit": is_kept,
            "the same, where any are taken": is_kept if len(is_wrong) else np.nan,
            "rows taken": len(is_wrong) / np.count_nonzero(y < 0),
        }
        rows += [(kind, *each) for each in figures.items()]
    return pd.DataFrame(rows, columns=["kind", "figure", "value"]).assign(data=name)


def shares(name, n_draws):
    """Judge `estimate_shares`. An error is the share of the rows that would have to move."""
    (X, truth), runs = SETS[name](), []
    whole, linear = MassConservingMBOClassifier(n_jobs=1).fit(X, truth), scaled(X)
    first = zlib.crc32(name.encode())  # or all sets would shift alike
    for seed, regime in product(range(first, first + n_draws), [*REGIMES, "20 a class"]):
        y = draw_labels(truth, regime, seed)
        cases = [(KINDS.get(regime, "ordinary"), whole.update_labels(y), np.arange(len(y)))]
        if regime == REGIME and (y[rows := shift_mix(truth, y, seed)] < 0).any():
            cases += [("shifted", clone(whole).fit(X[rows], y[rows]), rows)]
        if regime == REGIME:
            vouched = clone(whole).set_params(class_prior="labeled")
            cases += [("vouched for", vouched.fit(X, y), np.arange(len(y)))]
        for kind, model, rows in cases:
            hidden, found = y[rows] < 0, estimate_shares(model)
            true = (truth[rows][hidden, None] == model.classes_).mean(axis=0)
            estimates = {
                "estimate_shares": found.shares,
                "counting": (model.transduction_[hidden, None] == model.classes_).mean(axis=0),
                "EM on LogisticRegression": by_em(linear[rows], y[rows]),
            }
            runs += [(kind, f"error, {k}", abs(v - true).sum() / 2) for k, v in estimates.items()]
            runs += [(kind, "interval holds", np.mean((found.low <= true) & (true <= found.high)))]
            runs += [(kind, "interval's width", np.mean(found.high - found.low))]
    return pd.DataFrame(runs, columns=["kind", "figure", "value"]).assign(data=name)


def by_em(X, y):
    """Adjust the prior of a logistic regression, as Saerens, Latinne and Decaestecker do."""
    shares = np.bincount(y[y >= 0]) / np.sum(y >= 0)
    regression = LogisticRegression(max_iter=1000).fit(X[y >= 0], y[y >= 0])
    likelihoods = regression.predict_proba(X[y < 0]) / shares
    for _ in range(100):
        shares = shares * (likelihoods.T @ (1 / (likelihoods @ shares))) / len(likelihoods)
    return shares


def ranking(name, n_draws):
    """Judge `rank_labels`."""
    X, truth = SETS[name]()
    rows = []
    for model, y, seed in fits(X, truth, n_draws):
        slips = flip_labels(y, seed, share=0.1)
        ranked = rank_labels(model.update_labels(slips))
        flagged, before = ranked.rows[ranked.chance_wrong > 0.5], model.transduction_
        figures = {
            "slips": np.count_nonzero(slips != y),
            "labels flagged": len(flagged),
            "slips flagged": np.count_nonzero((slips != y)[flagged]),
        }
        if len(np.unique(np.delete(slips, flagged))) > 2:
            slips[flagged] = -1
        after = model.update_labels(slips).transduction_
        figures["gain from dropping"] = accuracy(after, truth, y) - accuracy(before, truth, y)
        rows += figures.items()
    return pd.DataFrame(rows, columns=["figure", "value"]).assign(data=name)


def worse_than_base_rate(runs):
    """Return the sets on which skmbo's log loss is above that of the true class shares."""
    losses = runs.pivot_table("value", "data", "figure").filter(like="log loss, training")
    losses.columns = [title.split(", ")[-1] for title in losses]
    return losses[losses["skmbo"] > losses["base rate"]]


if __name__ == "__main__":
    parser = options(__doc__, ["probabilities", "limits", "shares", "ranking"])
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=3)
    sets = [name for name in args.sets if KIND_OF[name] != "shapes"]
    parts = {part.__name__: part for part in (probabilities, limits, shares, ranking)}
    for part in args.parts:
        runs = over_sets(parts[part], sets, args.draws).astype({"value": float})
        runs = runs.assign(
            sets=runs.data.map(group_of), kind=runs.get("kind", runs.data.map(KIND_OF))
        )
        table = runs.pivot_table("value", "figure", ["sets", "kind"], sort=False)
        report(table, f"validation_{part}", args.out, 3)
        if part == "probabilities":
            report(worse_than_base_rate(runs), "validation_worse_than_base_rate", args.out, 3)
