"""Measure evidence from outside, on the unseen sets: `prior_proba`, and `estimator`."""

import numpy as np
import pandas as pd
from measure import REGIMES, accuracy, draw_labels, options, over_sets, report, shift_mix
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sources import KIND_OF, MAIN_SETS, SETS
from sources.scores import CLASS_NAMES, older_classifier, zero_shot

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.labeling import suggest_rows

ESTIMATORS = {
    "RandomForest": RandomForestClassifier(random_state=0),
    "LogisticRegression": LogisticRegression(),
    "guessing": DummyClassifier(strategy="uniform", random_state=0),
}


def with_scores(name, n_draws):
    """Texts get zero-shot scores, and all else those of an older classifier."""
    runs = []
    for seed in range(n_draws):
        (X, truth), rng = SETS[name](), np.random.default_rng(seed)
        if name in CLASS_NAMES:
            scores = zero_shot(name, X)
        else:
            rows, scores = older_classifier(X, truth, rng)
            X, truth = X[rows], truth[rows]
        none = np.full(len(truth), -1)
        told, plain = MBO(n_jobs=1).fit(X, prior_proba=scores), MBO(n_jobs=1).fit(X, none)
        cases = [("no label", none, told.transduction_, None)]
        skewed = shift_mix(truth, none, seed)
        if len(skewed) >= 50:
            found = np.full(len(truth), -1)
            found[skewed] = MBO(n_jobs=1).fit_predict(X[skewed], prior_proba=scores[skewed])
            cases.append(("no label, skewed", np.where(found < 0, truth, -1), found, None))
        cases.append(("20 chosen", *_chosen(told, truth, seed), None))
        for regime in REGIMES if len(np.unique(truth)) == scores.shape[1] else ():
            y = draw_labels(truth, regime, seed)
            answers = (each.update_labels(y).transduction_ for each in (told, plain))
            cases.append(("ordinary labels", y, *answers))
            if regime == "5 a class":
                spoiled = {"useless": rng.permutation(scores), "misleading": np.roll(scores, 1, 1)}
                for kind, bad in spoiled.items():
                    found = MBO(n_jobs=1).fit_predict(X, y, prior_proba=bad)
                    cases.append((f"5 a class, {kind} scores", y, found, plain.transduction_))
        for case, y, *answers in cases:
            alone = None if case.endswith("scores") else scores.argmax(axis=1)
            figures = [
                each if each is None else accuracy(each, truth, y) for each in (*answers, alone)
            ]
            runs.append([name, case, *figures])
    columns = ["data", "case", "skmbo", "labels alone", "scores alone"]
    return pd.DataFrame(runs, columns=columns).astype(dict.fromkeys(columns[2:], float))


def _chosen(model, truth, seed):
    y = np.full(len(truth), -1)
    for _ in range(2):
        rows = suggest_rows(model.set_params(class_prior="graph"), 10, random_state=seed)
        y[rows] = truth[rows]
        model.update_labels(y)
    model.set_params(class_prior="auto")
    return y, model.transduction_


def with_estimator(name, n_draws):
    """Draw 100 labels at random, or a third of the rows."""
    (X, truth), runs = SETS[name](), []
    for seed in range(n_draws):
        size = min(100, len(truth) // 3)
        y = np.where(np.random.default_rng(seed).permutation(len(truth)) < size, truth, -1)
        plain = accuracy(MBO(n_jobs=1).fit_predict(X, y), truth, y)
        for case, estimator in ESTIMATORS.items():
            both = accuracy(MBO(n_jobs=1, estimator=estimator).fit_predict(X, y), truth, y)
            alone = accuracy(clone(estimator).fit(X[y >= 0], y[y >= 0]).predict(X), truth, y)
            runs.append([name, case, both, plain, alone])
    return pd.DataFrame(runs, columns=["data", "case", "skmbo", "labels alone", "estimator alone"])


if __name__ == "__main__":
    args = options(__doc__, ["scores", "estimator"]).parse_args()
    names = ["iris"] if args.tiny else [name for name in SETS if name not in MAIN_SETS]
    for part in args.parts:
        function = with_scores if part == "scores" else with_estimator
        runs = over_sets(function, names, 1 if args.tiny else 4)
        by_set = runs.groupby(["case", "data"], sort=False).mean()
        by_set["lead"] = by_set.skmbo - by_set.drop(columns="skmbo").max(axis=1)
        kinds = by_set.groupby([by_set.index.get_level_values("data").map(KIND_OF), "case"])
        table = kinds.mean().drop(columns="lead").assign(least_lead=kinds.lead.min())
        report(table, f"outside_{part}", args.out, 1)
