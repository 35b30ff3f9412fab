"""Shrunk linear discriminant analysis, trained on all rows by classification EM.

It sees the leading principal components, averaged along the graph as in simple graph convolution
(Wu et al., 2019). That takes noise out of embeddings, and joins a network's edges to its features.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import RIDGE, ROUNDS
from skmbo._learners.centroids import leave_out, memberships
from skmbo._learners.task import Scores, Task


@dataclass(frozen=True)
class Gaussians:
    """Centred points, to which Gaussians with one shrunk covariance can be fitted."""

    points: NDArray
    centre: NDArray
    scatter: NDArray

    @classmethod
    def of(cls, points: NDArray, weights: NDArray) -> Self:
        """Take weights that sum to 1."""
        weights = weights.astype(points.dtype)
        points = points - (centre := weights @ points)
        scatter = (points.T * weights) @ points
        shrinkage = RIDGE * (np.trace(scatter) / len(scatter) or 1) * np.eye(len(scatter))
        return cls(points, centre, scatter + shrinkage)

    def fit(self, members: NDArray, shares: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the slopes and offsets of `linear_scores`, and the precision.

        Each class's `members` sum to 1.
        """
        means = members.T.astype(self.points.dtype) @ self.points
        precision = np.linalg.inv(self.scatter - (means.T * shares) @ means)
        slopes = means @ precision
        return slopes, (slopes * means).sum(axis=1) / 2, precision


def learn(task: Task, start: NDArray) -> Scores:
    """Alternate between the classes' Gaussians, which share a covariance, and their members."""
    features, seeds, values = task.features, task.seeds, start
    assert features is not None
    assert task.smoothed is not None
    weights = features.row_shares.copy()
    # So the labels' say is the root of their share, and they are not lost among many rows.
    weights[seeds.vertices] *= np.sqrt(task.n_vertices / len(seeds.vertices))
    weights = (weights / weights.sum()).astype(task.smoothed.dtype)

    gaussians = Gaussians.of(task.smoothed, weights)
    for _ in range(ROUNDS):
        members = memberships(values, seeds, weights)
        members /= (shares := members.sum(axis=0))
        slopes, offsets, precision = gaussians.fit(members, shares)
        values = linear_scores(slopes, offsets, gaussians.points)
    labeled = gaussians.points[seeds.vertices]
    lengths = (labeled @ precision * labeled).sum(axis=1)
    left_out = leave_out(values[seeds.vertices], lengths, members[seeds.vertices])
    of_smoothed = partial(linear_scores, slopes, offsets + slopes @ gaussians.centre)
    return Scores(values, left_out, of_smoothed=of_smoothed)


def linear_scores(slopes: NDArray, offsets: NDArray, points: NDArray) -> NDArray:
    """Return the log-likelihood of each class, up to a term for each point."""
    return points @ slopes.T.astype(points.dtype) - offsets
