"""Hold what skmbo says of its own result against the labels that it never saw."""

import warnings

import numpy as np
import pandas as pd
from measure import accuracy, draw_labels, flip_labels, options, over_sets, report
from peers import scaled
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sources import KIND_OF, SETS, group_of, parse_and_fetch

from skmbo import MassConservingMBOClassifier
from skmbo.labeling import pseudo_labels, rank_labels, suggest_rows
from skmbo.model_selection import estimate_score

FIRST_SEED = 1000  # the constants were chosen on other draws
REGIME = "25 sampled"
ERROR_RATE, TOLERATED = 0.1, 0.12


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


def judge_estimate(estimate, model, truth, y):
    true_score = accuracy(model.transduction_, truth, y) / 100
    return {
        "interval holds the accuracy": estimate.low <= true_score <= estimate.high,
        "interval's width": estimate.high - estimate.low,
        "estimate less accuracy": estimate.score - true_score,
    }


def judge_pseudo_labels(trusted, truth, y):
    n_wrong = np.count_nonzero(trusted.labels != truth[trusted.rows])
    return {
        "pseudo-labels keep the limit": n_wrong <= TOLERATED * len(trusted.rows),
        "rows taken": len(trusted.rows) / np.count_nonzero(y < 0),
    }


def tools(name, n_draws):
    """Judge `estimate_score`, `pseudo_labels` and `rank_labels`."""
    X, truth = SETS[name]()
    rows = []
    for model, y, seed in fits(X, truth, n_draws):
        figures = judge_estimate(estimate_score(model), model, truth, y)
        figures |= judge_pseudo_labels(pseudo_labels(model, ERROR_RATE), truth, y)

        slips = flip_labels(y, seed, share=0.1)
        ranking = rank_labels(model.update_labels(slips))
        flagged, before = ranking.rows[ranking.chance_wrong > 0.5], model.transduction_
        figures["slips"] = np.count_nonzero(slips != y)
        figures["labels flagged"] = len(flagged)
        figures["slips flagged"] = np.count_nonzero((slips != y)[flagged])
        if len(np.unique(np.delete(slips, flagged))) > 2:
            slips[flagged] = -1
        after = model.update_labels(slips).transduction_
        figures["gain from dropping"] = (
            accuracy(after, truth, y) - accuracy(before, truth, y)
        ) / 100

        if seed == FIRST_SEED:
            y = propose(model, truth, np.count_nonzero(y >= 0), seed)
            judged = judge_estimate(estimate_score(model), model, truth, y)
            figures |= {f"proposed rows: {figure}": value for figure, value in judged.items()}
        rows += figures.items()
    return pd.DataFrame(rows, columns=["figure", "value"]).assign(data=name)


def worse_than_base_rate(runs):
    """Return the sets on which skmbo's log loss is above that of the true class shares."""
    losses = runs.pivot_table("value", "data", "figure").filter(like="log loss, training")
    losses.columns = [title.split(", ")[-1] for title in losses]
    return losses[losses["skmbo"] > losses["base rate"]]


if __name__ == "__main__":
    parser = options(__doc__, ["probabilities", "tools"])
    warnings.simplefilter("ignore")
    args = parse_and_fetch(parser, n_draws=3)
    sets = [name for name in args.sets if KIND_OF[name] != "shapes"]
    parts = {"probabilities": probabilities, "tools": tools}
    for part in args.parts:
        runs = over_sets(parts[part], sets, args.draws).astype({"value": float})
        runs = runs.assign(sets=runs.data.map(group_of), kind=runs.data.map(KIND_OF))
        table = runs.pivot_table("value", "figure", ["sets", "kind"], sort=False)
        report(table, f"validation_{part}", args.out, 3)
        if part == "probabilities":
            report(worse_than_base_rate(runs), "validation_worse_than_base_rate", args.out, 3)
