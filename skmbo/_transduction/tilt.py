"""The last step of the probabilities: how sure they are, and their mean. No row changes class."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.rowwise import row_maxima
from skmbo._runtime.compile import kernel
from skmbo._runtime.threads import blocks
from skmbo._transduction.summary import summarize

LEAD = 1e-3
_MAX_STEPS, _TOLERANCE = 30, 1e-3  # of the logarithm of a share
_ENTRIES_AT_ONCE = 2**15  # so that they stay in the cache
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
        tilted = self._raise(probabilities)
        _weigh(tilted, self.factors, self._floors, tilted)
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
            unled, led, squares = self._moments(rows, weights, winners, np.exp(logs))
            gaps = np.log((means + _TINY) / (leeway * unled + (1 - leeway) * led + _TINY))
            if np.abs(gaps).max() < _TOLERANCE:
                break
            slopes = np.maximum(led - squares, 0) / (led + _TINY) + _TINY
            logs += np.clip(gaps / (2 * slopes), -1, 1)  # half a Newton step: rivals take the other
        return replace(self, factors=np.exp(logs - logs.max()))

    @property
    def _floors(self) -> NDArray:
        return np.zeros(len(self.factors)) + self.floor

    def _raise(self, probabilities: NDArray) -> NDArray:
        raised = np.array(probabilities, float, order="C")
        if self.power != 1:
            raised /= row_maxima(raised)[:, None]
            np.power(raised, self.power, out=raised)
        return raised

    def _moments(
        self, raised: NDArray, weights: NDArray, winners: NDArray, factors: NDArray
    ) -> NDArray:
        """Return the mean tilted row before and after `put_first`, and then its mean square."""
        moments, floors = np.zeros((3, len(factors))), self._floors
        for block in blocks(len(raised), 1 + _ENTRIES_AT_ONCE // len(factors)):
            tilted = np.empty_like(raised[block])
            _weigh(raised[block], factors, floors, tilted)
            moments[0] += weights[block] @ tilted
            put_first(tilted, winners[block], self.lead)
            moments[1] += weights[block] @ tilted
            moments[2] += weights[block] @ np.square(tilted, out=tilted)
        return moments


def put_first(probabilities: NDArray, winners: NDArray, lead: float = LEAD) -> None:
    """Make `winners` the argmax, by sharing with any class that stands above them.

    A winner then leads by up to `lead`, the more the more it had, so that rows can still be ranked.
    """
    _share_with_rivals(probabilities, winners, float(lead))


@kernel
def _weigh(raised: NDArray, factors: NDArray, floors: NDArray, tilted: NDArray) -> None:
    n_rows, n_classes = raised.shape
    above_floor = 1.0
    for k in range(n_classes):
        above_floor -= floors[k]
    for row in range(n_rows):
        total, n_possible = 0.0, 0
        for k in range(n_classes):
            total += raised[row, k] * factors[k]
            n_possible += raised[row, k] != 0
        if n_possible > 1:
            scale = above_floor / total
            for k in range(n_classes):
                tilted[row, k] = scale * raised[row, k] * factors[k] + floors[k]
        else:
            for k in range(n_classes):
                tilted[row, k] = raised[row, k] != 0


@kernel
def _share_with_rivals(probabilities: NDArray, winners: NDArray, lead: float) -> None:
    n_rows, n_classes = probabilities.shape
    for row in range(n_rows):
        winner = winners[row]
        own, n_ahead = probabilities[row, winner], 0
        for k in range(n_classes):  # argmax gives a tie to the first
            n_ahead += (probabilities[row, k] > own) | (probabilities[row, k] == own) & (k < winner)
        if n_ahead == 0:
            continue
        # The winner shares evenly with the rivals above some level, which rises until it holds.
        level, last = own, -1.0
        while level > last:
            pooled, n_sharing = own, 1
            for k in range(n_classes):
                if probabilities[row, k] > level:
                    pooled, n_sharing = pooled + probabilities[row, k], n_sharing + 1
            level, last = pooled / n_sharing, level
        total = 0.0
        for k in range(n_classes):
            if k == winner:
                probabilities[row, k] = last * (1 + 1e-6) + lead * own
            elif probabilities[row, k] > last:
                probabilities[row, k] = last
            total += probabilities[row, k]
        for k in range(n_classes):
            probabilities[row, k] /= total
