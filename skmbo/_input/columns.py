"""What each column of a table holds, and its cells as numbers.

A cell is read by its value and not by its type, since a library guesses the types anew for each
file. Some text has two readings: 1,234 with a thousands or a decimal comma, and 01/02/2024 with
the month or the day first. The column's other cells then vote.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache, partial
from itertools import chain
from math import inf, nan
from numbers import Real
from typing import Any, Self

import numpy as np
from dateutil.parser import parse
from numpy.typing import NDArray
from sklearn.preprocessing import OneHotEncoder

from skmbo._input.tables import cells_of, declared_categories, holds_numbers, is_missing
from skmbo._messages import listing, named, warn

Readings = tuple[float, float]

_MOST = 0.8  # of a column's distinct cells make it one of numbers, of times or of identifiers
_MOST_JUDGED = 1000  # distinct cells
_SENTENCE = 4  # words
_FEW = 16  # distinct cells. Among more, a category needs the following share and number of rows.
_RARE, _FEW_ROWS = 0.002, 3
_ALL_CATEGORIES = 512  # shared out among the columns, since each takes a number in every row
_GAPS = {"", "#n/a", "<na>", "n/a", "na", "nan", "nat", "none", "null"}  # as pandas reads a file
_FLAGS = {"false": 0.0, "true": 1.0}
_WORD = re.compile(r"[\u3040-\u9fff]|\S+")  # Chinese and Japanese have no spaces
_DIGIT = re.compile(r"\d")

_PLAIN_DECIMAL = re.compile(r"-?\d+[.,](\d\d?|\d{4,})")
_ORNAMENTS = re.compile(r"(r|us)?[$€£¥₹]|^(aud|cad|chf|eur|gbp|inr|jpy|usd)|[<>≤≥~)]|\+$")
_SIGNS = str.maketrans("−(’", "--'")  # accountants write −5 as (5)
_NUMBER = r"[-+]?(([1-9]\d{0,2}([G' ]\d{2,3})*[G' ]\d{3}|\d*)([M]\d*)?(e[-+]?\d+)?|inf)"
_SPELLINGS = {
    re.compile(_NUMBER.replace("G", group).replace("M", mark)): str.maketrans(
        mark, ".", group + "' "
    )
    for group, mark in (",.", ".,")
}
_UNIT = re.compile(r"\d ?([^\W\d][^\d]*[23]?)$")
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d)(?::(\d\d\.?\d*))?")
_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(r"(?:(?<=\d)t)?(\d\d?:\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(?:\d\d|\d{4})")
_PLAIN_DAY = re.compile(r"^[12]\d{3}[-/.]\d|\d[-/.][12]\d{3}$|[a-z]{3}\W*\d")  # year or month


@dataclass(frozen=True)
class Column:
    """How one column is read.

    Attributes
    ----------
    kind : {"number", "time", "category", "identifier", "constant", "empty"}
        The last three are left out.
    reading : {0, 1} or None
        Which of two readings counts, if the training rows have told.
    unit : str
        What follows the numbers, such as "kg".
    words : tuple of str
        The categories; or else the stray words, such as "?", which stand for gaps.
    span : tuple of float
        The least value and the greatest. New rows mostly come later, so times are held within it.
    """

    kind: str
    reading: int | None = None
    unit: str = ""
    words: tuple[str, ...] = ()
    span: tuple[float, float] = (-inf, inf)

    @classmethod
    def of(cls, cells: NDArray, name: Any, is_category: bool, max_categories: int) -> Self:
        """Judge a sample of the cells. Whole numbers are codes if its type `is_category`."""
        if cells.dtype.kind == "M":
            return cls("empty" if np.isnat(cells).all() else "time")
        if 2 * sum(isinstance(cell, list | tuple | np.ndarray) for cell in cells) > len(cells):
            raise ValueError(
                f"X contains lists in column {name!r}. Give each number a column of its own, as "
                "with numpy.stack(column.to_numpy())."
            )
        distinct, places = _factorize(cells)
        words = np.array(list(map(_as_word, distinct)), object)
        cell_of = {word: cell for word, cell in zip(words, distinct, strict=True) if word}
        if not cell_of:
            return cls("empty")
        are_codes = is_category and len(cell_of) <= max_categories
        if not (are_codes and all(word.lstrip("-").isdigit() for word in cell_of)):
            units = Counter(found[1] for word in cell_of if (found := _UNIT.search(word)))
            unit = next((unit for unit, count in units.items() if 2 * count > len(cell_of)), "")
            for guess in cls("number", unit=unit), cls("time"):
                if (column := guess.confirmed_by(cell_of)) is not None:
                    return column
        return cls._of_words(words[places], name, max_categories)

    def confirmed_by(self, cell_of: dict[str, Any]) -> Self | None:
        """Return the column with its reading and its stray words, if it reads most of the cells."""
        words, cells = np.array(list(cell_of), object), list(cell_of.values())
        for count in _MOST_JUDGED, len(cells):
            pairs = self._parse(cells[:count])
            strays = words[:count][np.isnan(pairs).all(axis=1)]
            markers = [word for word in strays if not _DIGIT.search(word)]
            if len(strays) > max((1 - _MOST) * len(pairs), len(pairs) > 2):
                return None
        # Few values lose nothing as categories. As numbers, "3a" would, and "<65" beside "65+".
        n_values = np.count_nonzero(~np.isnan(np.unique(np.fmax(*pairs.T))))
        if len(words) <= _FEW and n_values + len(markers) < len(words):
            return None
        return replace(self, reading=_vote(pairs), words=tuple(sorted(markers)))

    @classmethod
    def _of_words(cls, words: NDArray, name: Any, max_categories: int) -> Self:
        counts, given = Counter(words), words[words != ""]
        if len(counts) == 1:
            return cls("constant")
        least = max(_FEW_ROWS, round(_RARE * len(words))) if len(counts) > _FEW else 1
        is_seldom = np.array([counts[word] < max(least, 2) for word in given])
        length = np.mean([len(_WORD.findall(word)) for word in given[:_MOST_JUDGED]])
        if length >= _SENTENCE and is_seldom.mean() > 0.5 and len(counts) > _FEW_ROWS:
            raise ValueError(
                f"X contains free text in column {name!r}, such as {given[0][:50]!r}. Drop it. Or "
                "fill its gaps with '', and embed it by this step before the classifier: "
                "make_column_transformer((make_pipeline(TfidfVectorizer(), TruncatedSVD(16)), "
                f"{name!r}), remainder='passthrough')."
            )
        encoder = OneHotEncoder(min_frequency=least, max_categories=max_categories + 1)
        (rare,) = encoder.fit(words[:, None]).infrequent_categories_
        kept = counts.keys() - set(() if rare is None else rare)
        if len(counts) > max(_MOST * len(given), _FEW):
            kept &= {""}  # whether a row has an identifier may still tell
        return cls("category", words=tuple(sorted(kept))) if kept else cls("identifier")

    def read(self, cells: NDArray, name: Any) -> NDArray:
        """Return numbers, seconds since 1970, or positions among the categories or else −1."""
        if self.kind == "number" and cells.dtype.kind in "biuf":
            if self.reading == 1 and self.span[1] >= 1000 and _has_lost_thousands(cells):
                _warn_of_thousands([name])
            return cells
        if (self.kind, cells.dtype.kind) in (("number", "m"), ("time", "M")):
            start = np.datetime64(0, "s") if self.kind == "time" else np.timedelta64(0, "s")
            return (cells - start) / np.timedelta64(1, "s")
        distinct, places = _factorize(cells)
        if self.kind == "category":
            position = {word: k for k, word in enumerate(self.words)}
            return np.array([position.get(_as_word(cell), -1) for cell in distinct])[places]

        pairs = self._parse(distinct)
        voted = _vote(pairs)
        reading = voted if self.reading is None else self.reading
        if reading is None or voted not in (reading, None):
            is_ambiguous = (pairs[:, 0] < pairs[:, 1]) | (pairs[:, 0] > pairs[:, 1])
            self._report_ambiguous([distinct[k] for k in np.flatnonzero(is_ambiguous)], name)
        first, second = pairs.T[::-1] if reading else pairs.T
        values = np.where(np.isnan(first), second, first)
        unread = (distinct[k] for k in np.flatnonzero(np.isnan(values)))
        if strays := [cell for cell in unread if _as_word(cell) not in ("", *self.words)]:
            warn(
                f"Column {name!r} of X holds {self.kind}s, so {listing(strays)} in it was read as "
                "a gap. Correct that, or make it NaN."
            )
        return values[places]

    def _parse(self, cells: list[Any]) -> NDArray:
        """Return both readings of each cell."""
        parser = _as_time if self.kind == "time" else partial(_as_number, self.unit)
        return np.fromiter(chain.from_iterable(map(parser, cells)), float).reshape(-1, 2)

    def _report_ambiguous(self, cells: list[Any], name: Any) -> None:
        if cells and self.reading is not None:
            warn(
                f"Column {name!r} of X spells some {self.kind}s otherwise than the training rows "
                f"did. {listing(cells)} could be either, and was read as in those. If that is "
                f"wrong, convert the column to {self.kind}s yourself."
            )
        elif cells and self.kind == "time":
            raise ValueError(
                f"Column {name!r} of X has dates such as {cells[0]!r}, and none shows whether the "
                "day or the month comes first. Convert it by pandas.to_datetime, with a format."
            )
        elif commas := [cell for cell in cells if "," in cell]:
            raise ValueError(
                f"Column {name!r} of X has numbers such as {commas[0]!r}, and none shows what the "
                "comma means. Pass decimal=',' or thousands=',' to read_csv."
            )


def judge_columns(sample: Any, names: Sequence) -> dict[int, Column]:
    """Return by position how the columns are read that are more than plain numbers."""
    if len(names) == 1 and (separator := re.search(r"[;\t]|\|(?=.*\|)", str(names[0]))):
        raise ValueError(
            f"X has the one column {names[0]!r}. If it comes from a CSV file, pass the separator "
            f"to read_csv, as sep={separator[0]!r}."
        )
    if holds_numbers(sample):
        return {}
    cells, declared = cells_of(sample), declared_categories(sample)
    columns = {j: cells(j) for j in range(len(names))}
    texts = [j for j in columns if declared[j] or columns[j].dtype.kind not in "biufm"]
    most = max(_FEW, _ALL_CATEGORIES // max(len(texts), 1))
    found = {j: Column.of(columns[j], names[j], declared[j], most) for j in texts}
    # A file has one spelling. Without decimal commas, a comma before three digits marks thousands.
    told = {each.kind: each.reading for each in found.values() if each.reading is not None}
    for j, column in found.items():
        if column.reading is None:
            found[j] = column = replace(column, reading=({"number": 0} | told).get(column.kind))
        if column.kind in ("number", "time"):
            values = column.read(columns[j], names[j])
            found[j] = replace(column, span=(float(np.nanmin(values)), float(np.nanmax(values))))
    if told.get("number") == 1:
        _warn_of_thousands([names[j] for j in columns if _has_lost_thousands(columns[j])])
    return found


def _has_lost_thousands(cells: NDArray) -> bool:
    """Say whether it looks as 1.234 and 999 do, when a thousands point is read as a decimal one."""
    if cells.dtype.kind != "f":
        return False
    sizes = np.abs(cells[np.isfinite(cells)])
    broken = sizes[sizes % 1 > 0]
    has_three_digits = np.array_equal(broken, broken.round(3)) and (broken != broken.round(2)).any()
    return bool(has_three_digits and broken.min() > 1 and sizes.max() < 1000)


def _warn_of_thousands(names: list[Any]) -> None:
    if names:
        warn(
            f"X has decimal commas, so the points in {named('column', names)} may have marked "
            "thousands, and 1.234 stand for 1234. Pass decimal=',' and thousands='.' to read_csv."
        )


def _factorize(cells: NDArray) -> tuple[list[Any], NDArray]:
    """Return the distinct cells, so that each is parsed once, and each cell's place among them."""
    if cells.dtype.kind in "biufmM":
        distinct, places = np.unique(cells, return_inverse=True)
        return list(distinct), places
    listed, first = cells.tolist(), dict[Any, int]()
    try:
        firsts = np.fromiter(map(first.setdefault, listed, range(len(listed))), np.intp)
    except TypeError:  # a stray list
        return _factorize(np.array(list(map(str, listed)), object))
    return list(first), np.cumsum(firsts == np.arange(len(listed)))[firsts] - 1


