"""Read `cv`: which labels each fold shows, and which it tests."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels
from skmbo._input.tables import read_row_numbers
from skmbo.model_selection._split import SemiSupervisedKFold, read_groups


def read_folds(
    cv: Any, labels: Labels, rows: NDArray, groups: Any
) -> list[tuple[NDArray, NDArray]]:
    """Return the shown and the tested rows of each fold, as positions among the labelled `rows`."""
    n_rows = len(labels.codes)
    if cv is None or isinstance(cv, Integral):
        cv = SemiSupervisedKFold(5 if cv is None else int(cv), unlabeled=None)
    if hasattr(cv, "split") and not isinstance(cv, str):
        grouping = [] if groups is None else [read_groups(groups, n_rows)[rows]]
        folds = list(cv.split(rows[:, None], labels.at(rows), *grouping))
        # A PredefinedSplit does not look at the rows that it is given.
        is_of_all_rows = any(_extent(part) > len(rows) for fold in folds for part in fold)
    elif np.iterable(cv) and not isinstance(cv, str):
        folds, is_of_all_rows = list(cv), True
    else:
        raise ValueError(
            f"cv must be a number of folds, a splitter, or pairs of row numbers, but is {cv!r}."
        )

    def positions(part: Any) -> NDArray:
        numbers = read_row_numbers(
            "Each part of a fold", part, n_rows if is_of_all_rows else len(rows)
        )
        return np.flatnonzero(np.isin(rows, numbers)) if is_of_all_rows else numbers

    folds = [(positions(shown), positions(tested)) for shown, tested in folds]
    if any(np.isin(tested, shown).any() for shown, tested in folds):
        raise ValueError(
            "A fold of cv tests labels that it also shows, and a model only repeats those. Give "
            "each fold two parts with no row in common."
        )
    if not (folds := [(shown, tested) for shown, tested in folds if len(tested)]):
        raise ValueError("No fold of cv tests a labelled row. Pass a number of folds, such as 5.")
    return folds


def _extent(part: Any) -> int:
    """Return the least number of rows that a mask or some row numbers can refer to."""
    part = np.asarray(part)
    return len(part) if part.dtype == bool else int(part.max(initial=-1)) + 1
