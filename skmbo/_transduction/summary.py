"""A few weighted rows that stand for all, where a step passes over them many times."""

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.rowwise import row_maxima

_ENTRIES, _MIN_ROWS_PER_CLASS = 2**18, 64


def summarize(scores: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return rows of `scores`, and the share of all weight that each of them stands for.

    The rows that each class leads are taken at even steps of its lead. So the order of the rows
    does not matter, and a rare class keeps all of its own.
    """
    n_rows, n_classes = scores.shape
    limit = max(_ENTRIES // n_classes**2, _MIN_ROWS_PER_CLASS)
    if n_rows <= limit * n_classes:
        return scores.astype(np.float64, copy=False), weights / weights.sum()
    winners = scores.argmax(axis=1)
    by_lead, sizes = np.argsort(row_maxima(scores)), np.bincount(winners)
    order = by_lead[np.argsort(winners[by_lead].astype(np.int16), kind="stable")]  # a radix sort
    starts = np.concatenate(
        [
            first + np.linspace(0, size, min(size, limit), endpoint=False).astype(int)
            for first, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True)
        ]
    )
    middles = (starts + np.r_[starts[1:], n_rows]) // 2
    shares = np.add.reduceat(weights[order], starts) / weights.sum()
    return scores[order[middles]].astype(np.float64, copy=False), shares
