"""Read `batch`: where each row comes from, such as its donor, device, site or month."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends import to_memory
from skmbo._input.labels import as_word
from skmbo._input.names import plain_name
from skmbo._input.tables import as_array, is_missing
from skmbo._messages import listing, plain


@dataclass(frozen=True)
class Batches:
    """The batch of each row.

    Attributes
    ----------
    names : list
        In the order of their first rows. None stands for rows that `fit` got without `batch`.
    codes : ndarray of shape (n_rows,)
        Positions among those.
    """

    names: list
    codes: NDArray

    @classmethod
    def read(cls, batch: Any, n_rows: int) -> Self:
        """Take any hashable values."""
        return cls([], np.empty(0, np.int32)).followed_by(batch, n_rows)

    @classmethod
    def unnamed(cls, n_rows: int) -> Self:
        """Put all rows in one batch."""
        return cls([None], np.zeros(n_rows, np.int32))

    def followed_by(self, batch: Any, n_rows: int) -> Self:
        """Add rows, of these batches or of new ones."""
        values = _as_list(batch, n_rows)
        try:
            distinct = dict.fromkeys(values)
        except TypeError as error:
            raise ValueError(
                f"batch must hold hashable values, such as numbers, strings or tuples ({error})."
            ) from error
        places = {name: code for code, name in enumerate(self.names)}
        spellings = {_spelling(name): code for name, code in places.items()}
        for value in distinct:
            if _has_gap(name := _name_of(value)):
                row = next(row for row, each in enumerate(values) if each is value)
                raise ValueError(
                    f"batch has a missing value at row {row}. Give each row a batch, labelled or "
                    "not. Rows of unknown origin can share one, such as 'unknown'."
                )
            if name not in places and spellings and _spelling(name) in spellings:
                distinct[value] = spellings[_spelling(name)]
            else:
                distinct[value] = places.setdefault(name, len(places))
        codes = np.fromiter(map(distinct.get, values), np.int32, n_rows)
        return type(self)(list(places), np.r_[self.codes, codes])

    def rows_of(self, name: Any) -> NDArray:
        """Mark the rows of one batch."""
        if (code := self.followed_by([name], 1).codes[-1]) == len(self.names):
            names = listing([each for each in self.names if each is not None])
            raise ValueError(f"There is no batch {plain(name)!r}. The batches are {names}.")
        return self.codes == code


def _as_list(batch: Any, n_rows: int) -> list:
    batch = to_memory(batch, "batch")
    # NumPy would take a list of tuples for a table.
    values = np.fromiter(batch, object) if isinstance(batch, list | tuple) else as_array(batch)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        found = f"has shape {values.shape}" if values.ndim else f"is {plain(batch)!r}"
        raise ValueError(
            f"batch {found}, and X has {n_rows:,} rows. Pass one value for each row, labelled or "
            "not: a column itself, [name] * len(X), or list(zip(donor, site)) for two columns."
        )
    return (values.astype("M8[us]") if values.dtype.kind == "M" else values).ravel().tolist()


def _name_of(value: Any) -> Any:
    """Return one plain value, whichever library a name comes from, and without stray spaces."""
    if isinstance(value, tuple):
        return tuple(map(_name_of, value))
    if is_missing(value):
        return None
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]")
    name = plain_name(value.item() if isinstance(value, np.generic) else value)
    if isinstance(name, datetime) and name.tzinfo:
        return name.astimezone(UTC).replace(tzinfo=None)
    return (as_word(name) or None) if isinstance(name, str) else name


def _spelling(name: Any) -> Any:
    """Return it as text. A later file may hold "2" for 2, or a date for its midnight."""
    if isinstance(name, tuple):
        return tuple(map(_spelling, name))
    if isinstance(name, float):
        return str(int(name)) if name.is_integer() else f"{name:.7g}"
    return None if name is None else str(name).removesuffix(" 00:00:00")


def _has_gap(name: Any) -> bool:
    return any(map(_has_gap, name)) if isinstance(name, tuple) else name is None
