"""Stacking (Wolpert, 1992): the logits are a weighted sum of the learners' scores.

A gate proposes the weights from a few statistics of the task, and the leave-one-out scores then
move them. `benchmarks/fit_model.py` differentiates `stack`, so it takes PyTorch's tensors too.
"""

import json
from functools import cache, partial
from importlib.resources import files
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.arrays import namespace
from skmbo._constants import N_SAMPLED, RIDGE, ROUNDS
from skmbo._learners import LEARNERS, Learned
from skmbo._learners.features import effective_number, even_sample
from skmbo._learners.task import Task

Coefficients = dict[str, Any]
Statistics = dict[str, Any]

TINY = 1e-12


@cache
def fitted_coefficients() -> Coefficients:
    """Return what `benchmarks/fit_model.py` wrote. A newer learner gets the mean of its kind."""
    fitted = json.loads((files(__package__) / "coefficients.json").read_text("utf-8"))
    known, learners = fitted["learners"], {}
    for name, learner in LEARNERS.items():
        alike = [known[each] for each in known if uses_features([each]) == [learner.uses_features]]
        learners[name] = known[name] if name in known else _mean(alike)
    return fitted | {"learners": learners}


class Evidence(NamedTuple):
    """All that the stacking knows of a task.

    Attributes
    ----------
    left_out : ndarray of shape (n_learners, n_seeds, n_classes)
        The leave-one-out scores of the seeds, or of a sample of them.
    labels : ndarray of shape (n_seeds, n_classes)
        Their labels. They are 0 at a seed that cannot be left out.
    totals : ndarray of shape (n_classes,)
        All labels of each class.
    overlaps : ndarray of shape (n_learners, n_learners)
        The mean inner products of the learners' scores.
    remoteness : ndarray of shape (n_classes,)
        How far each class's seeds lie from the mean of all rows: see `_describe_features`.
    statistics : dict
        Numbers from 0 to about 1, with an entry for each learner.
    """

    left_out: NDArray
    labels: NDArray
    totals: NDArray
    overlaps: NDArray
    remoteness: NDArray
    statistics: Statistics

    @classmethod
    def gather(cls, task: Task, learned: dict[str, Learned]) -> Self:
        """Measure the task and the learners' scores."""
        seeds, scores = task.seeds, [each.scores for each in learned.values()]
        sample = even_sample(scores[0][seeds.vertices].max(axis=1), seeds.classes, N_SAMPLED)
        left_out = np.array([each[seeds.vertices[sample]].T for each in scores], float)
        labels = seeds.counts[sample] * seeds.totals / (seeds.counts[sample].sum(axis=0) + TINY)
        labels *= seeds.can_hide[sample, None]
        pool = task.diffusion.pool
        overlaps = sum(pool.map_rows(partial(_inner_products, scores), scores[0].shape))

        on_features, everywhere = np.array(uses_features(list(learned))), np.ones(len(scores))
        statistics = {
            "classes": everywhere / seeds.n_classes,
            "labels": everywhere * seeds.n_classes / seeds.totals.sum(),
            "clumping": everywhere * _clumping(task),
            "cut": np.array(pool.map(partial(_cut, task), scores)),
        }
        described, remoteness = _describe_features(task)
        statistics |= {name: on_features * value for name, value in described.items()}
        return cls(
            left_out.transpose(0, 2, 1),
            np.asfortranarray(labels),
            seeds.totals,
            np.divide(overlaps, task.n_vertices),
            remoteness,
            statistics,
        )


class Stack(NamedTuple):
    """The outcome of the stacking.

    Attributes
    ----------
    weights, saturations : ndarray of shape (n_learners,)
        The learners' terms are weight · `saturate`(scores, saturation).
    biases : ndarray of shape (n_classes,)
        With these added, the sum of the terms is log p(row | class), up to a term for each row.
    noise : float
        The share of the labels that name a class at random.
    counts : ndarray of shape (n_classes,)
        How many of the labelled rows are truly of each class.
    remoteness : ndarray of shape (n_classes,)
        The logarithm of the evidence's, over what chance would give to as many labels.
    statistics : dict
        The logarithms of the task's statistics, averaged over the learners by their weights.
    """

    weights: NDArray
    saturations: NDArray
    biases: NDArray
    noise: Any
    counts: NDArray
    remoteness: NDArray
    statistics: Statistics

    def logits(self, scores: Any) -> NDArray:
        """Add up the biases and the terms of each learner's scores."""
        terms = zip(self.weights, self.saturations, scores, strict=True)
        return sum((weight * saturate(each, rate) for weight, rate, each in terms), self.biases)


