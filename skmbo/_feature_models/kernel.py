"""Kernel ridge regression of the labels: the model for classes that have any smooth shape."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.algebra import (
    column_moments,
    inner_products,
    scale_columns,
    squared_lengths,
    variances,
)
from skmbo._runtime.tensors import is_tensor, like, namespace
from skmbo._runtime.threads import blocks
from skmbo.graph._index.rows import Rows

_JITTER = 1e-4  # keeps the system regular when landmarks nearly coincide
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class KernelModel:
    """A sum of Matérn kernels around landmarks, and an intercept.

    Attributes
    ----------
    column_scales : ndarray of shape (n_features,)
        What the columns are multiplied by before distances are taken.
    landmarks : array or CSR array of shape (n_landmarks, n_features)
        Labelled rows, scaled so.
    coefficients : ndarray of shape (n_landmarks + 1, n_classes)
        The last row is the intercept.
    """

    column_scales: NDArray
    landmarks: Any
    coefficients: NDArray

    @classmethod
    def fit(
        cls, labeled: Rows, counts: NDArray, chosen: NDArray, radius: float, constants: Constants
    ) -> tuple[Self, NDArray]:
        """Regress on all `labeled` rows, with kernels around the `chosen` ones.

        `counts` holds each row's number of labels of each class. If all rows are chosen, this is
        plain kernel ridge regression. Otherwise it is Nyström's, whose cost is linear in the rows.
        `radius` is the spread of all rows, labelled or not.

        Each row's leverage is returned too: the part that its own label has in its scores.
        """
        landmarks = labeled.select(chosen).gather().astype(np.float64)
        column_scales = np.sqrt(_relevance(landmarks, counts[chosen], constants))
        column_scales /= constants.kernel_width * radius
        basis = cls(column_scales, scale_columns(landmarks, column_scales), np.empty(0))

        # Rare classes count more, though not so much that they outweigh their prior.
        votes = counts / counts.sum(axis=0) ** constants.class_balance
        votes *= len(votes) / votes.sum()
        size = len(chosen)
        system, targets = np.hsplit(
            labeled.sum(partial(_normal_equations, basis), votes), [size + 1]
        )
        design, penalized = _design(basis, landmarks), system.copy()
        roughness = design[:, :-1] + _JITTER * np.eye(size)
        penalized[:size, :size] += constants.kernel_penalty * roughness
        inverse = np.linalg.inv(penalized)
        total = float(np.vdot(inverse, system))
        at_landmarks = np.einsum("ij,ij->i", design @ inverse, design)
        leverages = _leverages(votes.sum(axis=1), chosen, at_landmarks, total)
        return replace(basis, coefficients=inverse @ targets), leverages

    def scores(self, rows: Any) -> NDArray:
        """Return a score for each row and class."""
        if is_tensor(rows):  # a device gains nothing from small blocks
            coefficients = like(rows, self.coefficients)
            return self.kernels(rows) @ coefficients[:-1] + coefficients[-1]
        scores = np.empty((rows.shape[0], self.coefficients.shape[1]))
        for block in blocks(len(scores), _ROWS_AT_ONCE):
            scores[block] = self.kernels(rows[block]) @ self.coefficients[:-1]
        scores += self.coefficients[-1]
        return scores

    def kernels(self, rows: Any) -> NDArray:
        """Return (1 + d)·exp(−d), for the distance d of each row from each landmark."""
        xp, rows = namespace(rows), scale_columns(rows, self.column_scales)
        squares = inner_products(rows, self.landmarks)
        squares *= -2
        squares += squared_lengths(rows)[:, None]
        squares += like(squares, self._squared_lengths)
        distances = xp.sqrt(xp.abs(squares, out=squares), out=squares)  # rounding may go below 0
        kernels = -distances
        xp.exp(kernels, out=kernels)
        distances += 1
        kernels *= distances
        return kernels

    @cached_property
    def _squared_lengths(self) -> NDArray:
        return squared_lengths(self.landmarks)


def _relevance(rows: Any, counts: NDArray, constants: Constants) -> NDArray:
    """Weigh each column by how far its class means differ, as a multiple of what chance gives.

    The weights leave the total variance as it was.
    """
    weights = counts.sum(axis=1) / counts.sum()
    moments = column_moments(rows, weights)
    spread = variances(moments)
    members = counts[:, counts.any(axis=0)] / counts.sum()
    # Sparse, since a dense mean for each class and column may not fit.
    scaled_means = sp.csr_array(members.T / np.sqrt(members.sum(axis=0))[:, None]) @ rows
    between = np.maximum((scaled_means * scaled_means).sum(axis=0) - moments[0] ** 2, 0)
    by_chance = spread * max(members.shape[1] - 1, 1) / max(len(weights) - 1, 1)
    is_varied = spread > 1e-12 * spread.max()
    ratios = np.divide(between, by_chance, out=np.ones(len(spread)), where=is_varied)
    relevance = ratios + constants.relevance_floor
    return relevance / np.average(relevance, weights=spread) if is_varied.any() else relevance


def _normal_equations(basis: KernelModel, rows: Any, votes: NDArray) -> NDArray:
    """Return ΦᵀWΦ beside ΦᵀWY."""
    size = basis.landmarks.shape[0] + 1
    sums = np.zeros((size, size + votes.shape[1]))
    for block in blocks(len(votes), _ROWS_AT_ONCE):
        design = _design(basis, rows[block])
        sums[:, size:] += design.T @ votes[block]
        design *= np.sqrt(votes[block].sum(axis=1, keepdims=True))
        sums[:, :size] += design.T @ design
    return sums


def _leverages(weights: NDArray, chosen: NDArray, at_landmarks: NDArray, total: float) -> NDArray:
    """Let the rows that are no landmarks share the rest of the `total`, which spares a pass."""
    leverages = weights.copy()
    leverages[chosen] = 0
    leverages *= max(total - weights[chosen] @ at_landmarks, 0) / (leverages.sum() or 1)
    leverages[chosen] = weights[chosen] * at_landmarks
    return leverages


def _design(basis: KernelModel, rows: Any) -> NDArray:
    """Return Φ: the kernels, and a column of ones."""
    design = np.ones((rows.shape[0], basis.landmarks.shape[0] + 1))
    design[:, :-1] = basis.kernels(rows.astype(np.float64))
    return design
