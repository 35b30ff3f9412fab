"""The labelling tasks that the coefficients are fitted on, each with its learners' scores."""

import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import flip_labels, shift_mix
from sources import KIND_OF, MAIN_SETS, RAW_SETS, SETS
from sources.graphs import block_model
from sources.scores import CLASS_NAMES, zero_shot
from sources.tables import cloud
from variants import graph_of

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.base import SERIAL
from skmbo._input.labels import parse_labels
from skmbo._input.tables import take_rows
from skmbo._input.targets import Prior
from skmbo._learners import LEARNERS, run_learners
from skmbo._learners.task import Seeds, make_diffusion
from skmbo._model.evidence import Evidence
from skmbo._model.levels import Levels
from skmbo._model.pipeline import batch_counts, unlabeled_weights
from skmbo._model.posing import pose_task
from skmbo.graph._coarse import Coarsening

# About how many labels a class gets and how they are chosen, and what such a task counts for.
WEIGHTS = {
    "1 picked": 1.5,
    "5 picked": 1.0,
    "20 picked": 1.0,
    "20 roughly picked": 0.5,
    "5 sampled": 1.0,
    "25 sampled": 1.0,
    "100 sampled": 1.0,
    "25 shifted": 1.0,
    "25 noisy": 1.0,
    "50 oversampled": 2.0,
    "25 shuffled": 0.1,
}
RAW = "raw tables"
N_ROWS = 320  # of a task's unlabelled rows stand for all, and as many of its seeds
# The share of the edges within a class, and how far apart the features of the classes are.
BLOCK_MODELS = [(0.45, 1.2), (0, 3), (0.7, 0), (0.8, 1), (0.3, 2), (0.6, 2)]


class DataSet(NamedTuple):
    """Rows with all their classes. X, the edges, zero-shot scores and batches may be None."""

    name: str
    group: str
    X: object
    truth: np.ndarray
    edges: object = None
    proba: np.ndarray | None = None
    batch: np.ndarray | None = None


class Rows(NamedTuple):
    """Some unlabelled rows; the labels and true classes of the evidence's seeds; the batches."""

    scores: np.ndarray
    weights: np.ndarray
    truth: np.ndarray
    labels_of_copies: np.ndarray
    count: float
    seed_labels: np.ndarray
    seed_truth: np.ndarray
    members: np.ndarray
    batch_labels: np.ndarray


class Example(NamedTuple):
    """One task."""

    data: str
    group: str
    regime: str
    weight: float
    learners: tuple
    evidence: Evidence
    rows: Rows


