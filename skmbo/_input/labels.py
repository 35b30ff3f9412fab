"""Read y: which rows are labelled, and with what. Fitting, scoring and splitting all use this."""

from collections import Counter
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self
from unicodedata import normalize

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning

from skmbo._input.dask_collections import check_row_order
from skmbo._input.limits import check_size
from skmbo._runtime.dask_scheduler import compute, is_dask
from skmbo._runtime.warn import warn

_BLANK_WORDS = {"", "nan", "NaN", "<NA>"}  # what missing values become when cast to strings
_MARKER_WORDS = {"?", "-", "--", "missing", "n/a", "na", "nan", "none", "null", "tbd", "todo"}
_MARKER_WORDS |= {"unk", "unknown", "unlabeled", "unlabelled", "unassigned", "unclassified"}
_MARKER_NUMBERS = {99, 255, 999, 9999, 65535, 2**32 - 1}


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
    """

    classes: NDArray
    codes: NDArray
    other: int | None = None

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

    Missing values are always unlabelled. So is the marker `unlabeled`, which by default is −1.
    `known_classes`, those of a fitted model, settle whether −1 is a class.
    """
    if np.ndim(unlabeled) != 0:
        raise ValueError(f"unlabeled must be 'auto' or one value of y, but is {unlabeled!r}.")
    values, present = _present_values(y)
    distinct, inverse = _distinct(values[present])
    names = distinct.tolist()
    if not _is_auto(unlabeled):
        dropped = [_is_blank(name) or _matches(name, unlabeled) for name in names]
    elif known_classes is not None:
        known = set(known_classes.tolist())
        dropped = [name not in known and _is_default_marker(name) for name in names]
    else:
        signs = present.all() and set(names) in ({-1, 1}, {"-1", "1"}, {"-1", "+1"})
        dropped = [not signs and _is_default_marker(name) for name in names]

    kept = np.flatnonzero(~np.array(dropped, bool))
    classes = _natural_type(distinct[kept])
    order = np.argsort(classes, kind="stable")
    code_of_distinct = np.full(len(distinct), -1)
    code_of_distinct[kept[order]] = np.arange(len(kept))
    codes = np.full(len(values), -1)
    codes[present] = code_of_distinct[inverse]
    return Labels(classes[order], codes)


def read_training_labels(y: Any, unlabeled: Any, n_rows: int, has_other: bool = False) -> Labels:
    """Parse y. Refuse labels that cannot be fitted, and warn of those that look like a mistake."""
    # Beside a class that needs no label, −1 and +1 are the unlabelled and the positive rows.
    labels = parse_labels(y, unlabeled, known_classes=np.empty(0) if has_other else None)
    check_size(n_rows, len(labels.classes))
    names = labels.classes.tolist()
    if len(labels.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(labels.codes)}. "
            "Give every row an entry in y, and mark unlabelled rows with -1 or a missing value."
        )
    require_two_classes(labels, unlabeled, has_other)
    if _is_auto(unlabeled) and any(_is_default_marker(name) for name in names):
        warn(
            "y holds exactly -1 and +1, so they are read as two classes. Pass unlabeled=None to "
            "confirm that; missing values then mark the unlabelled rows."
        )
    elif unlabeled is not None and labels.labeled.all():
        _warn_of_marker(names, labels.counts)
    if len(names) > max(100, n_rows / 2):
        warn(
            f"y has {len(names):,} classes in {n_rows:,} rows, and looks like an identifier or a "
            "measurement. Check that y is the column of classes."
        )
    _warn_of_lookalikes(names)
    return labels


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


def require_two_classes(labels: Labels, unlabeled: Any, has_other: bool) -> None:
    """Refuse labels that leave nothing to tell apart."""
    names = labels.classes.tolist()
    if not names:
        raise ValueError(
            "y has no labelled row. Label at least one row of each class, and check that "
            f"unlabeled={unlabeled!r} does not mark them all."
        )
    if len(names) == 1 and not has_other:
        raise ValueError(
            f"y has only one class, {names[0]!r}. Label at least one row of another class, or "
            "name one that needs none with other_class=. If -1 is a class, pass unlabeled=None."
        )


