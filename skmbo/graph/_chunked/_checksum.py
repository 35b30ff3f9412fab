"""Notice that a block holds other rows than at its first reading."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._threads import thread_pool

_N_SUMS = 4
_ROUNDING = 1e-5  # of the largest entry


@dataclass(frozen=True)
class Checksum:
    """Randomly weighted sums of a block. Unlike a hash, they allow for another CPU's rounding."""

    shape: tuple[int, ...]
    sums: NDArray
    tolerance: float

    @classmethod
    def of(cls, block: NDArray) -> Self:
        """Describe a block."""
        largest = max(float(block.max()), -float(block.min()))
        return cls(block.shape, _weighted_sums(block), _ROUNDING * largest)

    def verify(self, block: NDArray) -> NDArray:
        """Return the block, if it is the one described."""
        if block.shape != self.shape or not np.allclose(
            _weighted_sums(block), self.sums, rtol=0, atol=self.tolerance, equal_nan=True
        ):
            raise ValueError(
                "The Dask collection given to fit now yields other rows than it first did. If its "
                "source has changed, fit again. If it is random, or comes from a shuffle or a "
                "merge, whose row order can vary, write it to disk and fit on that."
            )
        return block


def _weighted_sums(block: NDArray) -> NDArray:
    rng, (n_rows, n_features) = np.random.default_rng(0), block.shape
    by_row = rng.standard_normal(n_rows, np.float32) / n_rows**0.5
    by_column = rng.standard_normal((n_features, _N_SUMS)) / n_features**0.5
    with np.errstate(all="ignore"), thread_pool(1):
        return by_row @ block @ by_column
