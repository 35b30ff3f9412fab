"""From any table to rows of finite numbers, whose distance says how alike they are.

The encoding is learned from a sample of the training rows, and never from their labels. It keeps
plain arrays, from which scikit-learn's encoders are made again for each use.
"""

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
from skmbo._input.scales import Scales, Spread, warn_of_drowning, widest_columns_of
from skmbo._input.tables import Columns, cells_of, has_finite_sum, holds_numbers, refuse_cells
from skmbo._messages import listing

_ENTRIES_AT_ONCE = 2**22
_DAY, _FIRST_MONDAY = 86_400, 4 * 86_400
_CYCLES = np.array([365.2425, 7, 1]) * _DAY


@dataclass(frozen=True)
class Encoding:
    """How the columns become numbers, flags for their gaps, and one-hot categories.

    The *numbers* are those of X in their order, and then four for each time: itself, and its place
    in the year, the week and the day.

    Attributes
    ----------
    header : Columns
        Those of X.
    columns : dict of Column
        By position, those that are more than plain numbers.
    fills : ndarray of shape (n_numbers,) or None
        The medians, which stand in for gaps. None in sparse rows, where 0 does.
    flagged : ndarray
        The positions of the numbers that had gaps.
    scales : Scales
        Those of the numbers.
    unit : float
        The usual step of the encoded numbers, by which flags and categories are measured.
    """

    header: Columns
    columns: dict[int, Column]
    fills: NDArray | None
    flagged: NDArray
    scales: Scales
    unit: float

    @classmethod
    def fit(cls, sample: Any, header: Columns, scale: bool | None, metric: str) -> Self:
        """Learn from a block of rows. A `scale` of None scales numbers in their own units."""
        if sp.issparse(sample):
            return cls._of_sparse(sample, header, scale, metric)
        columns = judge_columns(sample, header.titles)
        spread = Spread.of(*_read(header, columns, sample))
        places = _places(header, columns, "number")
        is_time = np.arange(len(spread.steps)) >= len(places)
        is_mixed = any(each.kind in ("category", "time") for each in columns.values())

        is_identifier = spread.identifiers() & ~is_time & (scale is not False)
        is_identifier &= is_mixed or spread.steps[~is_identifier].any()
        measured = np.flatnonzero((spread.steps > 0) & ~is_identifier & ~is_time)
        is_free = scale or (scale is None and (is_mixed or metric == "euclidean"))
        is_scaled = bool(is_free and (scale or spread[measured].has_own_units()))
        if scale is None and not is_free:
            warn_of_drowning(header.at(places[measured[spread[measured].drowning()]]), metric)

        has_gaps = np.isnan(spread.numbers).any(axis=0)
        # Among pixels or counts, a column of zeros is one that happens to be unused so far.
        is_unused = (spread.centres == 0) & (not is_scaled and not is_mixed)
        is_constant = (spread.steps == 0) & ~has_gaps & ~is_unused & bool(is_free)
        is_constant &= is_mixed or len(measured) > 0 or has_gaps.any()
        faults = np.isnan(spread.centres), is_identifier, is_constant
        kinds = np.select(faults, ["empty", "identifier", "constant"], "")[~is_time]
        columns |= {int(places[k]): Column(str(kinds[k])) for k in np.flatnonzero(kinds)}
        kept = np.r_[kinds == "", is_time[is_time]]
        if not (kept.any() or is_mixed):
            _refuse_to_use_none(header, columns)

        unit = 1.0 if is_scaled else spread[measured].usual_step
        scales = spread[kept].scales(unit * np.where(is_time[kept], TIME_STEP, is_scaled))
        return cls(
            header, columns, spread.centres[kept], np.flatnonzero(has_gaps[kept]), scales, unit
        )

    @classmethod
    def _of_sparse(cls, sample: Any, header: Columns, scale: bool | None, metric: str) -> Self:
        """Sparse rows share a unit, unless far wider columns were put beside them."""
        widest = widest_columns_of(sample)
        spread = Spread.of(sample[:, widest].toarray())
        widest, spread = widest[spread.steps > 0], spread[spread.steps > 0]
        if scale is None and len(drowning := spread.drowning()):
            scale = metric == "euclidean"
            warn_of_drowning([] if scale else header.at(widest[drowning]), metric)
        is_apart = np.abs(np.log(spread.steps) - np.log(spread.usual_step)) > np.log(UNIT_RATIO)
        scales = spread.scales(spread.usual_step * is_apart * bool(scale))
        scales = replace(scales, positions=widest[scales.positions])
        flagged = np.unique(sample.indices[np.isnan(sample.data)])
        return cls(header, {}, None, flagged, scales, spread.usual_step)

    @property
    def kinds(self) -> list[str]:
        """Say how each column is read."""
        kinds = np.full(self.header.count, "number", object)
        kinds[list(self.columns)] = [each.kind for each in self.columns.values()]
        places, scaled = self._places("number"), self.scales.positions
        kinds[places[scaled[scaled < len(places)]]] = "scaled number"
        return kinds.tolist()

    def encode(self, X: Rows) -> Rows:
        """Return rows of finite numbers. Those that need no change are not copied."""
        encode = partial(self._encode_block, "X" if X.in_memory else "A chunk of X")
        return X.convert(encode, self._width, 4 if self._is_in_steps else None)

    def _encode_block(self, name: str, block: Any) -> Any:
        numbers, codes = _read(self.header, self.columns, block)
        if not (is_finite := has_finite_sum(numbers)):
            names = self.header.at(self._places("number"))
            refuse_cells(
                numbers, np.isinf, names, f"{name} contains infinity", "Replace it by NaN."
            )
        if is_finite and len(self.scales.positions) == 0 and self._width == numbers.shape[1]:
            return numbers
        if self.fills is None and numbers.shape[0]:
            parts = self._parts(sp.csr_array(numbers, dtype=np.float64), codes)
            return compact(sp.hstack(list(map(sp.csr_array, parts)), format="csr"))
        dtype = np.result_type(np.float32, np.float32 if self._is_in_steps else numbers.dtype)
        encoded = np.empty((numbers.shape[0], self._width), dtype)
        for cut in blocks(len(encoded), 1 + _ENTRIES_AT_ONCE // self._width):
            parts = self._parts(dense(numbers[cut]).astype(np.float64), codes[cut])
            np.concatenate(parts, axis=1, out=encoded[cut], casting="same_kind")
        return encoded

    @config_context(assume_finite=True, transform_output="default")
    def _parts(self, numbers: Any, codes: NDArray) -> list[Any]:
        """Return the numbers that stay, the scaled ones, the flags and the categories."""
        n_numbers, others = numbers.shape[1], []
        if len(self.flagged) or not has_finite_sum(numbers):
            # Two rows teach it the fills, and which numbers get a flag.
            example = np.zeros((2, n_numbers)) + (0 if self.fills is None else self.fills)
            example[1, self.flagged] = np.nan
            example = sp.csr_array(example) if sp.issparse(numbers) else example
            filled = SimpleImputer(add_indicator=True).fit(example).transform(numbers)
            numbers, others = filled[:, :n_numbers], [GAP_STEP * self.unit * filled[:, n_numbers:]]
        if codes.size:
            known = [np.arange(count, dtype=codes.dtype) for count in self._n_categories]
            encoder = OneHotEncoder(categories=known, handle_unknown="ignore").fit(codes[:1])
            others.append((CATEGORY_STEP * self.unit * encoder.transform(codes)).toarray())
        return self.scales.apply(numbers) + others

    @property
    def _n_numbers(self) -> int:
        return self.header.count if self.fills is None else len(self.fills)

    @property
    def _n_categories(self) -> list[int]:
        return [
            len(each.words) for _, each in sorted(self.columns.items()) if each.kind == "category"
        ]

    @property
    def _width(self) -> int:
        return self._n_numbers + len(self.flagged) + sum(self._n_categories)

    @property
    def _is_in_steps(self) -> bool:
        """Say whether no number stays as it is, so that single precision suits them all."""
        return len(self.scales.positions) == self._n_numbers

    def _places(self, kind: str) -> NDArray:
        return _places(self.header, self.columns, kind)


def _places(header: Columns, columns: dict[int, Column], kind: str) -> NDArray:
    """Return the positions of the columns of one kind."""
    is_such = np.full(header.count, kind == "number")
    is_such[list(columns)] = [each.kind == kind for each in columns.values()]
    return np.flatnonzero(is_such)


def _read(header: Columns, columns: dict[int, Column], block: Any) -> tuple[Any, NDArray]:
    """Return the numbers, and each category's position among its column's."""
    n_rows = block.shape[0]
    if holds_numbers(block) and all(each.kind == "number" for each in columns.values()):
        return block, np.empty((n_rows, 0))
    numeric, times, worded = (_places(header, columns, k) for k in ("number", "time", "category"))
    if holds_numbers(block) and len(times) + len(worded) == 0:
        return block[:, numeric], np.empty((n_rows, 0))
    cells, names = cells_of(dense(block)), header.titles

    def read(places: NDArray, dtype: type) -> NDArray:
        table = np.empty((n_rows, len(places)), dtype, order="F")
        for k, j in enumerate(places.tolist()):
            table[:, k] = columns.get(j, Column("number")).read(cells(j), names[j])
        return table

    moments = read(times, np.float64)
    phases = [(moments - _FIRST_MONDAY) % cycle for cycle in _CYCLES]
    moments = moments.clip(*np.reshape([columns[j].span for j in times], (-1, 2)).T)
    return np.hstack([read(numeric, np.float64), moments, *phases]), read(worded, np.int16)


def _refuse_to_use_none(header: Columns, columns: dict[int, Column]) -> None:
    kinds = sorted({each.kind for each in columns.values()})
    found = [f"{kind}: {listing(header.at(_places(header, columns, kind)))}" for kind in kinds]
    raise ValueError(
        f"No column of X tells which rows are alike ({'; '.join(found)}). If X comes from a CSV "
        "file, check the separator and the header. Embed short texts, as by TfidfVectorizer."
    )
