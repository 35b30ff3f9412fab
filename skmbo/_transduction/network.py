"""Weigh given edges against node features.

Either may be worthless, and only the labels can tell. So the weights are fitted on hidden labels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

from skmbo._constants import Constants
from skmbo._feature_models.landmarks import rank_within_class
from skmbo._feature_models.means import MeanModel
from skmbo._transduction.feature_scores import Features, Scored, memberships, standardize
from skmbo._transduction.seeds import Seeds

_N_FOLDS = 5


@dataclass(frozen=True)
class Walk:
    """A random walk along the edges, whose length is any from 0 to `n_steps`, equally likely."""

    transitions: sp.sparray
    n_steps: int

    @classmethod
    def along(cls, edges: sp.csr_array, n_steps: int) -> Self:
        """Let a vertex that has no edge stay where it is."""
        looped = edges + sp.diags_array((edges.sum(axis=1) == 0).astype(float))
        looped.data /= np.repeat(looped.sum(axis=1), np.diff(looped.indptr))
        return cls(looped, n_steps)

    def average(self, values: NDArray) -> NDArray:
        """Return the expected value at the walk's end, for each vertex that it may start from."""
        return self._mean_of_powers(self.transitions, values)

    def spread(self, weights: NDArray) -> NDArray:
        """Return where walks end that start with these weights."""
        return self._mean_of_powers(self.transitions.T, weights)

    def _mean_of_powers(self, matrix: sp.sparray, values: NDArray) -> NDArray:
        total = values.copy()
        for _ in range(self.n_steps):
            values = matrix @ values
            total += values
        return total / (self.n_steps + 1)


def score_by_walked_means(
    features: Features, seeds: Seeds, walk: Walk, constants: Constants
) -> tuple[Scored[MeanModel], NDArray]:
    """Fit the class means to the features averaged over walks; return the averaged scores too.

    The model is linear, so the scores can be averaged in their place, and sparse rows stay sparse.
    """
    counts = seeds.counts.sum(axis=0)
    labeled = np.zeros((len(features.row_shares), seeds.n_classes))
    labeled[seeds.vertices] = seeds.counts / counts
    # Unlabelled nodes steady the means of few labels, but drag those of many toward clusters.
    trust = counts / (counts + constants.network_guess_worth)
    weights = labeled
    for _ in range(constants.network_rounds):
        scored = Scored.of(MeanModel.fit(features.rows, walk.spread(weights)), features)
        averaged, _ = standardize(walk.average(scored.scores))
        weights = trust * labeled + (1 - trust) * memberships(averaged, features, seeds, constants)
    return scored, averaged


def weigh_on_hidden_labels(
    score: Callable[[Seeds], list[NDArray]], features: Features, seeds: Seeds, constants: Constants
) -> NDArray:
    """Return the logarithms of the weights under which the parts of `score` best predict labels.

    Each label is hidden once, unless it is its class's only one.
    """
    classes = seeds.classes
    ranks = rank_within_class(features.rows.select(seeds.vertices), classes)
    folds = (ranks + classes) % _N_FOLDS
    prior = np.log(constants.network_prior)
    scores, targets = [], []
    for fold in range(_N_FOLDS):
        hidden = (folds == fold) & (np.bincount(classes)[classes] > 1)
        if hidden.any():
            parts = score(Seeds(seeds.vertices[~hidden], seeds.counts[~hidden]))
            scores.append(np.stack([part[seeds.vertices[hidden]] for part in parts], axis=-1))
            targets.append(seeds.state[hidden])
    return _most_likely(np.concatenate(scores), np.concatenate(targets), prior) if scores else prior


def _most_likely(scores: NDArray, targets: NDArray, prior: NDArray) -> NDArray:
    """Maximise the likelihood of softmax(scores · weights), under a log-normal prior."""

    def loss(logs: NDArray) -> tuple[float, NDArray]:
        logits = log_softmax(scores @ np.exp(logs), axis=1)
        slope = np.einsum("nk,nkp->p", np.exp(logits) - targets, scores) * np.exp(logs)
        offset = logs - prior
        return offset @ offset / 2 - (targets * logits).sum(), slope + offset

    return minimize(loss, prior, jac=True, bounds=[(-20, 5)] * len(prior), tol=1e-12).x
