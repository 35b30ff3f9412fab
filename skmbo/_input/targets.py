"""Join y, `sample_weight`, `other_class` and `class_prior` into what a fit learns from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from skmbo._backends import to_memory, to_plain
from skmbo._constants import N_SAMPLED
from skmbo._input.label_alarms import (
    warn_of_cast_gaps,
    warn_of_joined_classes,
    warn_of_lookalikes,
    warn_of_minus_one,
)
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.parameters import check_choice
from skmbo._input.prior_proba import PriorProba
from skmbo._input.tables import as_array, is_missing
from skmbo._messages import listing, plain, warn

MAX_CLASSES = 4096  # the dual variables of K classes take K×K arrays
MAX_ROWS = 2**31 - 2  # vertices are numbered in 32 bits
# The peak for each row and class, as `benchmarks/limits.py` measures it.
BYTES_PER_ENTRY, MORE_IF_LABELED, MORE_IF_UNPINNED = 100, 50, 15
BYTES_PER_REPEAT = 16  # of a row that has only its results here: a copy, or one on a cluster
MORE_IF_STACKED = 410  # for each of the labels that the stacking is fitted on

_ADVICE = "Check that y holds classes and not identifiers, or merge rare classes."
_SLACK = 1e-6  # shares that were rounded, as to single precision, still add up


@dataclass(frozen=True)
class Prior:
    """What the user knows of the classes' sizes.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,) or None
        None asks for an estimate.
    trusts_counts : bool
        Whether the numbers of labels may say anything of the shares.
    ranges : ndarray of shape (n_classes, 2) or None
        The least and the greatest share that the estimate may give each class.
    """

    shares: NDArray | None
    trusts_counts: bool = False
    ranges: NDArray | None = None

    def bounds(self, n_classes: int) -> NDArray:
        """Return the least and the greatest share of each class, as two rows."""
        if self.shares is not None:
            return np.array([self.shares, self.shares])
        return np.tile([[0.0], [1.0]], n_classes) if self.ranges is None else self.ranges.T.copy()

    def room_of(self, position: int, n_classes: int) -> tuple[float, float]:
        """Return the range of one class's share that its own bounds and the others' leave."""
        bounds = self.bounds(n_classes)
        most, least = 1 - np.delete(bounds, position, axis=1).sum(axis=1)
        low, high = bounds[:, position]
        return float(np.clip(least, low, high)), float(np.clip(most, low, high))


def read_training_labels(
    y: Any, unlabeled: Any, n_rows: int, is_open: bool = False, *, may_be_empty: bool = False
) -> Labels:
    """Parse y. Refuse labels that cannot be fitted, and warn of those that look like a mistake.

    A fit `is_open` if not all of its classes need labels.
    """
    # Then −1 and +1 are the unlabelled and the positive rows.
    labels = parse_labels(y, unlabeled, known_classes=np.empty(0) if is_open else None)
    check_size(n_rows, len(labels.classes))
    if len(labels.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(labels.codes)}. "
            "Give every row an entry in y, and mark unlabelled rows with -1 or a missing value."
        )
    if len(labels.classes) or not may_be_empty or (not is_open and _is_all_nan(y, labels)):
        _require_two_classes(labels, unlabeled, is_open)
    warn_of_minus_one(labels, unlabeled)
    if len(labels.classes) > max(100, n_rows / 2):
        warn(
            f"y has {len(labels.classes):,} classes in {n_rows:,} rows, and looks like an "
            "identifier or a measurement. Check that y is the column of classes."
        )
    warn_of_cast_gaps(labels)
    warn_of_lookalikes(labels)
    warn_of_joined_classes(labels, unlabeled)
    return labels


def read_targets(
    model: Any,
    labels: Labels,
    weights: NDArray | None,
    count_vertices: Callable[[], int],
    on_cluster: bool = False,
    scores: PriorProba | None = None,
) -> tuple[Labels, Prior]:
    """Return the labels that count under the model's parameters, and its prior.

    `count_vertices` may take a pass over X, so it is called only if memory could run out. A graph
    `on_cluster` leaves only the results and the labelled rows to this machine. With fewer than two
    classes, the fit stops at its graph.
    """
    has_other = model.other_class is not None
    n_needed = 2 - has_other
    if weights is not None:
        n_to_keep = 0 if scores is not None else min(len(labels.classes), n_needed)
        labels = _with_weight(labels, weights, n_to_keep)
    if scores is not None:
        scores.check(labels, model.other_class)
        labels = labels.among(scores.classes)
    if len(labels.classes) < n_needed:
        return labels, Prior(None)
    if has_other:
        labels = _with_other(labels, model.other_class, model.unlabeled)
    pin_labels, limit = bool(model.pin_labels), psutil.virtual_memory().total
    if (needed := bytes_needed(labels, pin_labels, len(labels.codes), on_cluster)) > limit:
        needed = bytes_needed(labels, pin_labels, count_vertices(), on_cluster)
    if needed > limit:
        raise ValueError(
            f"{len(labels.codes):,} rows and {len(labels.classes):,} classes need about "
            f"{needed / 1e9:,.1f} GB, and the limit is this machine's memory, {limit / 1e9:,.3g} "
            f"GB. {_ADVICE} Or fit a sample, and predict the rest."
        )
    return labels, read_prior(model.class_prior, labels, weights, pin_labels)


def read_prior(
    class_prior: Any, labels: Labels, weights: NDArray | None = None, pin_labels: bool = True
) -> Prior:
    """Check `class_prior` against the labels, and the weights of the rows."""
    class_prior, names = to_plain(class_prior), labels.classes.tolist()
    totals = labels.totals(weights)
    if hasattr(class_prior, "items"):
        all_rows = len(labels.codes) if weights is None else weights.sum()
        mapping = dict(class_prior.items())
        return _read_mapping(mapping, labels, pin_labels * totals / all_rows, all_rows)
    if not isinstance(class_prior, str):
        return Prior(_read_shares(class_prior, names))
    check_choice("class_prior", class_prior, {"auto", "graph", "labeled", "uniform"})
    if class_prior == "labeled":
        if not totals.all():
            raise ValueError(
                "class_prior='labeled' would give no rows to the classes without a label: "
                f"{listing(labels.classes[totals == 0])}. Pass 'auto', or shares in a mapping."
            )
        return Prior(_read_shares(totals, names), trusts_counts=True)
    if class_prior == "uniform":
        return Prior(_read_shares(np.ones(len(names)), names))
    return Prior(None, trusts_counts=class_prior == "auto")


def check_size(n_rows: int, n_classes: int) -> None:
    """Raise if there are more rows or classes than any machine could take."""
    if n_classes > MAX_CLASSES:
        raise ValueError(
            f"y has {n_classes:,} classes, and the limit is {MAX_CLASSES:,}. {_ADVICE}"
        )
    if n_rows > MAX_ROWS:
        raise ValueError(
            f"X has {n_rows:,} rows, and the limit is {MAX_ROWS:,}. Fit a sample, and predict "
            "the rest."
        )


def bytes_needed(
    labels: Labels, pin_labels: bool, n_vertices: int, on_cluster: bool = False
) -> int:
    """Return the memory that the labelling takes at its peak, beside X and the graph."""
    n_seeds = min(int(labels.labeled.sum()), n_vertices)
    n_here = n_seeds if on_cluster else n_vertices
    for_each_class = (BYTES_PER_ENTRY + (0 if pin_labels else MORE_IF_UNPINNED)) * n_here
    for_each_class += BYTES_PER_REPEAT * (len(labels.codes) - n_here)
    for_each_class += MORE_IF_LABELED * n_seeds + MORE_IF_STACKED * min(n_seeds, N_SAMPLED)
    return for_each_class * len(labels.classes)


def _is_all_nan(y: Any, labels: Labels) -> bool:
    """Recognise what a failed join leaves, among the kinds of y that have no label."""
    return not labels.markers and as_array(to_memory(y, "y")).dtype.kind == "f"


def _require_two_classes(labels: Labels, unlabeled: Any, is_open: bool) -> None:
    """Refuse labels that leave nothing to tell apart."""
    names = labels.classes.tolist()
    if not names:
        raise ValueError(
            "y has no labelled row. Label at least one row of each class, and check that "
            f"unlabeled={plain(unlabeled)!r} does not mark them all. To start without labels, fit "
            "with prior_proba, or with None for every row in y."
        )
    if len(names) == 1 and not is_open:
        raise ValueError(
            f"y has only one class, {names[0]!r}. Label at least one row of another class, or "
            "name one that needs none with other_class=. If -1 is a class, pass unlabeled=None."
        )


def _with_weight(labels: Labels, weights: NDArray, n_to_keep: int) -> Labels:
    """Drop the labels of weight 0, and any class that is left with none."""
    kept = labels.showing(np.flatnonzero(labels.labeled & (weights > 0)))
    if len(kept.classes) < n_to_keep:
        raise ValueError(
            f"Only the classes {kept.classes.tolist()} have a label whose sample_weight is above "
            "zero. Give weight to a labelled row of another class."
        )
    return kept


def _with_other(labels: Labels, other: Any, unlabeled: Any) -> Labels:
    """Sort the class `other` in among the classes, unless it is one of them."""
    names = labels.classes.tolist()
    other = labels.spelled(plain(other))
    _check_other(other, names, unlabeled)
    if other in names:
        if len(names) == 1:
            raise ValueError(
                f"y has only one class, which is other_class={other!r}. Label a row of another."
            )
        return replace(labels, other=names.index(other))
    place = sum(name < other for name in names)
    dtype = object if labels.classes.dtype == object else None
    classes = np.array([*names[:place], other, *names[place:]], dtype)
    return replace(
        labels, classes=classes, codes=labels.codes + (labels.codes >= place), other=place
    )


def _check_other(other: Any, names: list, unlabeled: Any) -> None:
    if isinstance(names[0], str | bytes):
        is_alike = isinstance(other, str if isinstance(names[0], str) else bytes)
        example = "'other'"
    else:
        is_alike = isinstance(other, int) or (isinstance(other, float) and other.is_integer())
        example = "a whole number that no class has"
    if not is_alike:
        raise ValueError(
            f"other_class must be one label of the same kind as those of y, such as {names[0]!r}, "
            f"but is {other!r}. Pass {example}, or convert y."
        )
    if not parse_labels(np.array([other]), unlabeled).labeled.all():
        raise ValueError(
            f"other_class={other!r} is also what marks an unlabelled row in y. Give the class "
            f"another name, such as {example}."
        )


def _read_shares(class_prior: Any, names: list) -> NDArray:
    try:
        shares = np.array(class_prior, dtype=np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (len(names),):
        raise ValueError(
            "class_prior must be 'auto', 'graph', 'labeled', 'uniform', a mapping by class, or "
            f"one number for each of the {len(names)} classes {names}, but is "
            f"{plain(class_prior)!r}."
        )
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.max() > 0):
        raise ValueError(
            f"class_prior holds {shares.tolist()}. Pass shares or counts that are finite, not "
            "negative, and not all zero."
        )
    shares /= shares.max()
    return shares / shares.sum()


def _read_mapping(mapping: dict, labels: Labels, labeled_shares: NDArray, n_rows: float) -> Prior:
    """Normalise a number for every class. Read anything less as shares of all rows."""
    names = labels.classes.tolist()
    given = _by_class(mapping, labels)
    is_open, is_range = np.isnan(given[:, 0]), given[:, 0] < given[:, 1]
    if np.flatnonzero(is_open).tolist() == [labels.other] and len(names) > 2 and not is_range.any():
        given[is_open] = _left_for_other(given[~is_open, 0].sum(), n_rows, names[is_open.argmax()])
    if not (np.isnan(given).any() or is_range.any()):
        return Prior(_read_shares(given[:, 0], names))

    given[is_open] = 0, 1
    _check_ranges(given, names, np.where(is_range, labeled_shares, 0))
    return Prior(None, trusts_counts=True, ranges=given)


def _left_for_other(total: float, n_rows: float, other: Any) -> float:
    """Return what shares leave. Counts tell it only if they cover all rows, and leave 0."""
    if total > 1 + _SLACK and not np.isclose(total, n_rows):
        raise ValueError(
            f"class_prior holds counts that add up to {total:g}, and leaves out "
            f"other_class={other!r}, whose size does not follow from them. Give it a count too, "
            "even if that is 0. Or give shares of all rows, from 0 to 1, and it takes the rest."
        )
    return max(1 - total, 0)


def _by_class(mapping: dict, labels: Labels) -> NDArray:
    """Return each class's range, or NaN. Those of classes without labels add up in `other`."""
    names, other = labels.classes.tolist(), labels.other
    given, place = np.full((len(names), 2), np.nan), {name: k for k, name in enumerate(names)}
    ranges = {plain(name): _read_range(plain(name), value) for name, value in mapping.items()}
    for name in list(ranges):
        if (k := place.get(name if name in place else labels.spelled(name))) is not None:
            given[k] = np.nan_to_num(given[k]) + ranges.pop(name)
    # value_counts() lists the unused categories too.
    ranges = {name: ends for name, ends in ranges.items() if ends.any()}
    if markers := [name for name in ranges if is_missing(name) or name in labels.markers]:
        raise ValueError(
            f"class_prior names {markers}, which marks unlabelled rows in y. Leave it out. If it "
            "is a class, pass unlabeled=None."
        )
    if ranges and other is None:
        raise ValueError(
            f"class_prior names {list(ranges)}, which no labelled row has. The classes are "
            f"{names}. Label a row of each class, leave it out, or pool such classes by naming an "
            "other_class."
        )
    if odd := [name for name in ranges if isinstance(name, str) != isinstance(names[0], str)]:
        raise ValueError(
            f"class_prior names {odd}, but the classes are such as {names[0]!r}. Use keys of the "
            "same kind as the labels in y."
        )
    if ranges:
        given[other] = np.nan_to_num(given[other]) + sum(ranges.values())
    return given