def stack(
    names: list[str],
    evidence: Evidence,
    fitted: Coefficients,
    feature_weight: float | None,
    pin_labels: bool,
) -> Stack:
    """Weigh the named learners. A `feature_weight` fixes the part of those that use features.

    Whoever does not `pin_labels` doubts them, and the priors take that as one more statistic.
    """
    labels, xp = evidence.labels, namespace(evidence.labels)
    own = [fitted["learners"][name] for name in names]
    saturations = xp.stack([xp.exp(each["saturation"]) for each in own])
    scores = saturate(evidence.left_out, saturations[:, None, None])

    def divide(weights: NDArray) -> NDArray:
        if feature_weight is None or not any(on_features := uses_features(names)):
            return weights
        by_features = weights * np.array(on_features)
        by_graph = weights - by_features
        parts = feature_weight * by_features / (by_features.sum() or 1)
        return weights.sum() * (parts + (1 - feature_weight) * by_graph / (by_graph.sum() or 1))

    evenly = divide(xp.ones_like(saturations) / len(names))
    measured = evidence.statistics | {
        "misses": _misses(scores, labels, evidence.totals, xp.exp(fitted["sharpness"])),
        "disagreement": _disagreement(evidence.overlaps, evenly),
    }
    logs = {
        name: xp.log(measured[name] + xp.exp(each["floor"])) - each["centre"]
        for name, each in fitted["statistics"].items()
    }
    means = {f"mean {name}": evenly @ values for name, values in logs.items()}
    gates = [
        linear(each["gate"], means | {name: values[m] for name, values in logs.items()})
        for m, each in enumerate(own)
    ]
    parts = divide(softmax(xp.stack(gates)))
    statistics = {name: parts @ values for name, values in logs.items()}
    statistics["doubt"] = float(not pin_labels)
    proposed = parts * xp.exp(linear(fitted["total weight"], statistics))

    # Labels that clump predict each other too easily, and count for less.
    labels = labels * sigmoid(linear(fitted["label worth"], statistics))
    n_labels, n_classes = labels.sum(axis=1, keepdims=True), labels.shape[1]

    # Fisher scoring. `moves` take the weights' logarithms and the noise's logit from their priors.
    variances, identity = fitted["prior variance"], xp.eye(len(names) + 1)
    is_noise, is_weight = identity[-1], 1 - identity[-1]
    precision = xp.linalg.inv(
        identity * xp.exp(variances["weight"] * is_weight + variances["noise"] * is_noise)
        + xp.exp(variances["all weights"]) * xp.outer(is_weight, is_weight)
    )
    bias_precision = xp.exp(linear(fitted["bias precision"], statistics))
    noise_logit = linear(fitted["noise"], statistics)
    moves, biases = 0 * is_noise, xp.zeros_like(evidence.totals)
    weights, noise, counts = proposed, sigmoid(noise_logit), evidence.totals
    for _ in range(ROUNDS):
        terms = weights[:, None, None] * scores
        beliefs = softmax(terms.sum(axis=0) + biases + xp.log(counts + 0.5))
        sound = (1 - noise) * beliefs
        chances = sound + noise / n_classes
        by_weights = sound * (terms - (terms * beliefs).sum(axis=2, keepdims=True))
        by_noise = noise * (1 - noise) * (1 / n_classes - beliefs)
        slopes = xp.concatenate([_flat(by_weights), _flat(by_noise[None])])
        gradient = slopes @ _flat((labels / chances)[None])[0] - precision @ moves
        information = (slopes * _flat((n_labels / chances)[None])) @ slopes.T + precision
        moves = moves + xp.tanh(xp.linalg.solve(information, gradient))  # bounded steps
        weights, noise = divide(proposed * xp.exp(moves[:-1])), sigmoid(noise_logit + moves[-1])

        # Each class takes half a step of its own, since its rivals take the other half.
        right = labels * sound / chances
        expected, wrong = right.sum(axis=1, keepdims=True) * beliefs, labels - right
        curvature = 2 * (expected * (1 - beliefs)).sum(axis=0) + bias_precision
        biases = biases + xp.tanh(
            ((right - expected).sum(axis=0) - bias_precision * biases) / curvature
        )
        counts = (evidence.totals - wrong.sum(axis=0)).clip(min=0) + wrong.sum(axis=1) @ beliefs

    floor = xp.exp(fitted["remoteness floor"])
    remoteness = xp.log((evidence.remoteness + floor) / (1 / evidence.totals + floor))
    remoteness = remoteness * any(uses_features(names))
    return Stack(weights, saturations, biases, noise, counts, remoteness, statistics)


def weigh_labels(counts: NDArray, left_out: NDArray, stacked: Stack) -> NDArray:
    """Return the chance of each class at some seeds, given their labels and left-out logits."""
    xp = namespace(counts)
    label_odds = xp.log1p(len(stacked.biases) * (1 - stacked.noise) / stacked.noise)
    return softmax(left_out + xp.log(stacked.counts + 0.5) + label_odds * counts)


