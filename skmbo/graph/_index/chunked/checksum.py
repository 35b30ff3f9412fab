"""Notice that a block holds other rows than at its first reading.

A Dask collection is a recipe. One that yields other rows the second time would give a wrong graph
without an error.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.threads import thread_pool

_N_SUMS = 4
_ROUNDING = 1e-5  # of a column's largest entry


@dataclass(frozen=True)
class Checksum:
    """Randomly weighted sums of a block. Unlike a hash, they allow for another CPU's rounding.

    Each column counts by its own size, except a small one, which may be all rounding.
    """

    sizes: NDArray
    sums: NDArray

    @classmethod
    def of(cls, block: NDArray) -> Self:
        """Describe a block."""
        sizes = np.maximum(block.max(axis=0), -block.min(axis=0))
        sizes = np.maximum(sizes, np.median(sizes) or np.finfo(sizes.dtype).tiny)
        return cls(sizes, _weighted_sums(block, sizes))

    def verify(self, block: NDArray) -> NDArray:
        """Return the block, if it is the one described."""
        if not np.allclose(
            _weighted_sums(block, self.sizes), self.sums, 0, _ROUNDING, equal_nan=True
        ):
            raise ValueError(
                "The Dask collection given to fit now yields other rows than it first did. If its "
                "source has changed, fit again. If it is random, or comes from a shuffle or a "
                "merge, whose row order can vary, write it to disk and fit on that."
            )
        return block


def _weighted_sums(block: NDArray, sizes: NDArray) -> NDArray:
    rng, (n_rows, n_features) = np.random.default_rng(0), block.shape
    by_row = rng.standard_normal(n_rows, np.float32) / n_rows**0.5
    by_column = rng.standard_normal((n_features, _N_SUMS)) / n_features**0.5
    with np.errstate(all="ignore"), thread_pool(1):
        return (by_row @ block / sizes) @ by_column
