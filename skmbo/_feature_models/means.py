"""The nearest class mean: the linear model, which can learn from unlabelled rows too."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._feature_models.algebra import inner_products, squared_lengths, weighted_sums
from skmbo._runtime.tensors import is_tensor, like
from skmbo._runtime.threads import blocks
from skmbo.graph._index.rows import Rows

_ENTRIES_AT_ONCE = 2**16  # BLAS multiplies a block this small without copying it first
_LEAST_ROWS = 32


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
        offsets = squared_lengths(self.means) / 2
        if sp.issparse(rows) or is_tensor(rows):
            return inner_products(rows, self.means) - like(rows, offsets)
        means = np.ascontiguousarray(self.means.T, rows.dtype)
        products = np.empty((len(rows), len(offsets)), rows.dtype)
        for block in blocks(len(rows), max(_ENTRIES_AT_ONCE // rows.shape[1], _LEAST_ROWS)):
            np.matmul(rows[block], means, out=products[block])
        return products - offsets
