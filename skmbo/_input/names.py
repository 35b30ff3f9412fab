"""Put y, and whatever else comes for each row, in the order of X, by the names of the rows.

The names are the index of a data frame, or the nodes of a graph. An index that just counts from 0
may have been reset, so there the labels' agreement with their neighbours decides.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.metrics import euclidean_distances
from sklearn.preprocessing import normalize

from skmbo._backends import index_of, to_memory
from skmbo._backends.arrays import unit_scale
from skmbo._input.labels import parse_labels
from skmbo._input.networks import graph_matrix
from skmbo._input.tables import as_array, as_columns, count_rows, is_graph, is_missing, take_rows
from skmbo._messages import listing, warn

_MOST_JUDGED, _N_NEAREST, _N_SHUFFLES = 500, 10, 200
_CLEAR_LEAD = 3.0  # of one reading's agreement, in standard errors
_NEARLY_ALL = 0.95  # of the names; the folds of a search share fewer
_WAS_RESET = "one just counts from 0, as if it had been reset"
_NO_MATCH = "their names do not pair off"
_FEW_EDGES = 50  # for each node
_N_BUCKETS = 2**16  # for the words of one column


@dataclass(frozen=True)
class RowNames:
    """What the rows are called, and a way to tell which are alike.

    Attributes
    ----------
    values : ndarray of shape (n_rows,) or None
        None if the rows have only positions. A name may be repeated.
    points_at : callable
        Takes rising row numbers, and returns `rough_points` of them.
    """

    values: NDArray | None
    points_at: Callable[[NDArray], Any]

    @classmethod
    def of(cls, X: Any, y: Any = None, *, is_network: bool = False) -> Self:
        """Take the nodes or the index of X. If it has neither and y is a mapping, count from 0."""
        values = np.fromiter(X, object) if is_graph(X) else read_index(X)
        if values is None and isinstance(y, Mapping):
            values = np.arange(count_rows(X))
            if not is_network:
                warn(
                    "The keys of y were read as row numbers, since X has no index here. If they "
                    "come from the index of a data frame, which a Pipeline drops, pass "
                    "[y.get(name) for name in frame.index]. Otherwise pass "
                    "[y.get(row) for row in range(len(X))]."
                )
        return cls(values, partial(rough_points, X))

    def align(self, y: Any, unlabeled: Any, /, **columns: Any) -> list[Any]:
        """Return y and then the `columns`, by row. What needs no change is returned as it is."""
        if self.values is None:
            return [y, *columns.values()]
        y, order = to_memory(y, "y"), None
        if (index := read_index(y)) is not None:
            order = self._order(index, "y", partial(self._agreement, y, unlabeled))
        aligned = [self._by_key(y) if isinstance(y, Mapping) else _in_order(y, order)]
        for name, column in columns.items():
            column, own_order = to_memory(column, name), None
            if (own := read_index(column)) is not None and not _is_constant(column, self.values):
                is_as_y = index is not None and np.array_equal(own, index)
                own_order = order if is_as_y else self._order(own, name)
            if own_order is not None and name == "prior_proba":  # a row may lack scores
                aligned.append(column.reset_index(drop=True).reindex(own_order))
                continue
            if own_order is not None and (own_order < 0).any():
                raise ValueError(
                    f"{name} has no entry for the rows {listing(self.values[own_order < 0])}. Give "
                    f"one to each row, labelled or not, as by {name}.reindex with a fill_value."
                )
            aligned.append(column if own_order is None else take_rows(column, own_order))
        return aligned

    def _by_key(self, y: Mapping) -> list:
        assert self.values is not None
        names, y = self.values.tolist(), {plain_name(key): label for key, label in y.items()}
        counts = Counter(map(plain_name, names))
        if unknown := [key for key in y if key not in counts]:
            raise ValueError(
                f"y has labels for {listing(unknown)}, but the rows are called {listing(names)}. "
                "Use those names, or pass a list in that order."
            )
        if repeated := [key for key in y if counts[key] > 1]:
            raise ValueError(
                f"y has labels for {listing(repeated)}, and several rows have such a name. Give "
                "each row a name of its own, or pass a list with an entry for each row."
            )
        return [y.get(plain_name(name)) for name in names]

    def _order(
        self, index: NDArray, name: str, agreement: Callable[..., float] | None = None
    ) -> NDArray | None:
        """Return the position in `index` of each row, or −1. None is the order as it stands.

        `agreement` judges such an order. Only labels have one.
        """
        names, judge = self.values, agreement or (lambda order: 0.0)
        assert names is not None
        if np.array_equal(index, names) or (order := _find(names, index)) is None:
            return None
        found, is_as_long = order[order >= 0], len(index) == len(names)
        has_repeats = len(set(index.tolist())) < len(index) or len(np.unique(found)) < len(found)
        is_within = not has_repeats and len(found) == min(len(index), len(names))
        has_count = _counts(index) or _counts(names)

        if is_within and not has_count:
            return order
        if is_within and is_as_long:
            if abs(lead := judge(order) - judge(None)) < _CLEAR_LEAD:
                raise _ambiguous(name, _WAS_RESET)
            return order if lead > 0 else None
        if is_within:
            if self._is_cut_short(index, order, judge):
                raise _ambiguous(name, _WAS_RESET)
            return order
        if not is_as_long:
            raise _ambiguous(name, _NO_MATCH)
        if has_count:
            return None
        # A search cuts its folds from both by position, so that their names overlap in part.
        lead, is_reordered = judge(order) - judge(None), (np.diff(found) < 0).any()
        is_close = agreement is None or len(found) > _NEARLY_ALL * len(names)
        if lead >= _CLEAR_LEAD or (is_reordered and is_close and lead > -_CLEAR_LEAD):
            raise _ambiguous(name, _NO_MATCH)
        return None

    def _is_cut_short(self, index: NDArray, order: NDArray, judge: Callable[..., float]) -> bool:
        """Say whether one side has lost its names, where the lengths differ and one just counts."""
        if len(index) > len(order):
            return _counts(self.values)
        if _counts(index):
            return 2 * len(index) > len(order) or judge(order) < _CLEAR_LEAD
        first_rows = np.r_[: len(index), np.full(len(order) - len(index), -1)]
        return judge(first_rows) - judge(order) >= _CLEAR_LEAD

    def _agreement(self, y: Any, unlabeled: Any, order: NDArray | None) -> float:
        """Return how far near rows share their labels, in standard errors above chance."""
        codes = parse_labels(_in_order(y, order), unlabeled).codes
        rows = np.flatnonzero(codes >= 0)
        rows = rows[:: 1 + len(rows) // _MOST_JUDGED]
        if len(rows) < 2 or (points := self.points_at(rows)) is None:
            return 0.0
        rng, codes = np.random.default_rng(0), codes[rows]
        distances = euclidean_distances(points if sp.issparse(points) else points - points[0])
        np.fill_diagonal(distances, np.inf)
        # Tied rows must not be taken in the order of X, which may be sorted by class.
        nearest = np.lexsort((rng.random(distances.shape), distances))[:, :-1][:, :_N_NEAREST]
        trials = np.r_[[codes], rng.permuted(np.tile(codes, (_N_SHUFFLES, 1)), axis=1)]
        is_shared = trials[:, nearest] == trials[:, :, None]
        own, *shuffled = is_shared.sum(axis=1) @ (1 / np.arange(1, 1 + nearest.shape[1]))
        return max((own - np.mean(shuffled)) / (np.std(shuffled) + 1e-9), 0.0)


def align(X: Any, y: Any, unlabeled: Any, *, is_network: bool = False, **columns: Any) -> list[Any]:
    """Return y and then the `columns`, in the order of the rows of X."""
    return RowNames.of(X, y, is_network=is_network).align(y, unlabeled, **columns)


def read_index(table: Any) -> NDArray | None:
    """Return a copy of the index of a pandas or a Dask frame or column, as plain values."""
    if (index := index_of(table)) is None:
        return None
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return np.array(index)
    if hasattr(index, "to_pydatetime") and (index.nanosecond == 0).all():
        return (index.tz_convert(UTC) if index.tz else index).to_pydatetime()  # as below, but fast
    return np.fromiter(map(plain_name, index.tolist()), object, len(index))


def rough_points(X: Any, rows: NDArray) -> Any:
    """Return some rows of any X as numbers that are near where the rows are alike, or None.

    Words are hashed, and identifiers left out. A wide column is scaled down to the median one.
    """
    if is_graph(X):
        return surroundings(graph_matrix(X), rows)
    table = to_memory(take_rows(X, rows), "X")
    if sp.issparse(table):
        points = sp.csr_array(table, dtype=np.float64, copy=True)
        points.data[~np.isfinite(points.data)] = 0
        return points * unit_scale(points)
    numbers, texts = [], []
    for column in as_columns(table):
        try:
            numbers.append(_as_numbers(column))
        except (TypeError, ValueError):
            texts.append(list(map(str, column)))
    is_count = len(numbers) == 1 and (np.ndim(table) == 1 or np.array_equal(numbers[0].T, [rows]))
    if not texts and (is_count or not numbers):  # these only stand in for X
        return None
    if len(numbers) > 2:
        numbers = [column for column in numbers if not _is_identifier(column)] or numbers
    words = HashingVectorizer(n_features=_N_BUCKETS, token_pattern=r"\w+|\S")
    blocks = [_evened(numbers)] if numbers else []
    return sp.csr_array(sp.hstack([*map(words.transform, texts), *blocks])) if texts else blocks[0]


def surroundings(edges: sp.csr_array, vertices: NDArray) -> sp.csr_array:
    """Return a unit row for each vertex: of its edges, and if those are few, its neighbours'."""
    links = normalize(edges, "max") + sp.eye_array(edges.shape[0], format="csr")
    is_thin = links.nnz < _FEW_EDGES * links.shape[0]
    return normalize(links[vertices] @ links if is_thin else links[vertices])


