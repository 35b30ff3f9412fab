"""Read `prior_proba`: the scores of a zero-shot model, an older classifier or rules."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends import to_memory
from skmbo._backends.arrays import dense
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.tables import as_columns, column_names, is_missing
from skmbo._messages import listing, named, warn

_ROUNDING = 0.01  # of a sum of probabilities that were saved with few digits
_FRAME = "Pass a data frame whose columns are named as the classes are in y."


@dataclass(frozen=True)
class PriorProba:
    """The scores of some rows.

    Attributes
    ----------
    classes : ndarray of shape (n_columns,)
        Sorted. They may be more or fewer than the labels have.
    gaps : ndarray of shape (n_rows, n_columns)
        How far each log-probability lies below the greatest of its row. NaN without scores.
    came_sorted : bool
        Whether the user's columns were in that order.
    """

    classes: NDArray
    gaps: NDArray
    came_sorted: bool = True

    @classmethod
    def for_fit(cls, prior_proba: Any, labels: Labels, unlabeled: Any) -> Self:
        """Let the columns' names, or else the labels, say what the classes are."""
        names, gaps = _read_table(prior_proba, len(labels.codes))
        if names is None:
            return cls(_classes_of_array(gaps, labels), gaps)
        return cls(np.fromiter(names, object), gaps).named_as(labels, unlabeled)

    def named_as(self, labels: Labels, unlabeled: Any) -> Self:
        """Spell the classes as the labels do, and sort them."""
        found = _read_names(self.classes.tolist(), labels.classes, unlabeled)
        if (np.diff(found.codes) > 0).all():
            return replace(self, classes=found.classes)
        return type(self)(found.classes, self.gaps[:, np.argsort(found.codes)], came_sorted=False)

    def for_new_rows(self, prior_proba: Any, n_rows: int) -> Self:
        """Read the scores of other rows, which must be for the same classes."""
        if prior_proba is None:
            return replace(self, gaps=np.full((n_rows, len(self.classes)), np.nan, "f"))
        names, gaps = _read_table(prior_proba, n_rows)
        if names is None and gaps.shape[1] == len(self.classes):
            if not self.came_sorted:
                warn(
                    "The columns of prior_proba have no names, so they were read as the sorted "
                    f"classes, {listing(self.classes)}. In fit they had another order. {_FRAME}"
                )
            return replace(self, gaps=gaps)
        found = None if names is None else _read_names(names, self.classes, None)
        if found is None or found.classes.tolist() != self.classes.tolist():
            raise ValueError(
                f"prior_proba has the columns {listing(names or range(gaps.shape[1]))}, and in fit "
                f"it had one for each of {self.classes.tolist()}. Pass the same columns."
            )
        return replace(self, gaps=gaps[:, np.argsort(found.codes)])

    def followed_by(self, other: Self) -> Self:
        """Return the scores of these rows and then of the others."""
        return replace(self, gaps=np.r_[self.gaps, other.gaps])

    def check(self, labels: Labels, other_class: Any) -> None:
        """Refuse names that do not pair off. One side may know more classes, but not both."""
        if not (labels.labeled.any() or (self.gaps == 0).any()):
            raise ValueError(
                "y has no labelled row, and prior_proba has no scores: each row holds NaN or "
                "zeros. Check how it was joined with X."
            )
        scored, labeled = set(self.classes.tolist()), set(labels.classes.tolist())
        lacking, unknown = labeled - scored - {other_class}, scored - labeled - {other_class}
        if lacking and unknown:
            raise ValueError(
                f"prior_proba has no column for the labels {listing(sorted(lacking))}, and no "
                f"label has its classes {listing(sorted(unknown))}. {_FRAME} If all are classes of "
                "their own, fit with a column of zeros for each class that the scores do not know."
            )


