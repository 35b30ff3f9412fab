"""Read `class_prior`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._input.labels import Labels
from skmbo._input.parameters import check_choice
from skmbo._input.tables import is_missing
from skmbo._input.wording import plain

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


def read_prior(
    class_prior: Any, labels: Labels, weights: NDArray | None = None, pin_labels: bool = True
) -> Prior:
    """Check `class_prior` against the labels, and the weights of the rows."""
    names, totals = labels.classes.tolist(), labels.totals(weights)
    if hasattr(class_prior, "items"):
        all_rows = len(labels.codes) if weights is None else weights.sum()
        return _read_mapping(dict(class_prior.items()), labels, pin_labels * totals / all_rows)
    if not isinstance(class_prior, str):
        return Prior(_read_shares(class_prior, names))
    check_choice("class_prior", class_prior, {"auto", "graph", "labeled", "uniform"})
    if class_prior == "labeled":
        if not totals.all():
            raise ValueError(
                "class_prior='labeled' would give other_class no rows, since it has no label. "
                "Pass 'auto', or its share in a mapping."
            )
        return Prior(_read_shares(totals, names), trusts_counts=True)
    if class_prior == "uniform":
        return Prior(_read_shares(np.ones(len(names)), names))
    return Prior(None, trusts_counts=class_prior == "auto")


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


def _read_mapping(mapping: dict, labels: Labels, labeled_shares: NDArray) -> Prior:
    """Normalise a number for every class. Read anything less as shares of all rows."""
    names = labels.classes.tolist()
    given = _by_class(mapping, labels)
    is_open, is_range = np.isnan(given[:, 0]), given[:, 0] < given[:, 1]
    if np.flatnonzero(is_open).tolist() == [labels.other] and len(names) > 2 and not is_range.any():
        # Once all classes of a prior have been found, it leaves nothing, even if it holds counts.
        given[is_open] = max(1 - given[~is_open, 0].sum(), 0)
    if not (np.isnan(given).any() or is_range.any()):
        return Prior(_read_shares(given[:, 0], names))

    given[is_open] = 0, 1
    _check_ranges(given, names, np.where(is_range, labeled_shares, 0))
    return Prior(None, trusts_counts=True, ranges=given)


def _by_class(mapping: dict, labels: Labels) -> NDArray:
    """Return each class's range, or NaN. Those of classes without labels add up in `other`."""
    names, other = labels.classes.tolist(), labels.other
    given, place = np.full((len(names), 2), np.nan), {name: k for k, name in enumerate(names)}
    ranges = {plain(name): _read_range(plain(name), value) for name, value in mapping.items()}
    for name in ranges.keys() & place.keys():
        given[place[name]] = ranges.pop(name)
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
