"""Labelling tasks that have evidence from outside: scores of any quality, or a user's estimator."""

import zlib
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from measure import flip_labels, shift_mix
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import normalize
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sources.scores import another_view, older_classifier
from tasks import Example, draw, learn
from variants import graph_of

MAX_ROWS = 2500
ZERO_SHOT_DRAWS = 4  # times as many, since real scores are few
WORTH = {"zero-shot": 3.0}  # most fits without labels start from such scores
# Each scenario has the first, and some of the others. "loose" labels need not cover the classes.
REGIMES = [
    "0 loose",
    *("1 loose", "2 loose", "1 picked", "5 picked", "5 picked", "5 sampled", "25 sampled"),
    *("100 sampled", "25 noisy", "15 lacking"),
]
ESTIMATOR_REGIMES = ["5 picked", "20 picked", "25 sampled", "100 sampled"]
ESTIMATORS = [
    RandomForestClassifier(20),
    ExtraTreesClassifier(20),
    DecisionTreeClassifier(),
    LogisticRegression(max_iter=30),
    LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.2),
    SVC(),
    GaussianNB(var_smoothing=1e-3),
    KNeighborsClassifier(3),
    DummyClassifier(strategy="stratified"),
    DummyClassifier(strategy="most_frequent"),
]


def examples_of(data, n_draws):
    """Draw scenarios, and some labels in each."""
    if data.edges is not None and sp.issparse(data.X):
        data = data._replace(X=normalize(data.X).toarray())
    if not isinstance(data.X, np.ndarray):
        return []
    rng, examples = np.random.default_rng([zlib.crc32(data.name.encode()), 2]), []
    if data.proba is not None:
        for _ in range(ZERO_SHOT_DRAWS * n_draws):
            examples += _with_scores(data._replace(group="zero-shot"), data.proba, rng)
    for _ in range(max(n_draws - 1, 1)):
        rows, scores = older_classifier(data.X, data.truth, rng)
        examples += _with_scores(_part(_fewer_columns(data, rng), rows), scores, rng)
    for _ in range(max(n_draws // 2, 1)):
        examples += _with_estimator(data, rng)
    if n_draws > 2 or rng.random() < 0.3:
        examples += _with_scores(data, another_view(data.truth, rng), rng)
    return examples


def _with_scores(data, scores, rng):
    rows = rng.permutation(len(data.truth))[:MAX_ROWS]
    if rng.random() < 0.5:
        skewed = rows[shift_mix(data.truth[rows], np.full(len(rows), -1), rng.integers(2**31))]
        rows = skewed if len(skewed) >= 100 else rows
    data, scores, examples = _part(data, rows), scores[rows], []
    X, truth, graph = data.X, data.truth, graph_of(data.X, data.edges, scores)
    if rng.random() < (0.05 if data.edges is None else 0.5):  # some users have only a graph
        graph = graph_of(graph.row_edges, prior_proba=scores, affinity="precomputed")
    for name in [REGIMES[0], *rng.choice(REGIMES[1:], 4, replace=False)]:
        y, told = _draw_labels(truth, name, rng), _blunted(scores, rng)
        kind = "scores"
        if (y >= 0).sum() >= 3 * scores.shape[1] and rng.random() < 0.3:
            kind, told = "bad scores", _spoiled(X, told, rng)
        if (y >= 0).any() or name == REGIMES[0]:
            gaps = graph.prior_proba.for_new_rows(told, len(told))
            parts = learn(replace(graph, prior_proba=gaps), y, truth, rng)
            weight = (1 + (name == REGIMES[0] or kind == "bad scores")) * WORTH.get(data.group, 1)
            examples.append(Example(data.name, data.group, f"{kind}, {name}", weight, *parts))
    return examples


def _with_estimator(data, rng):
    """Where the graph lacks columns, the estimator may be far better than any other learner."""
    data, examples = _part(data, rng.permutation(len(data.truth))[:MAX_ROWS]), []
    truth, graph = data.truth, graph_of(_fewer_columns(data, rng).X, data.edges)
    graph = replace(graph, table=data.X)
    for name in rng.choice(ESTIMATOR_REGIMES, 3, replace=False):
        y, estimator = _draw_labels(truth, name, rng), ESTIMATORS[rng.integers(len(ESTIMATORS))]
        if (y >= 0).sum() > 2 * (truth.max() + 2):
            parts = learn(graph, y, truth, rng, estimator)
            examples.append(Example(data.name, data.group, f"estimator, {name}", 1.0, *parts))
    return examples


def _draw_labels(truth, name, rng):
    count, regime = name.split()
    per_class, (present, codes) = int(count) * 2 ** rng.uniform(-1, 1), np.unique_inverse(truth)
    if regime == "loose" or len(present) == 1:
        size = min(round(per_class * len(present)), len(truth) // 3)
        return np.where(rng.permutation(len(truth)) < size, truth, -1)
    y = draw(codes, regime, per_class, rng)
    if regime == "noisy":
        y = flip_labels(y, rng.integers(2**31), rng.uniform(0.1, 0.3))
    if regime == "lacking":
        y[np.isin(y, rng.choice(len(present), 1 + len(present) // 8))] = -1
    return np.where(y < 0, -1, present[y])


def _part(data, rows):
    edges = None if data.edges is None else (data.edges + data.edges.T)[rows][:, rows].sign()
    return data._replace(X=data.X[rows], truth=data.truth[rows], edges=edges)


def _fewer_columns(data, rng):
    """Sometimes keep only a few columns, so that the evidence from outside knows more than X."""
    if rng.random() < 0.7:
        return data
    varied = rng.permutation(np.flatnonzero(data.X.std(axis=0) > 0))
    X = data.X[:, varied[: 1 + int(len(varied) * rng.random() ** 3 / 2)]]
    noise = 0.1 * X.std(axis=0) * rng.standard_normal(X.shape)  # so that the rows stay distinct
    return data._replace(X=X + noise)


def _blunted(scores, rng):
    """Sometimes keep only each row's best class, and sometimes only some rows."""
    if rng.random() < 0.12:
        scores = np.eye(scores.shape[1])[scores.argmax(axis=1)]
    if rng.random() < 0.1:
        scores = np.where(rng.random((len(scores), 1)) < rng.uniform(0.1, 0.7), scores, np.nan)
    return scores


def _spoiled(X, scores, rng):
    """Return scores that are noise, or follow some directions of X, or mix up the classes."""
    kind, n_classes = rng.integers(4), scores.shape[1]
    if kind == 0:
        return rng.permutation(scores)
    if kind == 1:
        logits = (X - X.mean(axis=0)) @ rng.standard_normal((X.shape[1], n_classes))
        return softmax(2 * logits / (logits.std() or 1), axis=1)
    if kind == 2:
        return np.roll(scores, rng.integers(1, n_classes), axis=1)
    swapped, order = rng.permutation(n_classes)[: max(2, n_classes // 2)], np.arange(n_classes)
    order[swapped] = np.roll(swapped, 1)
    return scores[:, order]