def uses_features(names: list[str]) -> list[bool]:
    """Say of each named learner whether it does."""
    return [LEARNERS[name].uses_features for name in names]


def saturate(scores: NDArray, rate: Any) -> NDArray:
    """Damp the rows whose scores are large, so that no one learner can make a row certain."""
    return scores / (1 + rate * namespace(scores).amax(scores, axis=-1, keepdims=True))


def linear(coefficients: Coefficients, statistics: Statistics) -> Any:
    """Return the intercept, plus each other coefficient times the statistic of its name."""
    return sum(
        c if name == "intercept" else c * statistics[name] for name, c in coefficients.items()
    )


def softmax(logits: NDArray) -> NDArray:
    """Return the softmax along the last axis, of an array or a tensor."""
    xp = namespace(logits)
    odds = xp.exp(logits - xp.amax(logits, axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def sigmoid(logit: Any) -> Any:
    """Return the logistic function, of an array or a tensor."""
    return 1 / (1 + namespace(logit).exp(-logit.clip(min=-50)))


def _mean(trees: list[Any]) -> Any:
    if isinstance(trees[0], dict):
        return {key: _mean([tree[key] for tree in trees]) for key in trees[0]}
    return sum(trees) / len(trees)


def _flat(terms: NDArray) -> NDArray:
    return terms.swapaxes(1, 2).reshape(len(terms), -1)


def _inner_products(scores: list[NDArray], rows: slice) -> NDArray:
    flat = np.array([each[rows].T for each in scores], float).reshape(len(scores), -1)
    return flat @ flat.T


def _cut(task: Task, scores: NDArray) -> float:
    """Return the normalised cut of the scores' labelling: 0 if it cuts no edge, 1 by chance."""
    edges, n_classes = task.graph.edges, scores.shape[1]
    winners = scores.argmax(axis=1).astype(np.int16)
    own = np.repeat(winners, np.diff(edges.indptr))
    is_cut = own != winners.take(edges.indices)
    cuts = np.bincount(own[is_cut], edges.data[is_cut], n_classes)
    volumes = np.bincount(winners, task.degrees, n_classes)
    shares = np.divide(cuts, volumes, out=np.ones(n_classes), where=volumes > 0)
    return float(shares.sum() / (n_classes - 1)) / task.blur


def _clumping(task: Task) -> float:
    """Return how far the seeds adjoin each other beyond chance, as copies and batches do."""
    vertices = task.seeds.vertices
    by_chance, own = len(vertices) / task.n_vertices, task.degrees[vertices].sum()
    inside = (task.graph.edges[vertices] @ task.seeds.mask(task.n_vertices)).sum()
    return max(inside / (own or 1) - by_chance, 0)


def _describe_features(task: Task) -> tuple[dict[str, float], NDArray]:
    """Return the statistics of the features. Those of columns and rank are 1 over their numbers.

    Also return the squared Mahalanobis distance of each class's mean seed from the mean of all
    rows, over that of a usual row. A class that holds most rows cannot lie far from their mean.
    """
    if (features := task.features) is None:
        return dict.fromkeys(["columns", "rank", "flags", "network"], 0.0), 1 / task.seeds.totals
    points, seeds = features.principal_components, task.seeds
    spectrum, axes = np.linalg.eigh((points.T * features.row_shares.astype(points.dtype)) @ points)
    means = (seeds.counts / seeds.totals).T @ points[seeds.vertices] @ axes
    precisions = 1 / (spectrum + RIDGE * spectrum.mean())
    # The last digits depend on how the rows were cut into blocks.
    return {
        "columns": round(1 / effective_number(features.variances), 6),
        "rank": round(1 / effective_number(spectrum), 6),
        "flags": round(features.flag_share, 4),
        "network": float(task.graph.is_network),
    }, (means**2 @ precisions / (spectrum @ precisions)).round(6)


def _misses(scores: NDArray, labels: NDArray, totals: NDArray, sharpness: Any) -> NDArray:
    """Return each learner's balanced leave-one-out error over chance, by Laplace's rule."""
    balanced, by_chance = labels * totals.mean() / totals, 1 - 1 / len(totals)
    missed = ((1 - softmax(sharpness * scores)) * balanced).sum(axis=(1, 2))
    return (missed / by_chance + 1) / (balanced.sum() + 2)


def _disagreement(overlaps: NDArray, evenly: NDArray) -> NDArray:
    """Return how far each learner is from the mean of all, over the sum of their sizes."""
    sizes = namespace(overlaps).diag(overlaps) + evenly @ overlaps @ evenly + TINY
    return 1 - 2 * (overlaps @ evenly) / sizes