def data_sets(names, folders):
    """Return the named main sets, synthetic ones, and each further set that the folders hold."""
    sets = [DataSet(name, KIND_OF[name], *MAIN_SETS[name]()) for name in names]
    sets = [s._replace(proba=zero_shot(s.name, s.X)) if s.name in CLASS_NAMES else s for s in sets]
    sets += [DataSet(name, RAW, *RAW_SETS[name]()) for name in names if name in RAW_SETS]
    # Without these, every set of plain numbers would have classes that are easy to tell apart.
    sets += [DataSet(f"cloud_{seed}", "clouds", *cloud(seed)) for seed in range(len(names) // 4)]
    for seed, (inside, apart) in enumerate(BLOCK_MODELS[: len(names)]):
        X, edges, truth = block_model(inside, apart, seed)
        sets.append(DataSet(f"blocks_{seed}", "graphs", X, truth, edges))
    # A copy of a set must not be fitted on while the set is left out, or kept unseen.
    known = {_outline(*load()) for load in SETS.values()} if folders else set()
    for path in (path for folder in folders for path in sorted(Path(folder).glob("*.npz"))):
        if (found := _read(path)) and _outline(found.X, found.truth) not in known:
            sets.append(found)
    sizes = {outline[1:] for outline in known}
    for path in (path for folder in folders for path in sorted(Path(folder).glob("*.csv"))):
        if "label" in (table := pd.read_csv(path)) and path.stem not in SETS:
            truth = pd.factorize(table.pop("label"), sort=True)[0]
            if _outline(table, truth)[1:] not in sizes:
                sets.append(DataSet(path.stem, RAW, table, truth))
    return sets


def _read(path):
    """Read `y`; `X` or the parts of a CSR matrix, or `edges`, or both; any `proba` and `batch`."""
    arrays, beside = dict(np.load(path)), path.with_stem(f"{path.stem}_features")
    arrays |= np.load(beside) if beside.exists() else {}
    if "y" not in arrays:
        return None
    X, edges, truth = arrays.get("X"), None, arrays["y"].astype(int)
    kept = np.flatnonzero(truth >= 0)
    if X is not None:
        X = X.astype(np.float32)[kept]
    elif "indptr" in arrays:
        parts = arrays["data"].astype(float), arrays["indices"], arrays["indptr"]
        X = sp.csr_array(parts, shape=tuple(arrays["shape"]))[kept]
    if "edges" in arrays:
        ends = arrays["edges"].T
        edges = sp.csr_array((np.ones(ends.shape[1]), ends), shape=(len(truth),) * 2)[kept][:, kept]
    return DataSet(
        path.stem, path.parent.name, X, truth[kept], edges, arrays.get("proba"), arrays.get("batch")
    )


def _outline(X, truth):
    return getattr(X, "shape", None), *np.sort(np.bincount(truth))


def examples_of(data, n_draws):
    """Draw labels in each regime, and run the learners."""
    rng = np.random.default_rng([zlib.crc32(data.name.encode()), data.group == RAW])
    whole, examples = _graph(data, np.arange(len(data.truth))), []
    for name in list(WEIGHTS) * n_draws:
        per_class, regime = name.split(" ", 1)
        y = draw(data.truth, regime, int(per_class) * 2 ** rng.uniform(-1, 1), rng)
        graph, truth, seed = whole, data.truth, rng.integers(2**31)
        if regime == "noisy":
            y = flip_labels(y, seed, rng.uniform(0.1, 0.3))
        elif regime == "shuffled":
            y = rng.permutation(y)
        elif regime == "shifted":
            rows = shift_mix(truth, y, seed)
            graph, y, truth = _graph(data, rows), y[rows], truth[rows]
        elif regime == "oversampled":
            if data.edges is not None or not isinstance(data.X, np.ndarray):
                continue
            X, added = oversample(data.X, y, rng)
            graph, y, truth = graph_of(X), np.r_[y, added], np.r_[truth, added]
        if (y < 0).any():
            parts = learn(graph, y, truth, rng)
            examples.append(Example(data.name, data.group, name, WEIGHTS[name], *parts))
    return examples


def _graph(data, rows):
    if data.edges is None:
        return graph_of(take_rows(data.X, rows))
    edges = data.edges[rows][:, rows]
    if data.X is None:
        return graph_of(edges + edges.T, affinity="precomputed")
    return graph_of(data.X[rows], edges + edges.T, metric="cosine" if sp.issparse(data.X) else "l2")


def draw(truth, regime, per_class, rng):
    """Return y with most labels hidden. Each class keeps one."""
    sizes = np.bincount(truth)
    if regime.endswith("picked"):
        counts = per_class * (rng.uniform(0.75, 1.25, len(sizes)) if regime != "picked" else 1)
        counts = np.minimum(np.round(counts), sizes // 2)
    else:
        total = min(round(per_class * len(sizes)), len(truth) // 3)
        counts = rng.multivariate_hypergeometric(sizes, total)
    y = np.full(len(truth), -1)
    for k, count in enumerate(counts):
        y[rng.choice(np.flatnonzero(truth == k), max(int(count), 1), replace=False)] = k
    return y


def oversample(X, y, rng):
    """Add rows between labelled ones until the counts are even, as SMOTE does."""
    counts = np.bincount(y[y >= 0])
    added = np.repeat(np.arange(len(counts)), counts.max() - counts)
    ends = np.array([rng.choice(np.flatnonzero(y == k), 2) for k in added], int).reshape(-1, 2)
    starts, stops = X[ends[:, 0]], X[ends[:, 1]]
    return np.r_[X, starts + rng.random((len(added), 1)) * (stops - starts)], added


def learn(graph, y, truth, rng, estimator=None):
    """Run the learners, and return the last three fields of an `Example`."""
    given = parse_labels(y, -1).among(np.arange(truth.max() + 1))
    if graph.prior_proba is not None:
        given = given.among(graph.prior_proba.classes)
    seeds, settings = Seeds.gather(given, graph), MBO(estimator=estimator)._scheme_settings()  # noqa: SLF001
    # The coefficients are fitted on one level, whatever the size.
    diffusion = make_diffusion(graph, settings.degree_exponent, seeds.n_classes, SERIAL)
    levels = Levels(graph, Coarsening.none(graph), diffusion, diffusion)
    task = pose_task(levels, seeds, given, Prior(None, trusts_counts=True), settings, SERIAL)[0]
    learned = run_learners(task, LEARNERS)
    evidence = Evidence.gather(task, learned)
    kept = rng.permutation(len(evidence.labels))[:N_ROWS]
    labels, kept_seeds = evidence.labels[kept], task.seeds.vertices[kept]
    labels *= evidence.labels.sum(axis=0) / np.maximum(labels.sum(axis=0), 1e-9)
    left_out, lone_labels = evidence.left_out[:, kept].astype("f"), evidence.lone_labels[kept]
    evidence = evidence._replace(left_out=left_out, labels=labels, lone_labels=lone_labels)

    # Only here do the hidden classes come in. Rare ones get more rows, which weigh less.
    hidden = np.flatnonzero(y < 0)
    sizes = np.bincount(truth[hidden], minlength=seeds.n_classes)
    quotas = np.minimum(sizes, np.ceil((N_ROWS - len(sizes)) * sizes**0.5 / (sizes**0.5).sum()))
    choose = partial(rng.choice, replace=False)
    rows = np.concatenate(
        [choose(hidden[truth[hidden] == k], int(n)) for k, n in enumerate(quotas)]
    )
    vertices, copies = graph.vertex_of_row[rows], np.zeros((graph.n_vertices, len(sizes)), "f")
    copies[seeds.vertices] = seeds.counts
    true_seeds = Seeds.gather(replace(given, codes=np.where(y < 0, -1, truth)), graph)
    seed_truth = np.zeros_like(copies)
    seed_truth[seeds.vertices] = true_seeds.state * seeds.can_hide[:, None]
    members, batch_labels = np.ones((len(rows), 1)), np.zeros((1, len(sizes)))
    if task.origins is not None and task.origins.are_told:
        members, batch_labels = batch_counts(task, given)
        members = members[vertices].toarray()
    sample = Rows(
        np.array([each.scores[vertices] for each in learned.values()]),
        sizes[truth[rows]] / quotas[truth[rows]] / len(hidden),
        np.eye(len(sizes), dtype="f")[truth[rows]],
        copies[vertices],
        unlabeled_weights(task, graph.sizes_of(y < 0))[1],
        copies[kept_seeds],
        seed_truth[kept_seeds],
        members,
        batch_labels,
    )
    return tuple(learned), evidence, sample
