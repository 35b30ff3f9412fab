"""Stacking (Wolpert, 1992): the logits are a weighted sum of the learners' scores.

A gate proposes the weights from a few statistics of the task, and the leave-one-out scores then
move them. `benchmarks/fit_model.py` differentiates `stack`, so it takes PyTorch's tensors too.
"""

import json
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, NamedTuple

from numpy.typing import NDArray

from skmbo._backends.arrays import namespace
from skmbo._constants import ROUNDS
from skmbo._learners import LEARNERS, on_graph, uses_features
from skmbo._model.evidence import OF_BATCHES, TINY, Evidence, Statistics

Coefficients = dict[str, Any]

_NEVER = -1e3  # a logit whose odds are 0


@cache
def fitted_coefficients() -> Coefficients:
    """Return what `benchmarks/fit_model.py` wrote. A newer learner gets the mean of its kind."""
    fitted = json.loads((files(__package__) / "coefficients.json").read_text("utf-8"))
    known, learners = fitted["learners"], {}
    for name, learner in LEARNERS.items():
        alike = [known[each] for each in known if LEARNERS[each].kind == learner.kind]
        learners[name] = known[name] if name in known else _mean(alike)
    return fitted | {"learners": learners}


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
    saturations = xp.stack([xp.exp(fitted["learners"][name]["saturation"]) for name in names])
    scores = saturate(evidence.left_out, saturations[:, None, None])

    divide = partial(_divide, names, feature_weight)
    parts, statistics = _propose(names, scores, evidence, fitted, divide)
    statistics["doubt"] = float(not pin_labels)
    proposed = parts * xp.exp(linear(fitted["total weight"], statistics))

    # Labels that clump predict each other too easily, and count for less.
    labels = labels * sigmoid(linear(fitted["label worth"], statistics))
    n_labels, n_classes = labels.sum(axis=1, keepdims=True), labels.shape[1]

    # Fisher scoring. `moves` take the weights' logarithms and the noise's logit from their priors.
    variances, identity = fitted["prior variance"], xp.eye(len(names) + 1)
    is_noise, is_weight = identity[-1], 1 - identity[-1]
    _, _, is_scores, is_estimator = _sources(names, xp)
    spreads = variances["by scores"] * is_scores + variances["by estimator"] * is_estimator
    spreads = (variances["weight"] + spreads) @ identity[:-1] + variances["noise"] * is_noise
    precision = xp.linalg.inv(
        identity * xp.exp(spreads)
        + xp.exp(variances["all weights"]) * xp.outer(is_weight, is_weight)
    )
    bias_precision = xp.exp(linear(fitted["bias precision"], statistics))
    noise_logit = linear(fitted["noise"], statistics)
    moves, biases = 0 * is_noise, xp.zeros_like(evidence.totals)
    weights, noise, counts = proposed, sigmoid(noise_logit), evidence.totals
    is_labeled = 1 - evidence.guessed
    for _ in range(ROUNDS):
        terms = weights[:, None, None] * scores
        beliefs = softmax(terms.sum(axis=0) + biases + xp.log(counts * is_labeled + 0.5))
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


def _propose(
    names: list[str], scores: NDArray, evidence: Evidence, fitted: Coefficients, divide: Callable
) -> tuple[NDArray, Statistics]:
    """Return the gate's part of the weights for each learner, and the statistics under those."""
    xp, totals = namespace(scores), evidence.totals
    is_own, is_aligned, is_scores, is_estimator = _sources(names, xp)
    # Further evidence stays out of the means, so that it changes no other learner's gate.
    evenly = divide(is_own / is_own.sum())
    tests = evidence.labels + is_scores[:, None, None] * evidence.lone_labels
    measured = evidence.statistics | {
        "misses": _misses(scores, tests, totals, xp.exp(fitted["sharpness"])),
        "disagreement": _disagreement(evidence.overlaps, evenly),
    }
    logs = {
        name: xp.log(measured[name] + xp.exp(each["floor"])) - each["centre"]
        for name, each in fitted["statistics"].items()
    }
    logs |= {name: measured[name] for name in OF_BATCHES}
    sources = [LEARNERS[name].source for name in names]
    gate = partial(_apply_gates, [fitted["learners"][name]["gate"] for name in names], sources)
    odds = softmax(gate({"labels"}, logs, evenly))
    # The later gates are log-odds against the earlier learners, and look at those as weighed.
    if "batch" in sources:
        odds = odds + xp.exp(gate({"batch"}, logs, odds))
        odds = odds / odds.sum()
    if outside := {"prior_proba", "estimator"} & {*sources}:
        checks = _check_scores(names, scores, tests, evidence, fitted)
        odds = odds + xp.exp(gate(outside, logs | checks, odds))
    parts = divide(odds / odds.sum())
    statistics = {name: parts @ values for name, values in logs.items()}
    # Where the classes are hard to tell apart, a batch's effect easily swamps them.
    statistics["apart and weak"] = parts @ (measured["apart"] * measured["misses"])
    statistics |= {"by scores": parts @ is_scores, "by estimator": parts @ is_estimator}
    return parts, statistics | {"aligned": parts @ is_aligned, "guessed": evidence.guessed.mean()}


