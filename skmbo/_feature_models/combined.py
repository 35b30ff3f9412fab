"""The feature models as a fitted classifier keeps them, to answer for new rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.frame import Frame
from skmbo._feature_models.kernel import KernelModel
from skmbo._feature_models.means import MeanModel
from skmbo._feature_models.rowwise import row_softmax
from skmbo._runtime.tensors import to_host
from skmbo._runtime.threads import blocks

_DENSE_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class FeatureModel:
    """Class probabilities from a weighted sum of the two models' scores.

    Attributes
    ----------
    frame : Frame
        The coordinates that both models work in.
    kernel, linear : KernelModel, MeanModel
        The models.
    factors : ndarray of shape (2,)
        What their scores are multiplied by.
    prices : ndarray of shape (n_classes,)
        What is then taken off, so that each class wins about its mass.
    weight : float
        The part that these probabilities have in a new row's. Its neighbours have the rest.
    """

    frame: Frame
    kernel: KernelModel
    linear: MeanModel
    factors: NDArray
    prices: NDArray
    weight: float

    def probabilities(self, points: Any) -> NDArray:
        """Return the probabilities of rows that were prepared for the metric."""
        if sp.issparse(self.linear.means):
            return self._of_like_rows(sp.csr_array(points))
        if not sp.issparse(points):
            return self._of_like_rows(points)
        cuts = blocks(points.shape[0], 1 + _DENSE_ENTRIES_AT_ONCE // points.shape[1])
        return np.concatenate([self._of_like_rows(points[cut].toarray()) for cut in cuts])

    def join(self, averages: NDArray, own: NDArray) -> NDArray:
        """Mix the `averages` of some rows' neighbours with the rows' `own` probabilities."""
        joined = own - averages
        joined *= self.weight
        joined += averages
        return joined

    def _of_like_rows(self, points: Any) -> NDArray:
        """Take points that are dense or sparse as the training rows were."""
        rows = self.frame.place(points)
        by_kernel, by_means = self.factors.tolist()
        logits = by_kernel * self.kernel.scores(rows) + by_means * self.linear.scores(rows)
        return row_softmax(drop_noise(to_host(logits) - self.prices))

    def to_arrays(self) -> dict[str, Any]:
        """Return the saved form. Its keys belong to the format."""
        return {
            "centre": self.frame.centre,
            "unit": self.frame.unit,
            "column_scales": self.kernel.column_scales,
            "landmarks": self.kernel.landmarks,
            "coefficients": self.kernel.coefficients,
            "means": self.linear.means,
            "factors": self.factors,
            "prices": self.prices,
            "weight": self.weight,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        """Return the model whose `to_arrays` gave `arrays`."""
        return cls(
            Frame(arrays["centre"], arrays["unit"]),
            KernelModel(arrays["column_scales"], arrays["landmarks"], arrays["coefficients"]),
            MeanModel(arrays["means"]),
            arrays["factors"],
            arrays["prices"],
            arrays["weight"],
        )
