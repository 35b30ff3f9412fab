"""From any table to rows of finite numbers, whose distance says how alike they are.

The encoding is learned from a sample of the training rows, and never from their labels. It keeps
plain arrays, from which scikit-learn's encoders are made again for each use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from skmbo._backends.arrays import compact, dense
from skmbo._backends.base import Rows
from skmbo._backends.threads import blocks
from skmbo._constants import CATEGORY_STEP, GAP_STEP, TIME_STEP, UNIT_RATIO
from skmbo._input.columns import Column, judge_columns
from skmbo._input.scales import (
    Scales,
    Spread,
    drowning_columns,
    have_own_units,
    warn_of_drowning,
    widest_columns_of,
)
from skmbo._input.tables import cells_of, holds_numbers, refuse_cells
from skmbo._messages import named

_ENTRIES_AT_ONCE = 2**22
_DAY, _FIRST_MONDAY = 86_400, 4 * 86_400
_CYCLES = np.array([365.2425, 7, 1]) * _DAY
_CHANCE_REPEATS = 10  # whole numbers that should repeat so often, and never do, were handed out


@dataclass(frozen=True)
class Encoding:
    """How the columns become numbers, flags for their gaps, and one-hot categories.

    The *numbers* are those of X in their order, and then four for each time: itself, and its place
    in the year, the week and the day.

    Attributes
    ----------
    names : sequence
        What the user calls each column.
    columns : dict of Column
        By position, those that are more than plain numbers.
    fills : ndarray of shape (n_numbers,) or None
        What stands in for a gap. None in sparse rows, where 0 does.
    flagged : ndarray
        The positions of the numbers that had gaps.
    scales : Scales
        Those of the numbers.
    unit : float
        The usual step of the encoded numbers, by which flags and categories are measured.
    """

    names: Sequence
    columns: dict[int, Column]
    fills: NDArray | None
    flagged: NDArray
    scales: Scales
    unit: float

    @classmethod
    def fit(cls, sample: Any, names: Sequence, scale: bool | None, metric: str) -> Self:
        """Learn from a block of rows. A `scale` of None scales numbers that have their own units."""
        if sp.issparse(sample):
            return cls._of_sparse(sample, names, scale, metric)
        columns = judge_columns(sample, names)
        numbers, codes = _read(columns, names, sample)
        numbers = _distinct_rows(np.where(np.isinf(numbers), np.nan, numbers), codes)
        spread, has_gaps = Spread.of(numbers), np.isnan(numbers).any(axis=0)
        places = _places(columns, len(names), "number")
        is_time = np.arange(numbers.shape[1]) >= len(places)
        is_mixed = bool(is_time.any() or codes.size)

        is_identifier = _are_identifiers(numbers) & ~is_time & (scale is not False)
        is_identifier &= is_mixed or (spread.steps[~is_identifier] > 0).any()
        varied = np.flatnonzero((spread.steps > 0) & ~is_identifier & ~is_time)
        judged = numbers[:, varied], Spread(spread.centres[varied], spread.steps[varied])
        is_free = scale or (scale is None and (is_mixed or metric == "euclidean"))
        is_scaled = scale or (scale is None and have_own_units(*judged))
        if is_scaled and not is_free:
            warn_of_drowning([names[j] for j in places[varied[drowning_columns(*judged)]]], metric)
            is_scaled = False

        # Among pixels or counts, a column of zeros is one that happens to be unused so far.
        is_constant = (
            (spread.steps == 0) & ~has_gaps & ((spread.centres != 0) | is_scaled | is_mixed)
        )
        is_constant &= bool(is_free) and not is_constant.all()
        faults = [np.isnan(spread.centres), is_identifier, is_constant]
        kinds = np.select(faults, ["empty", "identifier", "constant"], "")[~is_time]
        columns |= {int(places[k]): Column(str(kinds[k])) for k in np.flatnonzero(kinds)}
        kept = np.r_[kinds == "", is_time[is_time]]
        if not (kept.any() or codes.size):
            _refuse_to_use_none(columns, names)

        unit = 1.0 if is_scaled or not len(varied) else float(np.median(judged[1].steps))
        spread = Spread(np.nan_to_num(spread.centres[kept]), spread.steps[kept])
        scales = Scales.of(spread, unit * np.where(is_time[kept], TIME_STEP, is_scaled))
        return cls(names, columns, spread.centres, np.flatnonzero(has_gaps[kept]), scales, unit)

    @classmethod
    def _of_sparse(cls, sample: Any, names: Sequence, scale: bool | None, metric: str) -> Self:
        """Sparse rows share a unit, except for any far wider columns that were put beside them."""
        widest = widest_columns_of(sample)
        numbers = _distinct_rows(sample[:, widest].toarray().astype(np.float64))
        numbers[np.isinf(numbers)] = np.nan
        varied = Spread.of(numbers).steps > 0
        widest, spread = widest[varied], Spread.of(numbers := numbers[:, varied])
        unit = float(np.quantile(spread.steps, 0.5, method="lower")) if varied.any() else 1.0
        if scale is None and len(drowning := drowning_columns(numbers, spread)):
            if not (scale := metric == "euclidean"):
                warn_of_drowning([names[j] for j in widest[drowning]], metric)
        is_apart = np.abs(np.log(spread.steps) - np.log(unit)) > np.log(UNIT_RATIO)
        scales = Scales.of(spread, unit * is_apart * bool(scale))
        scales = replace(scales, positions=widest[scales.positions])
        return cls(names, {}, None, np.unique(sample.indices[np.isnan(sample.data)]), scales, unit)

    @property
    def kinds(self) -> list[str]:
        """Say how each column is read."""
        kinds = np.full(len(self.names), "number", object)
        places, scaled = self._places("number"), self.scales.positions
        kinds[places[scaled[scaled < len(places)]]] = "scaled number"
        kinds[list(self.columns)] = [
            kinds[j] if each.kind == "number" else each.kind for j, each in self.columns.items()
        ]
        return kinds.tolist()

    def encode(self, X: Rows) -> Rows:
        """Return rows of finite numbers. Those that need no change are not copied."""
        encode = partial(self._encode_block, "X" if X.in_memory else "A chunk of X")
        return X.convert(
            encode, self._width, self._dtype(np.float64).itemsize if self._changes else None
        )

    def _encode_block(self, name: str, block: Any) -> Any:
        numbers, codes = _read(self.columns, self.names, block)
        with np.errstate(all="ignore"):
            is_finite = np.isfinite((numbers.data if sp.issparse(numbers) else numbers).sum())
        if not is_finite:
            names = [self.names[j] for j in self._places("number")]
            refuse_cells(
                numbers, np.isinf, names, f"{name} contains infinity", "Replace it by NaN."
            )
        if is_finite and not self._changes:
            return numbers
        if self.fills is None:
            parts = self._parts(sp.csr_array(numbers, dtype=np.float64), codes)
            return compact(sp.hstack(list(map(sp.csr_array, parts)), format="csr"))
        encoded = np.empty((numbers.shape[0], self._width), self._dtype(numbers.dtype))
        for cut in blocks(len(encoded), 1 + _ENTRIES_AT_ONCE // self._width):
            parts = self._parts(dense(numbers[cut]).astype(np.float64), codes[cut])
            np.concatenate(parts, axis=1, out=encoded[cut], casting="same_kind")
        return encoded

    def _parts(self, numbers: Any, codes: NDArray) -> list[Any]:
        """Return the numbers that stay, the scaled ones, the flags and the categories."""
        n_numbers, flags, categories = numbers.shape[1], [], []
        with config_context(assume_finite=True, transform_output="default"):
            if n_numbers and numbers.shape[0]:
                # These two rows teach it the fills, and which columns get a flag.
                example = np.zeros((2, n_numbers)) + (0 if self.fills is None else self.fills)
                example[1, self.flagged] = np.nan
                imputer = SimpleImputer(add_indicator=True)
                with np.errstate(over="ignore"):
                    imputer.fit(sp.csr_array(example) if sp.issparse(numbers) else example)
                filled = imputer.transform(numbers)
                numbers, flags = (
                    filled[:, :n_numbers],
                    [GAP_STEP * self.unit * filled[:, n_numbers:]],
                )
            if codes.size:
                known = [np.arange(len(each.words)) for each in self._categories]
                encoder = OneHotEncoder(
                    categories=known, handle_unknown="ignore", sparse_output=False
                )
                categories = [CATEGORY_STEP * self.unit * encoder.fit(codes[:1]).transform(codes)]
        return [*self.scales.apply(numbers), *flags, *categories]

    @property
    def _categories(self) -> list[Column]:
        return [self.columns[j] for j in self._places("category")]

    @property
    def _n_numbers(self) -> int:
        return len(self._places("number")) + (1 + len(_CYCLES)) * len(self._places("time"))

    @property
    def _width(self) -> int:
        return self._n_numbers + len(self.flagged) + sum(len(e.words) for e in self._categories)

    @property
    def _changes(self) -> bool:
        return len(self.scales.positions) > 0 or self._width > self._n_numbers

    def _dtype(self, given: Any) -> np.dtype:
        """Single precision suits all that is measured in steps."""
        is_all_scaled = len(self.scales.positions) == self._n_numbers
        return np.result_type(np.float32, np.float32 if is_all_scaled else given)

    def _places(self, kind: str) -> NDArray:
        return _places(self.columns, len(self.names), kind)


def _places(columns: dict[int, Column], n_columns: int, kind: str) -> NDArray:
    """Return the positions of the columns of one kind."""
    if kind != "number":
        return np.array(sorted(j for j, each in columns.items() if each.kind == kind), int)
    return np.delete(np.arange(n_columns), [j for j, each in columns.items() if each.kind != kind])


def _read(columns: dict[int, Column], names: Sequence, block: Any) -> tuple[Any, NDArray]:
    """Return the numbers, and each category's position among its column's. −1 is none."""
    numeric, times, worded = (
        _places(columns, len(names), kind) for kind in ("number", "time", "category")
    )
    n_rows = block.shape[0]
    if holds_numbers(block) and len(times) + len(worded) == 0:
        return block if len(numeric) == len(names) else block[:, numeric], np.empty((n_rows, 0))
    cells = cells_of(dense(block))

    def read(places: NDArray, dtype: type) -> NDArray:
        table = np.empty((n_rows, len(places)), dtype, order="F")
        for k, j in enumerate(places.tolist()):
            table[:, k] = columns.get(j, Column("number")).read(cells(j), names[j])
        return table

    moments = read(times, np.float64)
    phases = [(moments - _FIRST_MONDAY) % cycle for cycle in _CYCLES]
    return np.hstack([read(numeric, np.float64), moments, *phases]), read(worded, np.int16)


def _distinct_rows(numbers: NDArray, *others: NDArray) -> NDArray:
    """Take each row once, so that two copies of a row are the same as a weight of 2."""
    rows = np.ascontiguousarray(np.hstack([numbers + 0.0, *others]))
    return numbers[list({row.tobytes(): k for k, row in enumerate(rows)}.values())]


def _are_identifiers(numbers: NDArray) -> NDArray:
    """Mark the columns of whole numbers that never repeat, though they would if they were measured.

    Among n values in a range r, about n²/2r pairs are equal by chance.
    """
    ordered = np.sort(numbers.T)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    with np.errstate(all="ignore"):
        steps = np.diff(ordered.astype(np.float64))
        are_apart = ~((steps == 0) | (steps % 1 > 0)).any(axis=1)
        return (
            are_apart & (counts**2 > 2 * _CHANCE_REPEATS * np.nansum(steps, axis=1)) & (counts > 1)
        )


def _refuse_to_use_none(columns: dict[int, Column], names: Sequence) -> None:
    faults = {each.kind for each in columns.values()}
    found = [
        f"{named('column', [names[j] for j in _places(columns, len(names), kind)])}: {kind}"
        for kind in sorted(faults)
    ]
    raise ValueError(
        f"No column of X tells which rows are alike ({'; '.join(found)}). If X comes from a CSV "
        "file, check the separator and the header. Embed short texts, as by TfidfVectorizer."
    )