def _apply_gates(
    gates: list[Coefficients], sources: list[str], due: set[str], logs: Statistics, parts: NDArray
) -> NDArray:
    """Apply the `due` sources' gates to their statistics, and to the means under `parts`."""
    means = {f"mean {name}": parts @ values for name, values in logs.items()}
    logits = [
        linear(gate, means | {name: values[m] for name, values in logs.items()})
        if sources[m] in due
        else _NEVER + 0 * parts[m]
        for m, gate in enumerate(gates)
    ]
    return namespace(parts).stack(logits)


def _check_scores(
    names: list[str], scores: NDArray, labels: NDArray, evidence: Evidence, fitted: Coefficients
) -> Statistics:
    """Return what else the gates of `prior_proba` read."""
    if "prior_proba" not in names:
        return {}
    xp, cuts = namespace(scores), evidence.statistics["cut"]
    # Scores that cut the graph as chance would gain nothing from it.
    uncut = (1 - cuts[names.index("prior_proba")]).clip(min=0)
    return {
        "trust": _trust(scores, labels, evidence.totals, fitted["trust"]),
        "coherence": xp.ones_like(cuts) * xp.log(uncut + xp.exp(fitted["coherence"])),
        "guessed": xp.ones_like(cuts) * evidence.guessed.mean(),
    }


def _divide(names: list[str], feature_weight: float | None, weights: NDArray) -> NDArray:
    """Give the feature learners their part of what they and the graph have."""
    if feature_weight is None or not any(uses_features(names)):
        return weights
    by_features, by_graph = weights * uses_features(names), weights * on_graph(names)
    parts = feature_weight * by_features / (by_features.sum() or 1)
    parts = parts + (1 - feature_weight) * by_graph / (by_graph.sum() or 1)
    own = by_features + by_graph
    return own.sum() * parts + (weights - own)


def _sources(names: list[str], xp: Any) -> list[NDArray]:
    """Mark by ones the plain learners, the aligned, those of `prior_proba`, and the estimator."""
    sources = [LEARNERS[name].source for name in names]
    kinds = "labels", "batch", "prior_proba", "estimator"
    return [xp.asarray([float(source == kind) for source in sources]) for kind in kinds]


def weigh_labels(counts: NDArray, left_out: NDArray, stacked: Stack) -> NDArray:
    """Return the chance of each class at some seeds, given their labels and left-out logits."""
    xp = namespace(counts)
    label_odds = xp.log1p(len(stacked.biases) * (1 - stacked.noise) / stacked.noise)
    return softmax(left_out + xp.log(stacked.counts + 0.5) + label_odds * counts)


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


def _misses(scores: NDArray, labels: NDArray, totals: NDArray, sharpness: Any) -> NDArray:
    """Return each learner's balanced leave-one-out error over chance, by Laplace's rule."""
    balanced, by_chance = labels * totals.mean() / totals, 1 - 1 / len(totals)
    missed = ((1 - softmax(sharpness * scores)) * balanced).sum(axis=(1, 2))
    return (missed / by_chance + 1) / (balanced.sum(axis=(1, 2)) + 2)


def _trust(scores: NDArray, labels: NDArray, totals: NDArray, fitted: Coefficients) -> NDArray:
    """Return the log of the chance that each learner knows anything, by Bayes' rule.

    If it does, some of the labels follow its scores. If not, all are as likely under any.
    """
    xp = namespace(scores)
    hits = 1 / (1 + xp.exp(-fitted["hits"]))
    ratios = hits * len(totals) * softmax(xp.exp(fitted["sharpness"]) * scores) + 1 - hits
    balanced = labels * (totals.mean() / totals).clip(max=1)
    odds = fitted["odds"] + (balanced * xp.log(ratios)).sum(axis=(1, 2))
    return xp.log(sigmoid(odds) + xp.exp(fitted["least"]))


def _disagreement(overlaps: NDArray, evenly: NDArray) -> NDArray:
    """Return how far each learner is from the mean of all, over the sum of their sizes."""
    sizes = namespace(overlaps).diag(overlaps) + evenly @ overlaps @ evenly + TINY
    return 1 - 2 * (overlaps @ evenly) / sizes
