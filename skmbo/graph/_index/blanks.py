"""Blank rows: zero rows that are equally far from all others, as empty documents are.

A search would make such a row everyone's neighbour. So it has no neighbours and is nobody's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo.graph._metrics import sample_stride, unit_scale
from skmbo.graph._neighbors import Neighbors, renumber


@dataclass(frozen=True)
class Blanks:
    """Which points are blank, and whether a zero row is, which then goes for new rows too."""

    mask: NDArray
    zero_is_blank: bool

    @classmethod
    def find(cls, points: Any, metric: str) -> Self:
        """Look for them among prepared rows in memory."""
        if zero_is_blank(points[:: sample_stride(points.shape[0])], metric):
            return cls(zero_rows(points), zero_is_blank=True)
        return cls(np.zeros(points.shape[0], bool), zero_is_blank=False)

    @cached_property
    def filled(self) -> NDArray:
        """Return the numbers of the points that are not blank."""
        return np.flatnonzero(~self.mask)

    @property
    def searched(self) -> NDArray | None:
        """Return the numbers of the points that `leave_out` keeps, or None if it keeps all."""
        return self.filled if self._leaves_some_out else None

    def leave_out(self, points: Any) -> Any:
        """Return the points to search: all but the blank ones, unless none would be left."""
        return points[self.filled] if self._leaves_some_out else points

    def renumber(self, found: Neighbors) -> Neighbors:
        """Give what was found in `leave_out(points)` its numbers among all points."""
        return renumber(found, self.filled) if self._leaves_some_out else found

    def complete(self, found: Neighbors, queries: Any) -> Neighbors:
        """Let a blank query find only a blank point."""
        if not self.zero_is_blank:
            return found
        is_blank = zero_rows(queries)
        indices = np.where(is_blank[:, None], -1, found.indices)
        distances = np.where(is_blank[:, None], np.inf, found.distances)
        if self.mask.any():
            indices[is_blank, 0], distances[is_blank, 0] = self.mask.argmax(), 0
        return Neighbors(indices, distances)

    @property
    def _leaves_some_out(self) -> bool:
        return bool(self.mask.any() and not self.mask.all())


def zero_rows(points: Any) -> NDArray:
    """Mark the rows that are all zero."""
    return np.diff(points.indptr) == 0 if sp.issparse(points) else ~points.any(axis=1)


def zero_is_blank(sample: Any, metric: str) -> bool:
    """Say whether a zero row is equally far from all others, judged on a sample of them.

    That holds under cosine, and for rows of one length, such as TF-IDF's.
    """
    if metric in ("cosine", "dice", "jaccard"):
        return True
    if sample.shape[1] < 3:
        return False
    magnitudes = abs(sample.astype(np.float64) * unit_scale(sample))
    for lengths in (magnitudes**2).sum(axis=1), magnitudes.sum(axis=1):
        lengths = lengths[lengths > 0]
        if len(lengths) > 2 and lengths.min() > 0.999 * lengths.max():
            return True
    return False