def _as_numbers(column: NDArray) -> NDArray:
    if column.dtype.kind == "O":
        column = np.array([np.nan if is_missing(cell) else cell for cell in column], object)
    return np.asarray(column.real, np.float64).reshape(len(column), -1)


def _is_identifier(column: NDArray) -> bool:
    """Say whether it holds whole numbers, of which none is repeated."""
    is_whole = np.isfinite(column).all() and not (column % 1).any()
    return bool(is_whole and len(np.unique(column)) == column.size > 2 * _N_NEAREST)


def _evened(columns: list[NDArray]) -> NDArray:
    cells = np.ma.masked_invalid(np.column_stack(columns))
    cells *= unit_scale(cells.filled(0))
    table = np.where(cells.mask, cells.mean(axis=0).filled(0), cells.data)
    spreads = table.std(axis=0)
    return table / np.maximum(spreads, np.median(spreads[spreads > 0])) if spreads.any() else table


def _is_constant(column: Any, names: NDArray) -> bool:
    return column.shape == names.shape and len(set(as_array(column).ravel().tolist())) == 1


def _in_order(y: Any, order: NDArray | None) -> Any:
    if order is None:
        return y
    labels = np.ma.array(as_array(y)[order])
    labels[order < 0] = np.ma.masked
    return labels


