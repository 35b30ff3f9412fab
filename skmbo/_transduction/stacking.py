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
    parts: list[NDArray],
    constants: Constants,
) -> tuple[NDArray, NDArray]:
    """Return the logarithms of the weights under which the parts of `score` best predict labels.

    Each label is hidden once, unless it is its class's only one. The parts at each seed while it
    is hidden are returned too. `parts` are those from all seeds. The first tells seeds with equal
    features apart, so that the folds do not follow the order of the rows.
    """
    classes = seeds.classes
    ranks = rank_within_class(
        features.rows.select(seeds.vertices),
        classes,
        drop_noise(parts[0][seeds.vertices, classes]),
    )
    folds = (ranks + classes) % _N_FOLDS
    can_hide = np.bincount(classes)[classes] > 1
    held_out = np.stack([part[seeds.vertices] for part in parts])
    for fold in range(_N_FOLDS):
        hidden = (folds == fold) & can_hide
        if hidden.any() and seeds.counts[~hidden].any(axis=0).all():
            shown, vertices = seeds.select(~hidden), seeds.vertices[hidden]
            held_out[:, hidden] = [part[vertices] for part in score(shown)]
    scores, prior = np.moveaxis(held_out[:, can_hide], 0, -1), np.log(constants.network_prior)
    return drop_noise(most_likely_weights(scores, seeds.state[can_hide], prior)), held_out


def most_likely_weights(scores: NDArray, targets: NDArray, prior: NDArray) -> NDArray:
    """Fit softmax(scores · weights) to the targets, with a normal prior on the log-weights."""

    def loss(logs: NDArray) -> tuple[float, NDArray]:
        logits = log_softmax(scores @ np.exp(logs), axis=1)
        slope = np.einsum("nk,nkp->p", np.exp(logits) - targets, scores) * np.exp(logs)
        offset = logs - prior
        return offset @ offset / 2 - (targets * logits).sum(), slope + offset

    return minimize(loss, prior, jac=True, bounds=[(-20, 5)] * len(prior), tol=1e-12).x
