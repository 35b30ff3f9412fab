"""Whether columns of numbers share a unit, and the scales that make them comparable if not.

A column's *step* is how far its entries usually lie from their median, where they differ from it
at all. Unlike a standard deviation, it ignores outliers, and is as long for a rare flag or a pixel
at the edge as for a common one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from skmbo._backends.arrays import dense, sample_stride, unit_scale
from skmbo._constants import LINEAR_STEPS, STEP_LEVEL, UNIT_RATIO
from skmbo._messages import named, warn

_OUTLIERS = 0.01  # of the rows
_FAR_WIDER = 10  # times the usual step; the counts of common words differ by less
_CLIFF, _RISE, _UNCORRELATED = 30, 2, 0.15  # principal components stay below, also in some rows
_NEAREST, _STEP_OF_PAIRS = 0.03, 0.65  # a share of the pairs; a Gaussian's step in their terms
_MANY_CHANNELS, _PART_OF_CHANNELS = 16, 1 / 8
_CHANCE_REPEATS = 10  # whole numbers that should repeat so often, and never do, were handed out
_WIDEST = 128  # columns of sparse rows are looked at
_HUGE = 1e6  # steps; further out, an entry is a mistake or a code for a gap
_SCALE_FREE = {"hamming", "jaccard", "dice", "canberra"}


@dataclass(frozen=True)
class Scales:
    """The columns that are measured in steps from their centres. The others stay as they are.

    Attributes
    ----------
    positions, centres, steps, heights : ndarray of shape (n_scaled,)
        A step becomes as long as the height. Far from the centre, the scale turns logarithmic.
    """

    positions: NDArray
    centres: NDArray
    steps: NDArray
    heights: NDArray

    def apply(self, numbers: Any) -> list[Any]:
        """Return the columns that stay, and the scaled ones."""
        if len(self.positions) == 0:
            return [numbers]
        scaled = _in_steps(dense(numbers[:, self.positions]), self.centres, self.steps)
        scaled = np.arcsinh(scaled / LINEAR_STEPS) * (LINEAR_STEPS * self.heights)
        return [numbers[:, np.delete(np.arange(numbers.shape[1]), self.positions)], scaled]


@dataclass(frozen=True)
class Spread:
    """A sample of numbers with gaps, and each column's median and step.

    An empty column has the centre NaN, and it and a constant one have the step 0.
    """

    numbers: NDArray
    centres: NDArray
    steps: NDArray

    @classmethod
    def of(cls, numbers: NDArray, *others: NDArray) -> Self:
        """Take each row once, with its `others`, so that two copies are the same as a weight."""
        numbers = np.where(np.isfinite(numbers), numbers + np.float64(0), np.nan)  # −0 becomes 0
        rows = np.ascontiguousarray(np.hstack([numbers, *others]))
        numbers = numbers[list({row.tobytes(): k for k, row in enumerate(rows)}.values())]
        centres = _quantiles(numbers, 0.5)
        gaps = np.abs(numbers / 2 - centres / 2)  # halved, so that none overflows
        halves = np.nan_to_num(_quantiles(np.where(gaps > 0, gaps, np.nan), STEP_LEVEL))
        return cls(numbers, centres, 2 * np.minimum(halves, np.finfo(float).max / 2))

    def __getitem__(self, columns: NDArray) -> Self:
        return type(self)(self.numbers[:, columns], self.centres[columns], self.steps[columns])

    @property
    def usual_step(self) -> float:
        """Return the median step."""
        return float(np.quantile(self.steps, 0.5, method="lower")) if len(self.steps) else 1.0

    def scales(self, heights: NDArray) -> Scales:
        """Scale the columns that have a height. A constant one becomes 0."""
        (at,), steps = heights.nonzero(), np.where(self.steps > 0, self.steps, np.inf)
        return Scales(at, self.centres[at], steps[at], heights[at])

    def identifiers(self) -> NDArray:
        """Mark the columns of whole numbers that never repeat, as measured ones would.

        Among n values in a range r, about n²/2r pairs are equal by chance.
        """
        marked = ~(self.numbers[:_CHANCE_REPEATS] % 1 > 0).any(axis=0) & (self.steps > 0)
        with np.errstate(over="ignore"):
            rises = np.diff(np.sort(self.numbers.T[marked]))
            are_apart = ~((rises == 0) | (rises % 1 > 0)).any(axis=1)
            n_pairs = np.count_nonzero(rises > 0, axis=1) ** 2 / 2
            marked[marked] = are_apart & (n_pairs > _CHANCE_REPEATS * np.nansum(rises, axis=1))
        return marked

    def has_own_units(self) -> bool:
        """Say whether the columns that decide the distance are much wider than the usual one.

        Each column has a share w of the squared distance, and would have v once scaled. Jeffreys'
        divergence of the two is twice the mean logarithm of that ratio of widths.
        """
        if len(self.steps) < 2:
            return False
        _, scaled = self.scales(np.ones(len(self.steps))).apply(self.numbers)
        w, v = _shares(self._gaps[self._is_usual]), _shares(scaled[self._is_usual])
        if (w - v) @ np.log(w / v) < 2 * np.log(UNIT_RATIO):
            return False
        # Many wide columns that move together, beside quiet ones, are pixels or a spectrum.
        are_many = 1 / (w @ w) > max(_MANY_CHANNELS, _PART_OF_CHANNELS * len(w))
        is_signal = are_many and _redundancy(self._gaps[self._is_usual]) > _redundancy(scaled)
        are_clusters = all(map(self._parts_clusters, np.flatnonzero(w > v).tolist()))
        return not (is_signal or are_clusters or self._are_components())

    def drowning(self) -> NDArray:
        """Return the columns that are far wider than the usual one, if they decide the distance."""
        wide = np.flatnonzero(self.steps / _FAR_WIDER > self.usual_step)
        decide = len(wide) and _shares(self._gaps[self._is_usual])[wide].sum() > 0.5
        return wide if decide and self.has_own_units() else wide[:0]

    @cached_property
    def _gaps(self) -> NDArray:
        return _in_steps(self.numbers, self.centres, self.steps.max())

    @cached_property
    def _is_usual(self) -> NDArray:
        lengths = np.einsum("ij,ij->i", self._gaps, self._gaps)
        return lengths <= np.quantile(lengths, 1 - _OUTLIERS, method="lower")

    def _parts_clusters(self, column: int) -> bool:
        """Say whether a column is wide only by the gaps between clusters, and usual within them.

        The step within them is told by the nearest pairs of values, as if those were Gaussian.
        """
        values = np.sort(self._gaps[:, column])[:: sample_stride(len(self._gaps)), None]
        distances = pdist(values, "cityblock") * self.steps.max()
        if not distances.any():
            return False
        within = np.quantile(distances[distances > 0], _NEAREST) / _NEAREST * _STEP_OF_PAIRS
        return bool(within < min(self.usual_step * UNIT_RATIO, self.steps[column] / UNIT_RATIO))

    def _are_components(self) -> bool:
        """Say whether the columns are centred and uncorrelated, and grow narrower one by one.

        Only the first half is judged closely, since the last components may be all rounding.
        """
        count = max(len(self.steps) // 2, 2)
        widths, leading = self._gaps.std(axis=0), self._gaps[:, :count]
        narrowest = np.minimum.accumulate(widths)
        rises = widths > _RISE * np.maximum(narrowest, narrowest[count - 1])
        if rises.any() or (widths[: count - 1] >= _CLIFF * widths[1:count]).any():
            return False
        means = self.centres[:count] / self.steps.max() + leading.mean(axis=0)
        correlations = np.corrcoef(leading.T)[np.triu_indices(count, 1)]
        is_centred = np.median(np.abs(means) / widths[:count]) < 0.5
        return bool(is_centred and np.abs(correlations).mean() < _UNCORRELATED)


def widest_columns_of(rows: sp.csr_array) -> NDArray:
    """Return the positions of the sparse columns whose entries are largest."""
    entries = np.nan_to_num(rows.data.astype(np.float64), posinf=0, neginf=0)
    squares = np.bincount(rows.indices, (entries * unit_scale(entries)) ** 2)
    used = np.flatnonzero(squares)
    return np.sort(used[np.argsort(-squares[used], kind="stable")[:_WIDEST]])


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
    return np.sort(values.T)[np.arange(values.shape[1]), places]


def _in_steps(numbers: NDArray, centres: NDArray, steps: Any) -> NDArray:
    """Return how far each entry lies from its centre. A gap lies at it."""
    with np.errstate(over="ignore"):
        gaps = (numbers / 2 - centres / 2) / steps * 2
    return np.where(np.isnan(gaps), 0, gaps.clip(-_HUGE, _HUGE))


def _shares(values: NDArray) -> NDArray:
    variances = values.var(axis=0)
    return variances / (variances.sum() or 1) + np.finfo(float).eps


def _redundancy(values: NDArray) -> float:
    """Return the mean squared correlation of two columns, each weighed by its variance."""
    rows = values[:: sample_stride(len(values))]
    rows = rows - rows.mean(axis=0)
    squares, products = (rows * rows).sum(axis=0), rows @ rows.T
    return ((products**2).sum() - squares @ squares) / (squares.sum() ** 2 - squares @ squares)