def _read_table(prior_proba: Any, n_rows: int) -> tuple[list | None, NDArray]:
    """Return the names of the columns, if they have any, and the gaps."""
    table = dense(to_memory(prior_proba, "prior_proba"))
    try:
        values = _as_numbers(table)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "prior_proba must hold a number for each row and class. For predicted classes, pass "
            "pandas.get_dummies(predictions)."
        ) from error
    if values.ndim != 2 or len(values) != n_rows or values.shape[1] < 2:
        raise ValueError(
            f"prior_proba has shape {values.shape}, and X has {n_rows:,} rows. Pass a row for "
            "each, with a column for each class, and NaN in a row without scores. For the chance p "
            "of the second of two classes, pass numpy.c_[1 - p, p]; for predicted classes, "
            "pandas.get_dummies(predictions)."
        )
    names = list(column_names(table, 0))
    just_count = names == list(range(len(names))) and not any(isinstance(n, bool) for n in names)
    return (None if just_count else names), _gaps(values)


def _as_numbers(table: Any) -> NDArray:
    if column_names(table, 0):
        table = np.column_stack(as_columns(table))
    cells = np.ma.asarray(table)
    if cells.dtype == object:
        cells = np.ma.where(np.vectorize(is_missing, [bool])(cells.data), np.nan, cells)
    return np.ma.filled(cells.astype(np.float64), np.nan)


def _gaps(values: NDArray) -> NDArray:
    """Take probabilities, percentages or counts of votes. A gap in a row is a class without any."""
    values = np.where(np.isnan(values), 0, values)
    largest, sums = values.max(axis=1, keepdims=True), values.sum(axis=1)
    with np.errstate(invalid="ignore"):
        are_votes = (values % 1 == 0).all(axis=1)
    are_shares = (largest[:, 0] <= 1 + _ROUNDING) | np.isclose(sums, 100, rtol=_ROUNDING)
    if len(bad := np.flatnonzero((values < 0).any(axis=1) | ~(are_shares | are_votes))):
        raise ValueError(
            f"prior_proba holds {listing(values[bad[0]])} at {named('row', bad[:1])}, which are no "
            "probabilities. For logits, log-probabilities or similarities, pass "
            "scipy.special.softmax(scores, axis=1)."
        )
    with np.errstate(divide="ignore", invalid="ignore"):  # so a row of zeros has no scores
        return (np.log(largest) - np.log(values)).astype(np.float32)


def _read_names(names: list, known: NDArray, unlabeled: Any) -> Labels:
    """Read them as labels. A CSV file makes text of the numbers in its header."""
    if len(known) and known.dtype.kind in "biuf":
        as_text = {str(name): name for name in known.tolist()}
        names = [as_text.get(name, _as_whole_number(name)) for name in names]
    found = parse_labels(np.fromiter(names, object), unlabeled, known)
    if len(found.classes) < len(names):
        raise ValueError(
            f"The columns of prior_proba are {listing(names)}, and one is repeated or marks "
            f"unlabelled rows. {_FRAME}"
        )
    return found


def _as_whole_number(name: Any) -> Any:
    return int(name) if isinstance(name, str) and name.lstrip("-").isdecimal() else name


def _classes_of_array(gaps: NDArray, labels: Labels) -> NDArray:
    """Take the sorted classes of the labels or, if those are too few, count from 0."""
    classes, n_columns = labels.classes, gaps.shape[1]
    if len(classes) == n_columns:
        return classes
    if len(classes) and (
        classes.dtype.kind not in "iuf" or not set(classes) <= {*range(n_columns)}
    ):
        raise ValueError(
            f"prior_proba has {n_columns} columns without names, and y has the classes "
            f"{classes.tolist()}. {_FRAME}"
        )
    rows = np.flatnonzero(labels.labeled)
    columns = labels.at(rows).astype(int)
    is_best = gaps[rows] == 0
    own, before = (is_best[np.arange(len(rows)), columns - shift].sum() for shift in (0, 1))
    if 0 not in columns and before > own + np.sqrt(len(rows)):
        raise ValueError(
            f"The columns of prior_proba have no names, so they were read as the classes 0 to "
            f"{n_columns - 1}. But the labels suit them better if they count from 1. {_FRAME}"
        )
    return np.arange(n_columns)
