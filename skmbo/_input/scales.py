"""Whether columns of numbers share a unit, and the scales that make them comparable if not.

A column's *step* is how far its entries usually lie from their median, where they differ from it
at all. Unlike a standard deviation, it ignores outliers, and is as long for a rare flag or a pixel
at the edge as for a common one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import dense, unit_scale
from skmbo._constants import LINEAR_STEPS, STEP_LEVEL, UNIT_RATIO
from skmbo._messages import named, warn

_OUTLIERS = 0.01  # of the rows
_FAR_WIDER = 30  # times another column; principal components and counts of words differ by less
_RISE, _UNCORRELATED = 2, 0.15  # what principal components may show, in a part of their rows
_WIDEST = 128  # columns of sparse rows are looked at
_SCALE_FREE = {"hamming", "jaccard", "dice", "canberra"}


class Spread(NamedTuple):
    """The median and the step of each column. An empty one has NaN, a constant one the step 0."""

    centres: NDArray
    steps: NDArray

    @classmethod
    def of(cls, numbers: NDArray) -> Self:
        """Measure a sample, which may have gaps."""
        centres = _quantiles(numbers, 0.5)
        gaps = np.abs(numbers / 2 - centres / 2)  # halved, so that none overflows
        halves = np.nan_to_num(_quantiles(np.where(gaps > 0, gaps, np.nan), STEP_LEVEL))
        return cls(centres, 2 * np.minimum(halves, np.finfo(float).max / 2))


@dataclass(frozen=True)
class Scales:
    """The numbers that are measured in steps from their centres. The others stay as they are.

    Attributes
    ----------
    positions, centres, steps, heights : ndarray of shape (n_scaled,)
        A step becomes as long as the height. Far from the centre, the scale turns logarithmic.
    """

    positions: NDArray
    centres: NDArray
    steps: NDArray
    heights: NDArray

    @classmethod
    def of(cls, spread: Spread, heights: NDArray) -> Self:
        """Scale the columns that have a height. A constant one becomes 0."""
        (positions,) = heights.nonzero()
        steps = np.where(spread.steps > 0, spread.steps, np.inf)
        return cls(positions, spread.centres[positions], steps[positions], heights[positions])

    def apply(self, numbers: Any) -> list[Any]:
        """Return the columns that stay, and the scaled ones."""
        if len(self.positions) == 0:
            return [numbers]
        with np.errstate(over="ignore"):
            scaled = dense(numbers[:, self.positions]) / 2 - self.centres / 2
            scaled /= self.steps * (LINEAR_STEPS / 2)
        np.arcsinh(np.nan_to_num(scaled, copy=False), out=scaled)
        scaled *= LINEAR_STEPS * self.heights
        return [numbers[:, np.delete(np.arange(numbers.shape[1]), self.positions)], scaled]


def have_own_units(numbers: NDArray, spread: Spread) -> bool:
    """Say whether the columns that decide the distance are much wider than the usual one.

    With the columns' shares w and v of the squared distance, as they are and once scaled, this is
    told by Jeffreys' divergence. Principal components are meant to differ, and do not count.
    """
    if numbers.shape[1] < 2:
        return False
    gaps = _gaps(numbers, spread)
    _, scaled = Scales.of(spread, np.ones(len(spread.steps))).apply(numbers)
    w, v = _shares(gaps, gaps), _shares(scaled, gaps)
    is_uneven = (w - v) @ np.log(w / v) > 2 * np.log(UNIT_RATIO)
    return bool(is_uneven) and not _are_components(
        gaps, spread.centres * unit_scale(np.nan_to_num(numbers))
    )


def widest_columns_of(rows: sp.csr_array) -> NDArray:
    """Return the positions of the sparse columns whose entries are largest."""
    entries = np.nan_to_num(rows.data, posinf=0, neginf=0).astype(np.float64)
    squares = np.bincount(rows.indices, (entries * unit_scale(entries)) ** 2)
    used = np.flatnonzero(squares)
    return np.sort(used[np.argsort(-squares[used], kind="stable")[:_WIDEST]])


def drowning_columns(numbers: NDArray, spread: Spread) -> NDArray:
    """Return those that are far wider than the usual column, if they make most of the distance."""
    if numbers.shape[1] < 2:
        return np.empty(0, int)
    gaps, usual = _gaps(numbers, spread), np.quantile(spread.steps, 0.5, method="lower")
    wide = np.flatnonzero(spread.steps / _FAR_WIDER > usual)
    return wide if _shares(gaps, gaps)[wide].sum() > 0.5 else wide[:0]


def warn_of_drowning(names: Sequence, metric: str) -> None:
    """Tell a user whose own metric keeps such columns as they are."""
    if len(names) and metric not in _SCALE_FREE:
        warn(
            f"Most of the distance between the rows of X comes from {named('column', names)}, "
            f"since metric={metric!r} takes the numbers as they are. If the other columns should "
            "count, pass scale=True. Otherwise pass scale=False."
        )


def _quantiles(values: NDArray, level: float) -> NDArray:
    """Return numpy.nanquantile by the method "lower", which would loop over the columns."""
    counts = len(values) - np.isnan(values).sum(axis=0)
    places = (level * (counts - 1).clip(min=0)).astype(int)
    return np.sort(values.T)[np.arange(values.shape[1]), places].astype(np.float64)


def _gaps(numbers: NDArray, spread: Spread) -> NDArray:
    """Return the entries less their centres, at a scale where they can be squared."""
    scale = unit_scale(np.nan_to_num(numbers))
    return np.nan_to_num(numbers * np.float64(scale) - spread.centres * scale)


def _shares(values: NDArray, gaps: NDArray) -> NDArray:
    """Return each column's share of the variance, without the rows whose `gaps` are outliers."""
    lengths = np.einsum("ij,ij->i", gaps, gaps)
    variances = values[lengths <= np.quantile(lengths, 1 - _OUTLIERS, method="lower")].var(axis=0)
    return variances / (variances.sum() or 1) + np.finfo(float).eps


def _are_components(gaps: NDArray, centres: NDArray) -> bool:
    """Say whether the columns are centred and uncorrelated, and grow narrower one by one.

    Only the first half is judged, since the last components may be all rounding.
    """
    count = max(gaps.shape[1] // 2, 2)
    widths, leading = gaps.std(axis=0), gaps[:, :count]
    rises = widths[1:] > _RISE * np.minimum.accumulate(widths[:count]).take(
        np.arange(len(widths) - 1), mode="clip"
    )
    if rises.any() or (widths[: count - 1] >= _FAR_WIDER * widths[1:count]).any():
        return False
    offsets = np.abs(centres[:count] + leading.mean(axis=0)) / widths[:count]
    correlations = np.abs(np.corrcoef(leading.T)[np.triu_indices(count, 1)])
    return bool(np.median(offsets) < 0.5 and correlations.mean() < _UNCORRELATED)
