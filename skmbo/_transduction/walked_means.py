"""The linear model of a network, which sees each node's features averaged over short walks.

Being linear, it can average its scores in their place, so sparse rows stay sparse.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from skmbo._constants import Constants
from skmbo._feature_models.means import MeanModel
from skmbo._transduction.feature_scores import Features, Scored, memberships, standardize
from skmbo._transduction.seeds import Seeds

_RIDGE_STEPS = 4  # of conjugate gradients; each is two passes over the rows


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
        total /= self.n_steps + 1
        return total


def score_by_walked_means(
    features: Features, seeds: Seeds, walk: Walk, constants: Constants
) -> tuple[Scored[MeanModel], NDArray]:
    """Return the model with its scores of each node's own features, and of the averaged ones."""
    by_labels = _at_seeds(ridge_weights(features, seeds, walk, constants), seeds, features)
    # Unlabelled nodes steady the means of few labels, but drag those of many toward clusters.
    trust = seeds.totals / (seeds.totals + constants.network_guess_worth)
    weights = by_labels
    for _ in range(constants.network_rounds):
        scored = Scored.of(MeanModel.fit(features.rows, walk.spread(weights)), features)
        averaged = walk.average(scored.scores)
        averaged, _ = standardize(averaged - by_labels.mean(axis=1) @ averaged, features.pool)
        weights = (1 - trust) * memberships(averaged, features, seeds, constants)
        weights += trust * by_labels
    return scored, averaged


def ridge_weights(features: Features, seeds: Seeds, walk: Walk, constants: Constants) -> NDArray:
    """Return weights of the seeds under which the class means point as a ridge regression does.

    They part the classes as far as the plain means do. Each class's weights sum to 1.
    """
    plain = seeds.counts / seeds.totals
    middle = plain.mean(axis=1, keepdims=True)
    penalty = constants.network_penalty * features.radius**2

    def gram_times(flat: NDArray) -> NDArray:
        weights = _at_seeds(flat.reshape(plain.shape), seeds, features)
        model = MeanModel.fit(features.rows, walk.spread(weights))
        products = walk.average(features.rows.map(model.scores).gather())[seeds.vertices]
        return (products - products.mean(axis=0)).ravel()

    targets = (plain - middle).ravel()
    system = LinearOperator((plain.size,) * 2, lambda v: gram_times(v) + penalty * v, dtype=float)
    duals, _ = cg(system, targets, maxiter=_RIDGE_STEPS)
    by_plain = gram_times(targets)
    if not by_plain @ duals > 0:  # the classes' averaged features are alike
        return plain
    return middle + duals.reshape(plain.shape) * (by_plain @ targets) / (by_plain @ duals)


def _at_seeds(weights: NDArray, seeds: Seeds, features: Features) -> NDArray:
    padded = np.zeros((len(features.row_shares), seeds.n_classes))
    padded[seeds.vertices] = weights
    return padded