def _present_values(y: Any) -> tuple[NDArray, NDArray]:
    """Return y as a vector, and a mask of the entries that are not missing."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if sp.issparse(y):
        raise ValueError("y is sparse. Pass one label for each row, as a dense vector.")
    if is_dask(y):
        check_row_order(y, "y")
        (y,) = compute(y)
    values = _as_array(y)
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
        present = np.fromiter((not _is_missing(value) for value in values), bool, len(values))
    else:
        present = values == values
    if np.ma.isMaskedArray(y):
        present &= ~np.ma.getmaskarray(y).ravel()
    return values, present


def _as_array(y: Any) -> NDArray:
    """Convert y, but not its integers to floats or its NaN to "nan", as NumPy would."""
    if hasattr(y, "to_series") and len(getattr(y, "shape", ())) == 2 and y.shape[1] == 1:
        return _as_array(y.to_series())[:, None]  # a polars frame
    if hasattr(y, "iloc") and y.ndim == 2 and y.shape[1] == 1:
        return _as_array(y.iloc[:, 0])[:, None]
    if isinstance(y, list | tuple):
        return np.array(y, dtype=object)
    values = np.asarray(y)
    if values.dtype.kind == "T":
        return values.astype(object)
    if values.dtype.kind == "f" and not isinstance(getattr(y, "dtype", None), np.dtype):
        for method in ("to_list", "tolist", "to_pylist"):
            if hasattr(y, method):
                return np.array(getattr(y, method)(), dtype=object)
    return values


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pd.NA has no truth value
        return True


def _distinct(values: NDArray) -> tuple[NDArray, NDArray]:
    if values.dtype.kind != "O":
        return np.unique(values, return_inverse=True)
    positions: dict[Any, int] = {}
    try:
        inverse = [positions.setdefault(value, len(positions)) for value in values]
    except TypeError as error:
        raise ValueError("Unknown label type: y must hold one label for each row.") from error
    return np.fromiter(positions, object, len(positions)), np.array(inverse, int)


def _natural_type(classes: NDArray) -> NDArray:
    """Give classes held as objects their own type, and refuse those that are no labels."""
    if classes.dtype.kind == "O":
        names = classes.tolist()
        if all(isinstance(name, Real | np.bool_) for name in names):
            classes = np.array(names)
        elif not all(isinstance(name, str) for name in names):
            kinds = sorted({type(name).__name__ for name in names})
            raise ValueError(
                f"Unknown label type: y holds {' and '.join(kinds)}. Use only numbers or only "
                "strings, and name any marker of unlabelled rows with unlabeled=."
            )
    if classes.dtype.kind == "f" and not np.isfinite(classes).all():
        raise ValueError("Input y contains infinity. Mark unlabelled rows with -1 or NaN.")
    if classes.dtype.kind == "c":
        raise ValueError(
            "Unknown label type: Complex data not supported. Use whole numbers or strings in y."
        )
    if classes.dtype.kind == "f" and (classes % 1 != 0).any():
        raise ValueError(
            "Unknown label type: continuous. A classifier needs classes: use whole numbers or "
            "strings, or bin the values."
        )
    return classes


def _is_auto(unlabeled: Any) -> bool:
    return isinstance(unlabeled, str) and unlabeled == "auto"


def _word(name: Any) -> str | None:
    name = name.decode(errors="replace") if isinstance(name, bytes) else name
    return name.strip() if isinstance(name, str) else None


def _is_blank(name: Any) -> bool:
    return _word(name) in _BLANK_WORDS


def _is_default_marker(name: Any) -> bool:
    return name == -1 or _word(name) in ("-1", "-1.0") or _is_blank(name)


def _matches(name: Any, marker: Any) -> bool:
    """Compare a value with the marker, also where a CSV file changed the type of either."""
    if _is_missing(marker):
        return False
    if _word(name) is not None and _word(name) == _word(marker):
        return True
    if isinstance(name, str) != isinstance(marker, str):
        try:
            return float(name) == float(marker)
        except (TypeError, ValueError):
            return False
    return bool(name == marker)


def _warn_of_marker(names: list, counts: NDArray) -> None:
    name, share = names[counts.argmax()], counts.max() / counts.sum()
    if (word := _word(name)) is not None:
        suspect = word.lower() in _MARKER_WORDS or word == "-1"
    else:
        beside_many = name == 0 and len(names) > 2 and share > 0.9
        suspect = name in _MARKER_NUMBERS or name < 0 or beside_many
    if suspect and share > 0.6:
        warn(
            f"No row is unlabelled, and {share:.0%} of them have the class {name!r}. If that marks "
            f"unlabelled rows, pass unlabeled={name!r}. If it is a class, pass unlabeled=None."
        )


def _warn_of_lookalikes(names: list) -> None:
    plain = ["".join(normalize("NFKC", str(name)).casefold().split()) for name in names]
    repeats = Counter(plain)
    if alike := [name for name, key in zip(names, plain, strict=True) if repeats[key] > 1]:
        warn(
            f"The classes {alike} differ only in case, spaces or encoding, and look like one. They "
            "are kept apart. To merge them, clean y, as with y.str.strip().str.lower()."
        )
