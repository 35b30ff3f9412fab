"""Shrunk linear discriminant analysis, trained on all rows by classification EM.

It sees the leading principal components, averaged along the graph as in simple graph convolution
(Wu et al., 2019). That takes noise out of embeddings, and joins a network's edges to its features.
"""

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.threads import blocks
from skmbo._constants import RIDGE, ROUNDS, SHORT_TIME
from skmbo._learners.centroids import leave_out, memberships
from skmbo._learners.task import Scores, Task

_TOLERANCE = 1e-2
_PANEL, _FEW_ROWS = 16, 2**16  # beyond few rows, one panel of columns at a time saves memory


def learn(task: Task, start: NDArray) -> Scores:
    """Alternate between the classes' Gaussians, which share a covariance, and their members."""
    features, seeds, values = task.features, task.seeds, start
    assert features is not None
    weights = features.row_shares.copy()
    # So the labels' say is the root of their share, and they are not lost among many rows.
    weights[seeds.vertices] *= np.sqrt(task.n_vertices / len(seeds.vertices))
    weights /= weights.sum()

    points, diffusion = features.principal_components, task.diffusion.loosened(_TOLERANCE)
    smooth = np.empty(points.shape, points.dtype)
    for part in blocks(points.shape[1], _PANEL * (1 + _FEW_ROWS // len(points))):
        smooth[:, part] = diffusion.resolvent(points[:, part].astype(float), 1 / SHORT_TIME)
    weights = weights.astype(smooth.dtype)
    smooth -= weights @ smooth
    scatter = (smooth.T * weights) @ smooth
    shrinkage = RIDGE * (np.trace(scatter) / len(scatter) or 1) * np.eye(len(scatter))

    for _ in range(ROUNDS):
        members = memberships(values, seeds, weights)
        shares = members.sum(axis=0)
        members /= shares
        means = members.T.astype(smooth.dtype) @ smooth
        precision = np.linalg.inv(scatter - (means.T * shares) @ means + shrinkage)
        slopes = means @ precision
        values = smooth @ slopes.T.astype(smooth.dtype) - (slopes * means).sum(axis=1) / 2
    labeled = smooth[seeds.vertices]
    lengths = (labeled @ precision * labeled).sum(axis=1)
    return Scores(values, leave_out(values[seeds.vertices], lengths, members[seeds.vertices]))
