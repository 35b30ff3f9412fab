"""From the logits to each vertex's probabilities, and to what the scheme starts from."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.arrays import by_blocks
from skmbo._backends.base import Rows
from skmbo._constants import SHORT_TIME
from skmbo._learners.task import Seeds, Task
from skmbo._model.levels import Levels, with_rows
from skmbo._model.shares import Calibration, with_labels
from skmbo._model.stacking import Coefficients


class Beliefs(NamedTuple):
    """The probabilities of one level's vertices, their decision scores, and the scheme's pull."""

    probabilities: Rows
    decisions: Rows
    pull: Rows


@dataclass(frozen=True)
class Decider:
    """A calibration, the probabilities of a vertex that nothing places, and the pull's factor."""

    calibration: Calibration
    for_unknown: NDArray
    strength: float

    def at_centres(
        self,
        task: Task,
        logits: NDArray,
        given: Seeds,
        doubted: NDArray | None,
        unlabeled: NDArray,
        fitted: Coefficients,
    ) -> Beliefs:
        """Let the seeds show their labels or, if those are not pinned, their `doubted` classes."""
        probabilities = self._probabilities(logits, task.known)
        decisions = self.calibration.decisions(probabilities)
        if doubted is not None:
            decisions[given.vertices] = self.calibration.decisions(doubted)
        pull = self.strength * decisions
        if doubted is not None:
            # The seeds take one free step first, or the masses would keep room for wrong labels.
            stepped = task.diffusion.heat(leaders(decisions), SHORT_TIME) + pull
            decisions[given.vertices] = stepped[given.vertices]
        believed = given.state if doubted is None else doubted
        _show_labels(probabilities, given, believed, unlabeled, fitted)
        return Beliefs(*map(Rows.of, (probabilities, decisions, pull)))

    def refined(
        self, levels: Levels, task: Task, logits: Rows, given: Seeds, coarse: Beliefs
    ) -> Beliefs:
        """Return those of the fine vertices. The seeds keep what they have as centres."""
        if levels.are_one:
            return coarse
        pool, known = levels.fine_diffusion.pool, task.known[levels.coarse.aggregates]
        probabilities = logits.apply(partial(by_blocks, self._probabilities), pool, known).keep()
        decisions = probabilities.apply(partial(by_blocks, self._decisions), pool).keep()
        fine = probabilities, decisions, decisions.map(partial(np.multiply, self.strength))
        seeds = levels.coarse.centres[given.vertices]
        pairs = zip(fine, (each.take(given.vertices) for each in coarse), strict=True)
        return Beliefs(*(with_rows(rows, seeds, values).keep() for rows, values in pairs))

    def _probabilities(self, logits: NDArray, known: NDArray) -> NDArray:
        probabilities = self.calibration.probabilities(np.asfortranarray(logits))
        probabilities[~known] = self.for_unknown
        return probabilities

    def _decisions(self, probabilities: NDArray) -> NDArray:
        return np.ascontiguousarray(self.calibration.decisions(probabilities), np.float32)


def leaders(scores: NDArray) -> NDArray:
    """Give each row to its best class. Tied classes share it."""
    scores = np.asfortranarray(scores)
    leads = scores == scores.max(axis=1, keepdims=True)
    return np.divide(leads, leads.sum(axis=1, keepdims=True), order="C")


def _show_labels(
    probabilities: NDArray,
    given: Seeds,
    believed: NDArray,
    unlabeled: NDArray,
    fitted: Coefficients,
) -> None:
    """Give the seeds the classes that their labels are `believed` to have.

    A copy of a labelled row may be another case, and of another class. So a seed is less sure if
    it has an unlabelled copy, or as far as such copies are common.
    """
    has_copy = unlabeled[given.vertices] > 0
    counts = believed * given.counts.sum(axis=1, keepdims=True)
    for_copy = with_labels(probabilities[given.vertices], counts, fitted)
    is_copy = np.where(has_copy, 1, has_copy.sum() / max(len(has_copy), 1))[:, None]
    probabilities[given.vertices] = believed + is_copy * (for_copy - believed)