def _vote(pairs: NDArray) -> int | None:
    """Return the reading that fails on fewer cells, if one does."""
    failures = np.isnan(pairs).sum(axis=0)
    return None if failures[0] == failures[1] else int(failures.argmin())


def _as_text(cell: Any) -> str:
    """Drop what people type without meaning it: case, stray spaces and invisible characters."""
    if not isinstance(cell, str):
        cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        cell = "" if is_missing(cell) else str(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
        cell = "".join(each for each in cell if unicodedata.category(each) != "Cf")
    text = " ".join(cell.casefold().split())
    return "" if text in _GAPS else text


def _as_word(cell: Any) -> str:
    """Return a category's name. 1, 1.0, "01" and True have one, as a file may yield any of them."""
    text = _as_text(cell)
    text = text.rstrip(".,;") or text
    with suppress(ValueError):
        return f"{_FLAGS[text] if text in _FLAGS else float(text):.15g}"
    return text


def _as_number(unit: str, cell: Any) -> Readings:
    """Read a cell with a decimal point, and with a decimal comma."""
    if isinstance(cell, str) and _PLAIN_DECIMAL.fullmatch(cell):  # most cells, and quickly
        return (nan, float(cell.replace(",", "."))) if "," in cell else (float(cell), nan)
    if isinstance(cell, Real):
        return float(cell), float(cell)
    if isinstance(cell, timedelta):
        return cell.total_seconds(), cell.total_seconds()
    text = _as_text(cell)
    if text in _FLAGS:
        return _FLAGS[text], _FLAGS[text]
    if "day" in text and (found := _DURATION.fullmatch(text)):
        return _seconds(found), _seconds(found)
    text = _ORNAMENTS.sub("", text.removesuffix(unit).rstrip()).translate(_SIGNS).strip()
    divisor, text = 100 if text.endswith("%") else 1, text.removesuffix("%").rstrip()
    readings = [nan, nan]
    for k, (pattern, to_plain) in enumerate(_SPELLINGS.items()):
        if pattern.fullmatch(text):
            with suppress(ValueError):
                readings[k] = float(text.translate(to_plain)) / divisor
    return readings[0], readings[1]


def _as_time(cell: Any) -> Readings:
    """Read a date with the month first and with the day first, a time of day, or both."""
    try:
        moment = datetime.fromisoformat(str(cell))
        seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
        return seconds, seconds
    except ValueError:
        text = _as_text(cell)
    if "day" not in text and (found := _DURATION.fullmatch(text)):  # its hours may be many
        return _seconds(found), _seconds(found)
    # Days and times of day repeat where whole cells do not, and the parser is slow.
    if (clock := _CLOCK.search(text)) is None:
        return _read_day(text)
    day, seconds = text[: clock.start()].rstrip(" ,"), _parse(text[clock.start(1) :])
    first, second = _read_day(day) if day else (0.0, 0.0)
    return first + seconds, second + seconds


def _seconds(duration: re.Match) -> float:
    days, hours, minutes, seconds = map(float, duration.groups(default="0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@lru_cache(2**16)
def _read_day(text: str) -> Readings:
    if re.fullmatch(r"[a-z]{3}-\d\d", text):  # a spreadsheet's month and year
        text = f"1-{text}"
    if found := _YEAR_LAST.fullmatch(text):
        first, mark, second = found.groups()
        month_first = _parse(text) if int(first) <= 12 and mark != "." else nan
        return month_first, _parse(text, dayfirst=True) if int(second) <= 12 else nan
    return (_parse(text) if _PLAIN_DAY.search(text) else nan,) * 2


@lru_cache(2**17)
def _parse(text: str, dayfirst: bool = False) -> float:
    """Return the seconds since 1970. A zone counts by its offset, since its name is ambiguous."""
    try:
        parts = {"default": _EPOCH, "tzinfos": lambda _, offset: offset or 0}
        return parse(text.upper(), dayfirst=dayfirst, **parts).timestamp()
    except (OverflowError, ValueError):
        return nan