def _read_range(name: Any, value: Any) -> NDArray:
    """Return a number twice, or the ends of a range."""
    try:
        ends = np.broadcast_to(np.array(value, np.float64), 2)
    except (TypeError, ValueError):
        ends = np.full(2, np.nan)
    if not (np.isfinite(ends).all() and 0 <= ends[0] <= ends[1]):
        raise ValueError(
            f"class_prior gives the class {name!r} the value {plain(value)!r}. Pass a number "
            "that is finite and not negative, or a range (low, high) of such, with low <= high."
        )
    return ends


def _check_ranges(ranges: NDArray, names: list, labeled_shares: NDArray) -> None:
    low, high = ranges.T
    if high.max() > 1 + _SLACK:
        raise ValueError(
            f"class_prior gives the class {names[high.argmax()]!r} up to {high.max():g}. With a "
            "range, or with classes left out, its numbers are shares from 0 to 1: pass 0.05 for 5%."
        )
    if low.sum() > 1 + _SLACK:
        raise ValueError(
            f"class_prior cannot be met: its least shares add up to {low.sum():g}, which is more "
            "than 1. Lower some of them."
        )
    if high.sum() < 1 - _SLACK:
        raise ValueError(
            f"class_prior cannot be met: its greatest shares add up to {high.sum():g}, which is "
            "less than 1. Raise some of them, or leave a class out to have it estimated."
        )
    worst = int((labeled_shares - high).argmax())
    if labeled_shares[worst] > high[worst] + _SLACK:
        raise ValueError(
            f"class_prior cannot be met: the class {names[worst]!r} may have at most "
            f"{high[worst]:g} of the rows, and its labelled rows alone are "
            f"{labeled_shares[worst]:.3g} of them. The shares count all rows: raise that end."
        )
