"""Read y: which rows are labelled, and with what. Fitting, scoring and splitting all use this."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._input.label_values import distinct_values, natural_type, present_values
from skmbo._input.markers import find_markers
from skmbo._input.wording import plain


@dataclass(frozen=True)
class Labels:
    """The classes, and the rows that are labelled with them.

    Attributes
    ----------
    classes : ndarray of shape (n_classes,)
        Sorted.
    codes : ndarray of shape (n_rows,)
        Each row's position among the classes, or −1 where it is unlabelled.
    other : int or None
        The position of the class that takes the rows which no label explains. It needs no label.
    markers : tuple
        The values of y that were read as "unlabelled", other than the missing and blank ones.
    has_gaps : bool
        Whether y had missing or blank values.
    """

    classes: NDArray
    codes: NDArray
    other: int | None = None
    markers: tuple = ()
    has_gaps: bool = False

    @property
    def labeled(self) -> NDArray:
        """Mark the labelled rows."""
        return self.codes >= 0

    @property
    def counts(self) -> NDArray:
        """Count the labels of each class."""
        return np.bincount(self.codes[self.labeled], minlength=len(self.classes))

    def totals(self, weights: NDArray | None) -> NDArray:
        """Add up the weights of each class's labels. None counts them."""
        if weights is None:
            return self.counts
        return np.bincount(self.codes[self.labeled], weights[self.labeled], len(self.classes))

    def at(self, rows: NDArray) -> NDArray:
        """Return the labels of these labelled rows."""
        return self.classes[self.codes[rows]]

    def hiding(self, rows: NDArray) -> Self:
        """Return the same labels, with these rows unlabelled."""
        codes = self.codes.copy()
        codes[rows] = -1
        return replace(self, codes=codes)

    def showing(self, rows: NDArray) -> Self:
        """Return the labels of these labelled rows alone, and only the classes that they hold."""
        codes = np.full_like(self.codes, -1)
        present, codes[rows] = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, classes=self.classes[present], codes=codes)


def parse_labels(y: Any, unlabeled: Any = "auto", known_classes: NDArray | None = None) -> Labels:
    """Split y into classes and unlabelled rows.

    Missing values are always unlabelled. So are the markers `unlabeled`, by default −1.
    `known_classes`, those of a fitted model, settle whether −1 is a class.
    """
    values, present = present_values(y)
    distinct, inverse = distinct_values(values[present])
    known = None if known_classes is None else known_classes.tolist()
    is_blank, is_marker = find_markers(distinct.tolist(), unlabeled, known, bool(present.all()))

    kept = np.flatnonzero(~is_blank & ~is_marker)
    markers = tuple(map(plain, distinct[is_marker]))
    classes = natural_type(distinct[kept], markers)
    order = np.argsort(classes, kind="stable")
    code_of_distinct = np.full(len(distinct), -1)
    code_of_distinct[kept[order]] = np.arange(len(kept))
    codes = np.full(len(values), -1)
    codes[present] = code_of_distinct[inverse]
    return Labels(classes[order], codes, None, markers, bool(is_blank.any() or not present.all()))


def labeled_rows(labels: Labels, n_rows: int) -> NDArray:
    """Return the rows that a score is taken on."""
    if len(labels.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(labels.codes)}. "
            "Pass one entry for each row."
        )
    if not labels.labeled.any():
        raise ValueError(
            "y has no labelled row to score. In a search, pass "
            "cv=skmbo.model_selection.SemiSupervisedKFold(), which tests on labelled rows."
        )
    return np.flatnonzero(labels.labeled)
