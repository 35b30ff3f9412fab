"""Read y: which rows are labelled, and with what. Fitting, scoring and splitting all use this."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Self
from unicodedata import category, normalize

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning

from skmbo._backends import to_memory
from skmbo._input.tables import as_array, is_missing
from skmbo._messages import listing, plain, warn

CAST_GAPS = {"nan", "NaN", "<NA>"}  # what missing values become when cast to strings
_SIGNS = {-1, 1}, {"-1", "1"}, {"-1", "+1"}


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
    cast_gaps : tuple
        Words such as "nan" that were read as missing, although y marks unlabelled rows otherwise.
    """

    classes: NDArray
    codes: NDArray
    other: int | None = None
    markers: tuple = ()
    has_gaps: bool = False
    cast_gaps: tuple = ()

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

    def spelled(self, name: Any) -> Any:
        """Return the class that looks the same as this name, or else the name."""
        if not isinstance(name, str):
            return name
        return _without_strays(np.array([name], object), self.classes.tolist())[0]

    def hiding(self, rows: NDArray) -> Self:
        """Return the same labels, with these rows unlabelled."""
        codes = self.codes.copy()
        codes[rows] = -1
        return replace(self, codes=codes)

    def among(self, classes: NDArray) -> Self:
        """Return the same labels, with these classes too."""
        if np.isin(classes, self.classes).all():
            return self
        joined = np.union1d(self.classes, classes) if len(self.classes) else classes
        codes = np.append(joined.searchsorted(self.classes), -1)[self.codes]
        return replace(self, classes=joined, codes=codes)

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
    values, present = _present_values(y)
    distinct, inverse = _distinct_values(values[present])
    known = None if known_classes is None else known_classes.tolist()
    if distinct.dtype.kind in "OU":
        distinct, merged = _distinct_values(_without_strays(distinct, known or []))
        inverse = merged[inverse]
    is_blank, is_marker = _find_markers(distinct.tolist(), unlabeled, known, bool(present.all()))

    kept = np.flatnonzero(~is_blank & ~is_marker)
    markers = tuple(map(plain, distinct[is_marker]))
    classes = _natural_type(distinct[kept], markers)
    order = np.argsort(classes, kind="stable")
    code_of_distinct = np.full(len(distinct), -1)
    code_of_distinct[kept[order]] = np.arange(len(kept))
    codes = np.full(len(values), -1)
    codes[present] = code_of_distinct[inverse]
    words = tuple(plain(name) for name in distinct[is_blank] if as_word(name))
    has_marker = bool(markers or (not is_auto(unlabeled) and read_markers(unlabeled)))
    is_marked_otherwise = has_marker or is_blank.sum() > len(words) or not present.all()
    has_gaps = bool(is_blank.any() or not present.all())
    return Labels(
        classes[order], codes, None, markers, has_gaps, words if is_marked_otherwise else ()
    )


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


def read_markers(unlabeled: Any) -> list:
    """Return the values that `unlabeled` stands for, other than the missing ones."""
    if is_auto(unlabeled):
        return [-1]
    if isinstance(unlabeled, np.ndarray):
        unlabeled = unlabeled.tolist()
    markers = list(unlabeled) if _is_several(unlabeled) else [unlabeled]
    if isinstance(unlabeled, Mapping) or any(map(_is_several, markers)):
        raise ValueError(
            "unlabeled must be 'auto', None, a value of y, or a list of such values, but is "
            f"{plain(unlabeled)!r}."
        )
    return [plain(marker) for marker in markers if not is_missing(marker)]


def is_auto(unlabeled: Any) -> bool:
    """Say whether the user has named no marker."""
    return isinstance(unlabeled, str) and unlabeled == "auto"


def is_minus_one(name: Any) -> bool:
    """Recognise the default marker, also as text."""
    return name == -1 or as_word(name) in ("-1", "-1.0")


def as_word(name: Any) -> str | None:
    """Return text without invisible characters, or spaces at its ends. None for a number."""
    name = name.decode(errors="replace") if isinstance(name, bytes) else name
    if not isinstance(name, str):
        return None
    return "".join(letter for letter in name if category(letter) != "Cf").strip()


def _present_values(y: Any) -> tuple[NDArray, NDArray]:
    """Return y as a vector, and a mask of the entries that are not missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if sp.issparse(y):
        raise ValueError("y is sparse. Pass one label for each row, as a dense vector.")
    if isinstance(y, Mapping):
        raise ValueError(
            "y is a mapping, and the rows have no names here. Pass one label for each row, as in "
            "[y.get(name) for name in X.index]."
        )
    values = as_array(to_memory(y, "y"))
    if values.ndim == 2 and values.shape[1] == 1:
        warn(
            "A column-vector y was passed when a 1d array was expected. "
            "Please change the shape of y to (n_samples,), for example using ravel().",
            DataConversionWarning,
        )
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array, with one label for each row, but has shape {values.shape}."
        )
    if values.dtype.kind == "O":
        present = np.fromiter((not is_missing(value) for value in values), bool, len(values))
    else:
        present = values == values
    if np.ma.isMaskedArray(y):
        present &= ~np.ma.getmaskarray(y).ravel()
    return values, present


def _distinct_values(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct values, and each entry's position among them."""
    if values.dtype.kind in "iuf":
        distinct = np.unique(values)  # its own inverse sorts slowly where most values are alike
        return distinct, distinct.searchsorted(values)
    if values.dtype.kind != "O":
        return np.unique(values, return_inverse=True)
    positions: dict[Any, int] = {}
    try:
        inverse = [positions.setdefault(value, len(positions)) for value in values]
    except TypeError as error:
        raise ValueError("Unknown label type: y must hold one label for each row.") from error
    return np.fromiter(positions, object, len(positions)), np.array(inverse, int)


