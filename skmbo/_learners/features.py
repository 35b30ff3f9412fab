"""The rows as the feature learners see them: centred and scaled, wherever they lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import cache_blocks, dense, like, namespace, shift_and_scale, to_numpy
from skmbo._backends.base import Rows
from skmbo._constants import N_COMPONENTS, N_LANDMARKS, N_SAMPLED, ROUNDS

_LARGEST = 1e15  # of an entry before its logarithm; it may have overflowed
_HEADROOM = 4  # so that no sum or difference of two entries overflows
_ENTRIES_AT_ONCE = 2**15  # so that they stay in the cache
_SINGLE_PRECISION_FROM = 2**16  # entries of X; below this, double costs little more
_CONSTANT = 1e-12  # of the largest variance; less is rounding
_FLAG_POWER = 200  # a threshold that rounding cannot tip; pixels and counts of words stay below it
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class RowModel(ABC):
    """A dataclass of plain arrays that scores rows. A saved model names it by its `kind`."""

    kind: ClassVar[str]
    by_kind: ClassVar[dict[str, type["RowModel"]]] = {}

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "kind") and cls.by_kind.setdefault(cls.kind, cls) is not cls:
            raise TypeError(f"{cls.__name__} needs a `kind` of its own, by which it is saved.")

    @abstractmethod
    def scores(self, rows: Any) -> NDArray:
        """Return a score for each class, for rows that a `Scaler` has transformed."""


@dataclass(frozen=True)
class Scaler:
    """An entry's distance from its column's centre, on a scale that turns logarithmic at `unit`.

    So the scale and offset of X do not matter, and an outlier counts little.
    """

    centre: NDArray
    unit: float
    is_sparse: bool

    @classmethod
    def fit(cls, points: Any, span: float = 1.0) -> Self | None:
        """Take the medians, and `span` usual interquartile ranges. Return None if all are alike."""
        small = points.astype(np.float64) / _HEADROOM
        centre = _column_medians(small)
        gaps = abs(shift_and_scale(small, centre, 1.0, np.float64))
        gaps = gaps.data if sp.issparse(gaps) else gaps
        if not gaps.any():
            return None
        unit, limits = _HEADROOM * 2 * span * float(np.median(gaps[gaps > 0])), np.finfo(float)
        unit = float(np.clip(unit, limits.tiny, limits.max))
        return cls(_HEADROOM * centre, unit, sp.issparse(points))

    def transform(self, points: Any, dtype: type = np.float64) -> Any:
        """Return the scaled points; if they are sparse, less the scaled zero row.

        That keeps them sparse, and changes no distance. `dtype` is for dense ones alone.
        """
        with np.errstate(over="ignore"):
            if not self.is_sparse:
                return _tame(shift_and_scale(dense(points), self.centre, 1 / self.unit, dtype))
            points = sp.csr_array(points)
            centres = self.centre[points.indices]
            entries = _tame((points.data - centres) / self.unit) - _tame(-centres / self.unit)
        return sp.csr_array((entries, points.indices, points.indptr), points.shape)


@dataclass(frozen=True)
class Features:
    """The point of every vertex.

    Attributes
    ----------
    scaler : Scaler
        From the points to the rows.
    rows : Rows
        The transformed points.
    row_shares : ndarray of shape (n_vertices,)
        The share of all rows that each vertex stands for.
    means, variances : ndarray of shape (n_features,)
        Those of the columns.
    flag_share : float
        The share of the variance that lies in columns of two values, such as one-hot categories.
    sampled : ndarray of shape (n_sampled,)
        The positions of the seeds that the kernels are fitted on: all, unless they are very many.
    labeled : array or CSR array of shape (n_sampled, n_features)
        Their rows, in memory.
    landmarks : ndarray of shape (n_landmarks,)
        The positions among those of the rows that carry a kernel.
    principal_components : ndarray of shape (n_vertices, n_components)
        The centred coordinates in the leading principal subspace.
    transform, project : callable
        From any points to their rows, and from those to their principal components.
    """

    scaler: Scaler
    rows: Rows
    row_shares: NDArray
    means: NDArray
    variances: NDArray
    flag_share: float
    sampled: NDArray
    labeled: Any
    landmarks: NDArray
    principal_components: NDArray
    transform: Callable[[Any], Any]
    project: Callable[[Any], Any]

    @classmethod
    def of(
        cls, points: Rows, sizes: NDArray, seeds: NDArray, classes: NDArray, span: float = 1.0
    ) -> Self | None:
        """Take the vertices and classes of the seeds. Return None if their points are all alike."""
        heights = np.zeros(len(seeds))
        if len(seeds) > N_LANDMARKS:
            direction = np.random.default_rng(0).standard_normal(points.n_columns)
            direction /= _HEADROOM * np.abs(direction).sum()
            heights = points.select(seeds).map(partial(_project, direction)).gather()
        sampled = even_sample(heights, classes, N_SAMPLED)
        n_landmarks = max(N_LANDMARKS, len(np.unique(classes)))  # one for each class, at least
        landmarks = even_sample(heights[sampled], classes[sampled], n_landmarks)
        labeled = points.select(seeds[sampled]).gather()
        if (scaler := Scaler.fit(labeled[landmarks], span)) is None:
            return None
        is_large = len(sizes) * points.n_columns >= _SINGLE_PRECISION_FROM
        transform = partial(scaler.transform, dtype=np.float32 if is_large else np.float64)
        rows = points.map(transform)
        row_shares = sizes / sizes.sum()
        moments = rows.sum(_column_moments, row_shares)
        means, variances = moments[0], np.maximum(moments[1] - moments[0] ** 2, 0)
        if not variances.any():
            return None
        labeled = scaler.transform(labeled)
        project = _principal_axes(rows, row_shares, means, variances)
        leading = rows.map(project).gather(), transform, project
        columns = means, variances, _flag_share(moments, variances)
        return cls(scaler, rows, row_shares, *columns, sampled, labeled, landmarks, *leading)

    @property
    def landmark_rows(self) -> Any:
        """Return the rows of the landmarks."""
        return self.labeled[self.landmarks]

    @property
    def landmark_seeds(self) -> NDArray:
        """Return the positions of the landmarks among all seeds."""
        return self.sampled[self.landmarks]


def widest_columns(variances: NDArray, count: int) -> NDArray:
    """Return the positions of up to `count` columns that vary most."""
    varied = np.flatnonzero(variances > _CONSTANT * variances.max())
    ranks = np.argsort(-variances[varied].astype(np.float32), kind="stable")
    return np.sort(varied[ranks[:count]])


def _principal_axes(
    rows: Rows, row_shares: NDArray, means: NDArray, variances: NDArray
) -> Callable[[Any], Any]:
    """Find them by randomised subspace iteration (Halko, Martinsson and Tropp, 2011)."""
    columns = widest_columns(variances, N_SAMPLED)
    if len(columns) <= N_COMPONENTS:
        return partial(_centred_columns, columns, means[columns])
    if is_wide := len(variances) > N_SAMPLED:
        rows, means = rows.map(partial(take_columns, columns)), means[columns]
    basis = np.zeros((len(means), N_COMPONENTS))  # a constant column stays out
    varied = slice(None) if is_wide else columns
    basis[varied] = np.random.default_rng(0).standard_normal((len(columns), N_COMPONENTS))
    for _ in range(ROUNDS - 1):
        image = rows.sum(partial(_covariance_times, basis, means), row_shares)
        squares, turn = np.linalg.eigh(image.T @ image)  # several times faster than QR
        kept = squares >= _CONSTANT * squares[-1]
        basis = image @ (turn[:, kept] / np.sqrt(squares[kept]))
    return (
        partial(_wide_coordinates, columns, basis, means)
        if is_wide
        else partial(_coordinates, basis, means)
    )


def even_sample(heights: NDArray, classes: NDArray, size: int) -> NDArray:
    """Return up to `size` rising positions, from the classes in turn and spread over `heights`.

    Unlike a random sample, it does not depend on the order of the rows.
    """
    if len(classes) <= size:
        return np.arange(len(classes))
    order = np.lexsort((heights, classes))
    ranks = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    turns = (ranks * _GOLDEN_RATIO % 1) * np.bincount(classes)[classes[order]]
    return np.sort(order[np.lexsort((heights[order], turns))[:size]])


def effective_number(weights: NDArray) -> float:
    """Count weighted things as Kish does: fewer, the more their weights differ."""
    return float(weights.sum() ** 2 / (weights @ weights))


def take_columns(columns: NDArray, rows: Any) -> Any:
    """Return some columns, in C order."""
    return rows.take(columns, axis=1) if isinstance(rows, np.ndarray) else rows[:, columns]


def _tame(values: NDArray) -> NDArray:
    """Replace each x by sign(x)·log(1 + |x|), in place."""
    xp, entries = namespace(values), values.reshape(-1)
    for block in cache_blocks(entries, _ENTRIES_AT_ONCE):
        sizes = xp.abs(entries[block])
        xp.clip(sizes, None, _LARGEST, out=sizes)
        sizes += 1
        xp.copysign(xp.log(sizes, out=sizes), entries[block], out=entries[block])
    return values


def _column_medians(rows: Any) -> NDArray:
    if not sp.issparse(rows):
        return np.median(rows, axis=0)
    medians = np.zeros(rows.shape[1])
    full = np.bincount(rows.indices, minlength=len(medians)) >= rows.shape[0] / 2
    medians[full] = _column_medians(rows[:, full].toarray())
    return medians


def _project(direction: NDArray, points: Any) -> NDArray:
    if sp.issparse(points):
        return points @ direction
    return np.einsum("ij,j->i", points, direction)  # BLAS may round equal rows differently


def _column_moments(rows: Any, weights: NDArray) -> NDArray:
    """Return the weighted sums of the first four powers."""
    weights, squares = like(rows, weights), rows * rows
    sums = weights @ rows, weights @ squares, weights @ (squares * rows), weights @ (squares**2)
    return np.array(list(map(to_numpy, sums)), np.float64)


def _flag_share(moments: NDArray, variances: NDArray) -> float:
    """Go by Sarle's bimodality coefficient, which is 1 for two values and ⅓ for a Gaussian."""
    varied = variances > _CONSTANT * variances.max()
    (mean, second, third, fourth), variances = moments[:, varied], variances[varied]
    fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    third = third - 3 * mean * second + 2 * mean**3
    least = third**2 / variances + variances**2  # Pearson's bound on the fourth moment
    return float(np.average((least / np.maximum(fourth, least)) ** _FLAG_POWER, weights=variances))


def _coordinates(basis: NDArray, means: NDArray, rows: Any) -> Any:
    return rows @ like(rows, basis) - like(rows, means @ basis)


def _wide_coordinates(columns: NDArray, basis: NDArray, means: NDArray, rows: Any) -> Any:
    return _coordinates(basis, means, take_columns(columns, rows))


def _centred_columns(columns: NDArray, means: NDArray, rows: Any) -> Any:
    rows = dense(take_columns(columns, rows))
    return rows - like(rows, means)


def _covariance_times(basis: NDArray, means: NDArray, rows: Any, weights: NDArray) -> NDArray:
    weighted = _coordinates(basis, means, rows) * like(rows, weights[:, None])
    return to_numpy(rows.T @ weighted).astype(np.float64)
