"""Read `batch`: where each row comes from, such as its donor, device, site or month."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends import to_memory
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
        for value in distinct:
            if _has_gap(value):
                row = next(row for row, each in enumerate(values) if each is value)
                raise ValueError(
                    f"batch has a missing value at row {row}. Give each row a batch, labelled or "
                    "not. Rows of unknown origin can share one, such as 'unknown'."
                )
            distinct[value] = places.setdefault(_name_of(value), len(places))
        codes = np.fromiter(map(distinct.get, values), np.int32, n_rows)
        return type(self)(list(places), np.r_[self.codes, codes])

    def rows_of(self, name: Any) -> NDArray:
        """Mark the rows of one batch."""
        if (name := _name_of(name)) not in self.names:
            names = listing([each for each in self.names if each is not None])
            raise ValueError(f"There is no batch {name!r}. The batches are {names}.")
        return self.codes == self.names.index(name)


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
    """Return one plain value, whether a name comes from NumPy, pandas or Python."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]")
    return plain_name(value.item() if isinstance(value, np.generic) else value)


def _has_gap(value: Any) -> bool:
    return any(map(_has_gap, value)) if isinstance(value, tuple) else is_missing(value)
