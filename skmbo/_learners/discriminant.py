"""Shrunk linear discriminant analysis, trained on all rows by classification EM.

It sees the leading principal components, averaged along the graph as in simple graph convolution
(Wu et al., 2019). That takes noise out of embeddings, and joins a network's edges to its features.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import RIDGE, ROUNDS
from skmbo._learners.centroids import leave_out, memberships
from skmbo._learners.task import Scores, Task


def learn(task: Task, start: NDArray) -> Scores:
    """Alternate between the classes' Gaussians, which share a covariance, and their members."""
    features, seeds, values = task.features, task.seeds, start
    assert features is not None
    assert task.smoothed is not None
    weights = features.row_shares.copy()
    # So the labels' say is the root of their share, and they are not lost among many rows.
    weights[seeds.vertices] *= np.sqrt(task.n_vertices / len(seeds.vertices))
    weights /= weights.sum()

    weights = weights.astype(task.smoothed.dtype)
    smooth = task.smoothed - (centre := weights @ task.smoothed)
    scatter = (smooth.T * weights) @ smooth
    shrinkage = RIDGE * (np.trace(scatter) / len(scatter) or 1) * np.eye(len(scatter))

    for _ in range(ROUNDS):
        members = memberships(values, seeds, weights)
        shares = members.sum(axis=0)
        members /= shares
        means = members.T.astype(smooth.dtype) @ smooth
        precision = np.linalg.inv(scatter - (means.T * shares) @ means + shrinkage)
        slopes = means @ precision
        offsets = (slopes * means).sum(axis=1) / 2
        values = _linear(slopes, offsets, smooth)
    labeled = smooth[seeds.vertices]
    lengths = (labeled @ precision * labeled).sum(axis=1)
    left_out = leave_out(values[seeds.vertices], lengths, members[seeds.vertices])
    return Scores(values, left_out, of_smoothed=partial(_linear, slopes, offsets + slopes @ centre))


def _linear(slopes: NDArray, offsets: NDArray, points: NDArray) -> NDArray:
    return points @ slopes.T.astype(points.dtype) - offsets
