"""Kernel ridge regression of the labels, for classes that have any smooth shape.

With more labels than landmarks it is Nyström's method (Williams and Seeger, 2001), whose cost is
linear in the rows.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import block_diag, cholesky, solve_triangular

from skmbo._backends.arrays import cache_blocks, inner_products, like, namespace, squared_lengths
from skmbo._constants import RIDGE
from skmbo._learners.features import Features, RowModel
from skmbo._learners.task import Scores, Seeds, Task

_JITTER = 1e-4  # keeps the system regular when landmarks nearly coincide
_ROWS_AT_ONCE = 512
_ROUNDING = 1e-12


@dataclass(frozen=True)
class RidgeModel(RowModel):
    """A weighted sum of basis functions. The last row of `coefficients` is the intercept."""

    coefficients: NDArray

    @abstractmethod
    def basis(self, rows: Any) -> NDArray:
        """Return the value of each basis function at each row."""

    def penalty(self, at_landmarks: NDArray) -> NDArray:
        """Return the penalty's matrix. For kernels at the landmarks, it is their Gram matrix."""
        return RIDGE * (at_landmarks + _JITTER * np.eye(len(at_landmarks)))

    def scores(self, rows: Any) -> NDArray:
        """Add them up, a few rows at a time."""
        coefficients = like(rows, self.coefficients)
        cuts = cache_blocks(rows, _ROWS_AT_ONCE)
        parts = [self.basis(rows[cut]) @ coefficients[:-1] for cut in cuts]
        return namespace(rows).concatenate(parts) + coefficients[-1]


@dataclass(frozen=True)
class MaternModel(RidgeModel):
    """The Matérn kernel (1 + d)·exp(−d), for the distance d between rows with scaled columns."""

    kind = "matern"
    column_scales: NDArray
    landmarks: Any

    def basis(self, rows: Any) -> NDArray:
        """Work in place, since the kernels are many."""
        distances = euclidean(_scale_columns(rows, self.column_scales), self.landmarks)
        kernels = -distances
        namespace(kernels).exp(kernels, out=kernels)
        distances += 1
        kernels *= distances
        return kernels


def learn(task: Task, start: NDArray) -> Scores:
    """Fit the task's features."""
    assert task.features is not None
    return fit(task.features, task.seeds)


def fit(features: Features, seeds: Seeds) -> Scores:
    """Weigh the columns by their relevance, and make the kernel as wide as the data."""
    landmarks = features.landmark_rows
    weights = relevance(landmarks, seeds.counts[features.landmark_seeds])
    scales = np.sqrt(weights / (weights @ features.variances))
    model = MaternModel(np.empty(0), scales, _scale_columns(landmarks, scales))
    return regress(features, seeds, model)


def regress(features: Features, seeds: Seeds, model: RidgeModel) -> Scores:
    """Fit the model's coefficients. The leave-one-out scores follow from the leverages."""
    counts = seeds.counts[features.sampled]
    # Rare classes count more, though not so much that their few labels are believed outright.
    weights = counts @ (counts.sum(axis=0) + _ROUNDING) ** -0.5
    roots = np.sqrt(weights / weights.mean())[:, None]
    targets = seeds.state[features.sampled]
    targets = targets - np.average(targets, axis=0, weights=weights)

    design = model.basis(features.labeled)
    penalty = block_diag(model.penalty(design[features.landmarks]), RIDGE)
    design = np.c_[roots * design, roots]
    factor = cholesky(design.T @ design + penalty, lower=True)
    whitened = solve_triangular(factor, design.T, lower=True)
    coefficients = solve_triangular(factor.T, whitened @ (roots * targets))
    model = replace(model, coefficients=coefficients)

    values = features.rows.map(model.scores).gather()
    left_out = values[seeds.vertices].astype(np.float64)
    leverages = squared_lengths(whitened.T)[:, None]
    residuals = targets - design @ coefficients / roots
    left_out[features.sampled] = targets - residuals / np.maximum(1 - leverages, _ROUNDING)
    return Scores(values, left_out, model)


def relevance(rows: Any, counts: NDArray) -> NDArray:
    """Return 1 plus how far each column's class means differ, as a multiple of chance.

    That term fades unless the columns beat chance on average. Otherwise many columns would fit the
    labels' noise, and the leave-one-out scores would vouch for it.
    """
    weights = counts.sum(axis=1) / counts.sum()
    means = weights @ rows
    variances = np.maximum(weights @ (rows * rows) - means**2, 0)
    members = counts[:, counts.any(axis=0)] / counts.sum()
    # Sparse, since a dense mean for each class and column may not fit.
    scaled_means = sp.csr_array(members.T / np.sqrt(members.sum(axis=0))[:, None]) @ rows
    between = np.maximum((scaled_means * scaled_means).sum(axis=0) - means**2, 0)
    by_chance = variances * max(members.shape[1] - 1, 1) / max(len(weights) - 1, 1)
    is_varied = variances > _ROUNDING * variances.max(initial=0)
    ratios = np.divide(between, by_chance, out=np.ones(len(means)), where=is_varied)
    return 1 + np.clip((ratios - 1).sum() / max(is_varied.sum(), 1), 0, 1) * ratios


def euclidean(rows: Any, landmarks: Any) -> NDArray:
    """Return the distance of each row from each landmark, by one matrix product."""
    xp, squares = namespace(rows), inner_products(rows, landmarks)
    squares *= -2
    squares += squared_lengths(rows)[:, None]
    squares += like(squares, squared_lengths(landmarks))
    xp.clip(squares, _JITTER**2, None, out=squares)  # the root would magnify the rounding near 0
    return xp.sqrt(squares, out=squares)


def _scale_columns(rows: Any, factors: NDArray) -> Any:
    if sp.issparse(rows):
        entries = rows.data * factors[rows.indices]
        return sp.csr_array((entries, rows.indices, rows.indptr), rows.shape)
    return rows * like(rows, factors)
