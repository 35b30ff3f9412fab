"""Linear ridge regression of the labels, for classes that a contrast of related columns parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import N_LANDMARKS, RIDGE
from skmbo._learners.features import dense, take_columns
from skmbo._learners.kernel_ridge import RidgeModel, regress, relevance
from skmbo._learners.task import Scores, Task
from skmbo._runtime.tensors import like


@dataclass(frozen=True)
class LinearModel(RidgeModel):
    """A linear function of some `columns`, each less its mean and times its scale."""

    kind = "linear"
    columns: NDArray
    means: NDArray
    scales: NDArray

    def basis(self, rows: Any) -> NDArray:
        """Return those columns."""
        values = dense(take_columns(self.columns, rows))
        values -= like(values, self.means)
        values *= like(values, self.scales)
        return values

    def penalty(self, at_landmarks: NDArray) -> NDArray:
        """Penalise as the kernels do, whose diagonal is the total variance here."""
        return RIDGE * np.eye(len(self.columns))


def learn(task: Task, start: NDArray) -> Scores:
    """Weigh the columns by their relevance, to a total variance of 1."""
    features = task.features
    assert features is not None
    columns = features.widest_columns(N_LANDMARKS // 2)
    values = dense(take_columns(columns, features.landmark_rows))
    weights = relevance(values, task.seeds.counts[features.landmark_seeds])
    scales = np.sqrt(weights / (weights @ features.variances[columns]))
    return regress(task, LinearModel(np.empty(0), columns, features.means[columns], scales))