def _find(names: NDArray, index: NDArray) -> NDArray | None:
    """Return each name's position in the index, or −1. None if none is there, even as text."""
    for key in (lambda name: name), (lambda name: str(name).removesuffix(" 00:00:00")):
        places = {key(name): position for position, name in enumerate(index.tolist())}
        if (order := np.array([places.get(key(name), -1) for name in names.tolist()])).max() >= 0:
            return order
    return None


def _counts(index: Any) -> bool:
    return np.array_equal(index, np.arange(len(index)))


def plain_name(name: Any) -> Any:
    """Replace pandas' own types, which a saved model must not hold."""
    if isinstance(name, tuple):
        return tuple(map(plain_name, name))
    if not type(name).__module__.startswith("pandas"):
        return name
    if getattr(name, "nanosecond", None) != 0:
        return str(name)
    # In another zone, the two hours of a change of the clocks would be equal.
    return (name.tz_convert(UTC) if name.tz else name).to_pydatetime()


def _ambiguous(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The index of {name} differs from that of X, and {reason}. So their rows cannot be "
        f"matched for sure. To go by position, pass {name}.to_numpy(), with an entry for each row. "
        "To go by the index, give each row a name of its own, and pass "
        f"{name}.reindex(X.index).to_numpy(). For a graph, list(X) stands for X.index."
    )
