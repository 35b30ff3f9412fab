"""Ridge regression on the ranks of the columns, for tables: additive, and with a kernel.

Like a forest, both ignore units and outliers, and lean on the few thresholds that tell. Each column
is cut at its quantiles into ramps from 0 to 1 (Gorishniy, Rubachev and Babenko, 2022). The squared
distance between two rows' ramps is then about the L1 distance between their ranks, and takes one
matrix product.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.arrays import dense, like, namespace
from skmbo._constants import N_LANDMARKS, N_RAMPS
from skmbo._learners.features import take_columns, widest_columns
from skmbo._learners.kernel_ridge import RidgeModel, euclidean, regress, relevance
from skmbo._learners.task import Scores, Task

_MAX_RAMPS = N_LANDMARKS // 2  # so that they cost less than the kernels do
_ROUNDING = 1e-9  # in the units of the scaler


@dataclass(frozen=True)
class AdditiveModel(RidgeModel):
    """Ramp j rises by `heights[j]` while `columns[j]` goes from `starts[j]` on by `widths[j]`."""

    kind = "additive"
    columns: NDArray
    starts: NDArray
    widths: NDArray
    heights: NDArray

    def basis(self, rows: Any) -> NDArray:
        """Return how far each row has climbed each ramp."""
        ramps = dense(take_columns(self.columns, rows))
        ramps -= like(ramps, self.starts)
        ramps *= like(ramps, 1 / self.widths)
        namespace(ramps).clip(ramps, 0, 1, out=ramps)
        ramps *= like(ramps, self.heights)
        return ramps

    def penalty(self, at_landmarks: NDArray) -> NDArray:
        """Expect as much signal as noise: the penalty is the ramps' total variance."""
        return np.eye(len(self.columns)) / 2


@dataclass(frozen=True)
class RankKernelModel(AdditiveModel):
    """The kernel exp(−d), for the distance d between the ramps of a row and of a landmark."""

    kind = "rank kernel"
    landmarks: NDArray

    penalty = RidgeModel.penalty

    def basis(self, rows: Any) -> NDArray:
        """Work in place, since the kernels are many."""
        kernels = euclidean(super().basis(rows), self.landmarks)
        kernels *= -1
        return namespace(kernels).exp(kernels, out=kernels)


def learn_additive(task: Task, start: NDArray) -> Scores:
    """Give each column a piecewise linear effect of its own, which few or wrong labels can bear."""
    assert task.features is not None
    return regress(task.features, task.seeds, _choose_ramps(task, power=1)[0])


def learn_kernel(task: Task, start: NDArray) -> Scores:
    """Let the columns interact. That takes a sharper choice among them."""
    assert task.features is not None
    model, landmarks = _choose_ramps(task, power=2)
    return regress(task.features, task.seeds, RankKernelModel(**vars(model), landmarks=landmarks))


def _choose_ramps(task: Task, power: int) -> tuple[AdditiveModel, NDArray]:
    """Weigh the ramps by a power of their relevance, to a mean squared distance of 1.

    The landmarks' own ramps are returned too.
    """
    features = task.features
    assert features is not None
    columns = widest_columns(features.variances, _MAX_RAMPS)
    values = np.sort(dense(take_columns(columns, features.landmark_rows)), axis=0)
    for count in range(N_RAMPS, 0, -1):  # wide data gets fewer for each column
        knots = values[np.linspace(0, len(values) - 1, count + 1).round().astype(int)]
        rises = np.diff(knots, axis=0) > _ROUNDING
        if rises.sum() <= _MAX_RAMPS * (1 + features.flag_share):  # flags must not crowd out others
            break
    ranks = np.array([(values < knot).sum(axis=0) + (values <= knot).sum(axis=0) for knot in knots])
    widths, spans = np.diff(knots, axis=0)[rises], np.diff(ranks, axis=0)[rises]
    columns, starts = columns[rises.nonzero()[1]], knots[:-1][rises]
    model = AdditiveModel(np.empty(0), columns, starts, widths, np.ones(len(columns)))

    ramps = model.basis(features.landmark_rows)
    weights = spans * relevance(ramps, task.seeds.counts[features.landmark_seeds]) ** power
    heights = np.sqrt(weights / (2 * weights @ ramps.var(axis=0)))
    return replace(model, heights=heights), ramps * heights
