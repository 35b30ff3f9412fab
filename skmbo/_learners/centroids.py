"""The nearest class centroid, self-trained on all rows: seeded k-means (Basu et al., 2002)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import inner_products, like, squared_lengths, to_numpy
from skmbo._constants import ROUNDS
from skmbo._learners.features import RowModel
from skmbo._learners.task import Scores, Seeds, Task


@dataclass(frozen=True)
class Centroids(RowModel):
    """One mean for each class, in an array or a CSR array."""

    kind = "centroids"
    means: Any

    def scores(self, rows: Any) -> NDArray:
        """Return −½ the squared distance to each mean, plus ½ the row's squared length."""
        return inner_products(rows, self.means) - like(rows, squared_lengths(self.means) / 2)


def learn(task: Task, start: NDArray) -> Scores:
    """Average the rows of each class: first as `start` labels them, and then as the model does."""
    features, seeds, values = task.features, task.seeds, start
    assert features is not None
    for _ in range(ROUNDS):
        members = memberships(values, seeds, features.row_shares)
        members /= members.sum(axis=0)
        model = Centroids(features.rows.sum(_weighted_sums, members))
        values = features.rows.map(model.scores).gather()
    lengths = features.rows.select(seeds.vertices).map(squared_lengths).gather()
    return Scores(
        values, leave_out(values[seeds.vertices], lengths, members[seeds.vertices]), model
    )


def memberships(scores: NDArray, seeds: Seeds, weights: NDArray) -> NDArray:
    """Put each vertex's weight in the column of its best class, or of its labels."""
    members = np.zeros(scores.shape)
    members[np.arange(len(scores)), scores.argmax(axis=1)] = weights
    members[seeds.vertices] = weights[seeds.vertices, None] * seeds.state
    return members


def leave_out(scores: NDArray, squared_lengths: NDArray, parts: NDArray) -> NDArray:
    """Return `Centroids` scores with each row taken out of the means, of which it makes `parts`."""
    closeness = scores - squared_lengths[:, None] / 2
    return closeness / (1 - np.minimum(parts, 0.5)) ** 2  # it is not left out if it is all


def _weighted_sums(rows: Any, weights: NDArray) -> Any:
    if sp.issparse(rows):
        return sp.csr_array(weights.T) @ rows
    return to_numpy(like(rows, weights).T @ rows).astype(np.float64)
