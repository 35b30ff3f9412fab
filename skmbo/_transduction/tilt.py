"""The last step of the probabilities: how sure they are, and their mean. No row changes class."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._transduction.probabilities import LEAD, put_first
from skmbo._transduction.summary import summarize

_MAX_STEPS, _TOLERANCE = 30, 1e-3  # of the logarithm of a share
_TINY = 1e-9


@dataclass(frozen=True)
class Tilt:
    """A map of probabilities: raise them to a power, weigh the classes, and add a floor.

    Attributes
    ----------
    factors : ndarray of shape (n_classes,)
        The weights of the classes.
    power : float
        Above 1, it makes the rows surer.
    floor : ndarray of shape (n_classes,) or float
        The least probability of each class. A row that is certain, as a label is, gets none.
    lead : float
        As in `put_first`. It is 0 in a model of format 3.
    """

    factors: NDArray
    power: float = 1.0
    floor: NDArray | float = 0.0
    lead: float = LEAD

    def apply(self, probabilities: NDArray) -> NDArray:
        """Map the rows, and keep the best class of each in the lead."""
        tilted = self._weigh(self._raise(probabilities), self.factors)
        put_first(tilted, probabilities.argmax(axis=1), self.lead)
        return tilted

    def fit(
        self, probabilities: NDArray, vertex_weights: NDArray, means: NDArray, leeway: float = 0
    ) -> Self:
        """Return the tilt with the factors under which the rows average to the `means`.

        What a row gains by being kept in the lead is taken from the other rows, except for the
        part `leeway`.
        """
        rows, weights = summarize(probabilities, vertex_weights)
        winners, rows, logs = rows.argmax(axis=1), self._raise(rows), np.zeros(len(means))
        for _ in range(_MAX_STEPS):
            tilted = self._weigh(rows, np.exp(logs))
            found = leeway * (weights @ tilted) + _TINY
            put_first(tilted, winners, self.lead)
            found += (1 - leeway) * (weights @ tilted)
            gaps = np.log((means + _TINY) / found)
            if np.abs(gaps).max() < _TOLERANCE:
                break
            slopes = weights @ (tilted * (1 - tilted)) / (weights @ tilted + _TINY) + _TINY
            logs += np.clip(gaps / (2 * slopes), -1, 1)  # half a Newton step: rivals take the other
        return replace(self, factors=np.exp(logs - logs.max()))

    def _raise(self, probabilities: NDArray) -> NDArray:
        if self.power == 1:
            return probabilities
        raised = np.divide(probabilities, probabilities.max(axis=1, keepdims=True), dtype=float)
        return np.power(raised, self.power, out=raised)

    def _weigh(self, raised: NDArray, factors: NDArray) -> NDArray:
        tilted = raised * factors
        tilted /= tilted.sum(axis=1, keepdims=True)
        if np.any(self.floor):
            is_unsure = np.count_nonzero(raised, axis=1, keepdims=True) > 1
            np.multiply(tilted, 1 - np.sum(self.floor), out=tilted, where=is_unsure)
            np.add(tilted, self.floor, out=tilted, where=is_unsure)
        return tilted
