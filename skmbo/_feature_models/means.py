"""The nearest class mean: the linear model, which can learn from unlabelled rows too."""

from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import NDArray

from skmbo._feature_models.algebra import inner_products, squared_lengths, weighted_sums
from skmbo.graph._index.rows import Rows


@dataclass(frozen=True)
class MeanModel:
    """One mean for each class, in an array or a CSR array."""

    means: Any

    @classmethod
    def fit(cls, rows: Rows, weights: NDArray) -> Self:
        """Average the rows under each class's column of `weights`, which sums to 1."""
        return cls(rows.sum(weighted_sums, weights))

    def scores(self, rows: Any) -> NDArray:
        """Return −½ the squared distance to each mean, up to a term that the classes share."""
        return inner_products(rows, self.means) - squared_lengths(self.means) / 2