def _without_strays(names: NDArray, known: list) -> NDArray:
    """Give words that look the same, as "cat" and "cat " do, one spelling: known, or else plain."""
    words = [name for name in names.tolist() if isinstance(name, str) and as_word(name)]
    spellings = {_look(word): word for word in sorted(words, key=len, reverse=True)}
    spellings |= {_look(name): name for name in known if isinstance(name, str)}
    changes = {word: spellings[_look(word)] for word in set(words).difference(known)}
    merged = np.fromiter((changes.get(name, name) for name in names.tolist()), object, len(names))
    return (
        merged
        if names.dtype == object
        else merged.astype(np.result_type(names, merged.astype(str)))
    )


def _look(word: str) -> str:
    return normalize("NFC", " ".join(str(as_word(word)).split()))


def _find_markers(
    names: list, unlabeled: Any, known_classes: list | None, is_complete: bool
) -> tuple[NDArray, NDArray]:
    """Mark the blank values, and the markers, among the distinct values of y."""
    markers = read_markers(unlabeled)
    named = set(map(as_word, [*markers, *(known_classes or [])]))
    blanks = {""} if unlabeled is None else {"", *(CAST_GAPS - named)}
    is_blank = np.array([as_word(name) in blanks for name in names], bool)
    if not is_auto(unlabeled):
        is_marker = [any(_matches(name, marker) for marker in markers) for name in names]
    elif known_classes is not None:
        is_marker = [is_minus_one(name) and name not in known_classes for name in names]
    else:
        are_signs = is_complete and set(names) in _SIGNS
        is_marker = [is_minus_one(name) and not are_signs for name in names]
    return is_blank, np.array(is_marker, bool) & ~is_blank


def _is_several(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes)


def _matches(name: Any, marker: Any) -> bool:
    """Compare a value with a marker, also where a CSV file changed the type of either."""
    if as_word(name) is not None and as_word(name) == as_word(marker):
        return True
    if isinstance(name, str) != isinstance(marker, str):
        try:
            return float(name) == float(marker)
        except (TypeError, ValueError):
            return False
    return bool(name == marker)


def _natural_type(classes: NDArray, markers: tuple) -> NDArray:
    """Give classes held as objects their own type, and refuse those that are no labels."""
    if classes.dtype.kind == "O":
        names = classes.tolist()
        if all(map(_is_number, names)):
            classes = np.array(
                [float(name) if isinstance(name, Decimal) else name for name in names]
            )
        elif all(isinstance(name, str) for name in names):
            classes = np.array(plain(names), object)
        else:
            raise ValueError(_explain_mixed_types(names, markers))
    if classes.dtype.kind == "f" and not np.isfinite(classes).all():
        raise ValueError("Input y contains infinity. Mark unlabelled rows with -1 or NaN.")
    if classes.dtype.kind == "c":
        raise ValueError(
            "Unknown label type: Complex data not supported. Use whole numbers or strings in y."
        )
    if classes.dtype.kind == "f" and (classes % 1 != 0).any():
        raise ValueError(
            f"Unknown label type: continuous. y holds {listing(classes[classes % 1 != 0])}. A "
            "classifier needs classes: use whole numbers or strings, or bin the values."
        )
    return classes


def _is_number(name: Any) -> bool:
    return isinstance(name, Real | np.bool_ | Decimal)


def _explain_mixed_types(names: list, markers: tuple) -> str:
    """Name the values of the rarer kind. A spreadsheet gives each cell a type of its own."""
    words = [name for name in names if isinstance(name, str)]
    numbers = [name for name in names if _is_number(name)]
    if others := [name for name in names if not (isinstance(name, str) or _is_number(name))]:
        return f"Unknown label type: y holds {listing(others)}. Use only numbers or only strings."
    text = (
        f"Unknown label type: y holds the numbers {listing(numbers)}, and the strings "
        f"{listing(words)}. Use only numbers or only strings, as with y.astype('string')."
    )
    odd = plain(words if len(words) <= len(numbers) else numbers)
    if any(word.strip().isdecimal() for word in words):
        return text
    return f"{text} Or, if {listing(odd)} marks unlabelled rows, pass unlabeled={[*markers, *odd]}."
