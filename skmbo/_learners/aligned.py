"""Run a learner once more, where the batches were brought together."""

from collections.abc import Callable
from functools import partial

from numpy.typing import NDArray

from skmbo._learners.features import RowModel
from skmbo._learners.task import Scores, Task


def learn(own: Callable[[Task, NDArray], Scores], task: Task, start: NDArray) -> Scores:
    """Leave new rows to their neighbours, since their batch is unknown."""
    assert task.aligned is not None
    features, found = task.aligned.features, own(task.aligned, start)
    assert features is not None
    if found.model is None:
        return Scores(found.values, found.left_out)
    of_aligned = partial(_scores, found.model, features.transform)
    return Scores(found.values, found.left_out, of_aligned=of_aligned)


def _scores(model: RowModel, transform: Callable, points: NDArray) -> NDArray:
    return model.scores(transform(points))
