"""Weigh given edges against node features.

Either may be worthless, and only the labels can tell. So the weights are fitted on hidden labels.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

from skmbo._constants import Constants
from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.landmarks import rank_within_class
from skmbo._transduction.feature_scores import Features
from skmbo._transduction.seeds import Seeds

_N_FOLDS = 4


def weigh_on_hidden_labels(
    score: Callable[[Seeds], list[NDArray]],
    features: Features,
    seeds: Seeds,
    potential: NDArray,
    constants: Constants,
) -> NDArray:
    """Return the logarithms of the weights under which the parts of `score` best predict labels.

    Each label is hidden once, unless it is its class's only one. The graph's `potential` tells
    seeds with equal features apart, so that the folds do not follow the order of the rows.
    """
    classes = seeds.classes
    ranks = rank_within_class(
        features.rows.select(seeds.vertices),
        classes,
        drop_noise(potential[seeds.vertices, classes]),
    )
    folds = (ranks + classes) % _N_FOLDS
    prior = np.log(constants.network_prior)
    scores, targets = [], []
    for fold in range(_N_FOLDS):
        hidden = (folds == fold) & (np.bincount(classes)[classes] > 1)
        if hidden.any():
            parts = score(Seeds(seeds.vertices[~hidden], seeds.counts[~hidden]))
            scores.append(np.stack([part[seeds.vertices[hidden]] for part in parts], axis=-1))
            targets.append(seeds.state[hidden])
    if not scores:
        return prior
    return drop_noise(most_likely_weights(np.concatenate(scores), np.concatenate(targets), prior))


def most_likely_weights(scores: NDArray, targets: NDArray, prior: NDArray) -> NDArray:
    """Fit softmax(scores · weights) to the targets, with a normal prior on the log-weights."""

    def loss(logs: NDArray) -> tuple[float, NDArray]:
        logits = log_softmax(scores @ np.exp(logs), axis=1)
        slope = np.einsum("nk,nkp->p", np.exp(logits) - targets, scores) * np.exp(logs)
        offset = logs - prior
        return offset @ offset / 2 - (targets * logits).sum(), slope + offset

    return minimize(loss, prior, jac=True, bounds=[(-20, 5)] * len(prior), tol=1e-12).x
