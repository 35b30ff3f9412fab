"""Kernel ridge regression on the ranks of the columns, for tables.

Like a forest, it ignores units and outliers, and leans on the few thresholds that tell. Each column
is cut at its quantiles into ramps from 0 to 1 (Gorishniy, Rubachev and Babenko, 2022). The squared
distance between two rows' ramps is then about the L1 distance between their ranks, and takes one
matrix product.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import N_LANDMARKS, N_RAMPS
from skmbo._learners.features import dense, take_columns
from skmbo._learners.kernel_ridge import KernelModel, regress, relevance
from skmbo._learners.task import Scores, Task
from skmbo._runtime.tensors import like, namespace

_MAX_RAMPS = N_LANDMARKS // 2  # so that they cost less than the kernels do
_ROUNDING = 1e-9  # in the units of the frame


@dataclass(frozen=True)
class RankModel(KernelModel):
    """The kernel exp(−d), for the distance d between the rows' ramps.

    Ramp j rises from 0 to `heights[j]`, as `columns[j]` goes from `starts[j]` on by `widths[j]`.
    """

    kind = "ranks"
    columns: NDArray
    starts: NDArray
    widths: NDArray
    heights: NDArray

    def ramps(self, rows: Any) -> NDArray:
        """Return how far each row has climbed each ramp."""
        ramps = dense(take_columns(self.columns, rows))
        ramps -= like(ramps, self.starts)
        ramps *= like(ramps, 1 / self.widths)
        namespace(ramps).clip(ramps, 0, 1, out=ramps)
        ramps *= like(ramps, self.heights)
        return ramps

    def kernels(self, rows: Any) -> NDArray:
        """Work in place, since the kernels are many."""
        kernels = self.distances(self.ramps(rows))
        kernels *= -1
        return namespace(kernels).exp(kernels, out=kernels)


def learn(task: Task, start: NDArray) -> Scores:
    """Keep the most relevant ramps, and scale them to a mean squared distance of 1."""
    features = task.features
    assert features is not None
    landmarks, columns = features.labeled[features.landmarks], features.widest_columns(_MAX_RAMPS)
    values = dense(take_columns(columns, landmarks))
    knots = np.quantile(values, np.linspace(0, 1, N_RAMPS + 1), axis=0, method="nearest")
    ranks = np.array([((values < knot) * 1.0 + (values <= knot)).mean(axis=0) for knot in knots])
    widths, spans = np.diff(knots, axis=0), np.diff(ranks, axis=0)
    rises = widths > _ROUNDING
    if not rises.any():
        return Scores(np.zeros(start.shape), np.zeros(task.seeds.counts.shape))
    columns, starts, widths = columns[rises.nonzero()[1]], knots[:-1][rises], widths[rises]
    model = RankModel(None, np.empty(0), columns, starts, widths, np.ones(len(columns)))

    ramps = model.ramps(landmarks)
    weights = relevance(ramps, task.seeds.counts[features.sampled[features.landmarks]]) ** 2
    kept = np.argsort(-weights.astype(np.float32), kind="stable")[:_MAX_RAMPS]
    ramps, weights = ramps[:, kept], (weights * spans[rises])[kept]
    heights = np.sqrt(weights / (2 * weights @ ramps.var(axis=0)))
    chosen = {"columns": columns[kept], "starts": starts[kept], "widths": widths[kept]}
    return regress(task, replace(model, landmarks=ramps * heights, heights=heights, **chosen))
