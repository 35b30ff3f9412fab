"""Fit the two feature models on a graph's points, and score every vertex by them."""

from dataclasses import dataclass
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.algebra import column_moments, drop_noise, effective_number, variances
from skmbo._feature_models.frame import Frame
from skmbo._feature_models.kernel import KernelModel
from skmbo._feature_models.landmarks import choose_landmarks
from skmbo._feature_models.means import MeanModel
from skmbo._feature_models.rowwise import centre_rows, row_softmax
from skmbo._runtime.threads import Pool
from skmbo._transduction.seeds import Seeds
from skmbo.graph._index.rows import Rows

Model = TypeVar("Model", KernelModel, MeanModel)

_SINGLE_PRECISION_FROM = 2**23  # entries of X; below this, double costs little more
_MAX_LEVERAGE = 0.999
_NEGLIGIBLE = 1e-6  # scores below this are rounding, and must not be scaled up


@dataclass(frozen=True)
class Features:
    """The point of every vertex, in the coordinates of the feature models.

    Attributes
    ----------
    frame : Frame
        Those coordinates.
    rows : Rows
        The points in them.
    row_shares : ndarray of shape (n_vertices,)
        The share of all rows that each vertex stands for.
    spread : ndarray of shape (n_features,)
        The variance of each column.
    pool : Pool
        The threads that share each pass over the scores.
    """

    frame: Frame
    rows: Rows
    row_shares: NDArray
    spread: NDArray
    pool: Pool

    @classmethod
    def place(
        cls, points: Rows, sizes: NDArray, seeds: Seeds, pool: Pool, constants: Constants
    ) -> Self | None:
        """Return None if the points of the seeds are all alike."""
        labeled = points.select(seeds.vertices)
        landmarks = labeled.select(choose_landmarks(labeled, seeds.classes)).gather()
        if (frame := Frame.fit(landmarks, constants)) is None:
            return None
        is_large = len(sizes) * points.n_columns >= _SINGLE_PRECISION_FROM
        dtype = np.float32 if is_large else np.float64
        rows, row_shares = points.map(partial(frame.place, dtype=dtype)), sizes / sizes.sum()
        spread = variances(rows.sum(column_moments, row_shares))
        return cls(frame, rows, row_shares, spread, pool) if spread.any() else None

    @property
    def radius(self) -> float:
        """Return the root mean square distance of the rows from their mean."""
        return float(np.sqrt(self.spread.sum()))

    @property
    def effective_columns(self) -> float:
        """Count the columns by their variances, so that nearly constant ones count little."""
        return effective_number(self.spread)


@dataclass(frozen=True)
class Scored(Generic[Model]):
    """A model, and its standardised scores of every vertex, which are `factor` times its own."""

    model: Model
    scores: NDArray
    factor: float

    @classmethod
    def of(cls, model: Model, features: Features) -> Self:
        """Score every vertex."""
        return cls(model, *standardize(features.rows.map(model.scores).gather(), features.pool))


def standardize(scores: NDArray, pool: Pool) -> tuple[NDArray, float]:
    """Centre each row and scale to a mean row maximum of 1, in place. Return the factor too."""
    factor = 1 / max(centre_rows(scores, pool), _NEGLIGIBLE)
    pool.map_rows(lambda rows: drop_noise(factor * scores[rows], out=scores[rows]), scores.shape)
    return scores, factor


def score_by_kernel(
    features: Features, seeds: Seeds, constants: Constants
) -> tuple[Scored[KernelModel], NDArray]:
    """Learn from the seeds alone. Return too how each would score if it were left out."""
    labeled = features.rows.select(seeds.vertices)
    chosen = choose_landmarks(labeled, seeds.classes)
    model, leverages = KernelModel.fit(labeled, seeds.counts, chosen, features.radius, constants)
    scored = Scored.of(model, features)
    own = np.minimum(leverages, _MAX_LEVERAGE)[:, None]
    targets = scored.factor * (seeds.state - 1 / seeds.n_classes)
    return scored, (scored.scores[seeds.vertices] - own * targets) / (1 - own)


def score_by_means(
    features: Features, seeds: Seeds, potential: NDArray, constants: Constants
) -> Scored[MeanModel]:
    """Learn from all vertices: first as the potential labels them, then as the model does."""
    scores = potential
    for _ in range(constants.mean_rounds):
        weights = memberships(scores, features, seeds, constants)
        scored = Scored.of(MeanModel.fit(features.rows, weights), features)
        scores = scored.scores
    return scored


def memberships(scores: NDArray, features: Features, seeds: Seeds, constants: Constants) -> NDArray:
    """Return the share of each class that lies at each vertex, if the scores are right."""
    weights = row_softmax(scores, constants.sharpness_of_scores, pool=features.pool)
    weights[seeds.vertices] = seeds.state
    totals = features.row_shares @ weights

    def scale(rows: slice) -> None:
        weights[rows] /= totals
        weights[rows] *= features.row_shares[rows, None]

    features.pool.map_rows(scale, weights.shape)
    return weights
