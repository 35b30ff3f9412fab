"""Read all that `fit` or `add_rows` is given, once, into one record."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from skmbo._backends import to_memory
from skmbo._backends.base import Rows
from skmbo._input.batches import Batches
from skmbo._input.label_alarms import warn_of_cast_gaps, warn_of_joined_classes, warn_of_lookalikes
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.names import RowNames, align, read_index
from skmbo._input.networks import (
    graph_matrix,
    matrix_in_memory,
    read_network,
    warn_of_distances,
    warn_of_edge_weights,
)
from skmbo._input.prior_proba import PriorProba
from skmbo._input.tables import (
    Columns,
    as_array,
    column_names,
    count_rows,
    empty_rows,
    index_names,
    is_graph,
    read_features,
    stack_rows,
    take_rows,
    takes_graph,
)
from skmbo._input.targets import check_size, read_training_labels
from skmbo._messages import plain

_SAMPLED_ROWS, _SAMPLED_CELLS = range(2000, 20_000), 2**20


@dataclass(frozen=True)
class TrainingData:
    """The checked input of a fit.

    Attributes
    ----------
    X : Rows
        Features as they were given, or checked distances or edge weights.
    columns : Columns
        Those of X.
    labels : Labels
        One entry for each row.
    weights : ndarray of shape (n_rows,) or None
        How many rows each row stands for. None stands for ones.
    names : ndarray of shape (n_rows,) or None
        The nodes, or the index of X.
    adjacency : CSR array or None
        The edges of a network whose node features are X.
    are_nodes : bool
        Whether X came as a networkx graph.
    sample : block or None
        Some rows of the features, from which an encoding is learned.
    prior_proba : PriorProba or None
        The rows' scores from outside.
    table : array, CSR array, data frame or None
        A copy of X for an `estimator`, unless X lies on Dask.
    batches : Batches or None
        Where the rows come from.
    """

    X: Rows
    columns: Columns
    labels: Labels
    weights: NDArray | None
    names: NDArray | None
    adjacency: sp.csr_array | None = None
    are_nodes: bool = False
    sample: Any = None
    prior_proba: PriorProba | None = None
    table: Any = None
    batches: Batches | None = None


def read_training_data(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    adjacency: Any = None,
    prior_proba: Any = None,
    batch: Any = None,
) -> TrainingData:
    """Check the input, and warn of what looks like a mistake. `model` is not changed."""
    are_nodes, is_given, recorder = is_graph(X), takes_graph(model), BaseEstimator()
    table = graph_matrix(X) if are_nodes else X
    rows = read_features(table, recorder, is_given=is_given or are_nodes)
    n_rows, columns, sample = rows.shape[0], Columns.of(recorder), None

    edges, nodes = None, list[Any]()
    if adjacency is not None:
        edges, nodes = read_network(adjacency, index_names(X), n_rows)
        warn_of_edge_weights(edges, "adjacency")
    if str(model.metric) == "precomputed":
        warn_of_distances(matrix_in_memory(rows))
    elif is_given or are_nodes:
        warn_of_edge_weights(matrix_in_memory(rows), "X")

    names = RowNames.of(X, y, is_network=is_given or edges is not None)
    if nodes and (names.values is None or isinstance(y, Mapping) or nodes != list(range(n_rows))):
        names = replace(names, values=np.fromiter(nodes, object))
    if y is None and prior_proba is not None:
        y = np.full(n_rows, np.nan)
    y, sample_weight, prior_proba, batch = names.align(
        y, model.unlabeled, sample_weight=sample_weight, prior_proba=prior_proba, batch=batch
    )
    batches = None if batch is None else Batches.read(batch, n_rows)
    weights, kept = read_weights(sample_weight, n_rows), None
    has_scores = prior_proba is not None and -1 not in column_names(prior_proba, 0)
    is_open = model.other_class is not None or has_scores
    labels = read_training_labels(y, model.unlabeled, n_rows, is_open, may_be_empty=True)
    if prior_proba is not None:
        prior_proba = PriorProba.for_fit(prior_proba, labels, model.unlabeled)
    if not (is_given or are_nodes):
        is_empty, sample = survey(rows, weights)
        if edges is None:
            weights = _without_empty_rows(weights, is_empty, labels)
        if model.estimator is not None and rows.in_memory:
            kept = deepcopy(as_given(X, rows).gather())
    parts = names.values, edges, are_nodes, sample, prior_proba, kept, batches
    return TrainingData(rows, columns, labels, weights, *parts)


def as_given(X: Any, rows: Rows) -> Rows:
    """Return the `rows` that were read of X, but a frame in memory with its columns' names."""
    if rows.in_memory and len(column_names(X, 0)) == rows.n_columns:
        return replace(rows, blocks=[X])
    return rows


def survey(X: Rows, weights: NDArray | None = None) -> tuple[NDArray, Any]:
    """In one pass, mark the empty rows and draw a fixed sample of the others."""
    size = np.clip(_SAMPLED_CELLS // X.n_columns, _SAMPLED_ROWS.start, _SAMPLED_ROWS.stop)
    present = np.arange(X.shape[0]) if weights is None else np.flatnonzero(weights)
    is_drawn = np.zeros(X.shape[0], bool)
    is_drawn[np.random.default_rng(0).choice(present, min(size, len(present)), replace=False)] = (
        True
    )
    empties, samples = zip(*X.map(_survey_block, is_drawn).collect(), strict=True)
    filled = [each for each in samples if each.shape[0]]
    if not filled:
        raise ValueError("All cells of X are empty. Check how it was read, joined or converted.")
    return np.concatenate(empties), reduce(stack_rows, filled)


def read_added_data(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    prior_proba: Any,
    batch: Any,
    labels: Labels,
    old: Any,
) -> TrainingData:
    """Return the new X, and all else for the rows of the `old` graph and then for the new."""
    rows, n_old = read_features(X, model, reset=False), len(labels.codes)
    weights, names, scores, table = old.row_weights, old.row_names, old.prior_proba, None
    n_new = rows.shape[0]
    y, sample_weight, prior_proba, batch = align(
        X, y, model.unlabeled, sample_weight=sample_weight, prior_proba=prior_proba, batch=batch
    )
    batches = _join_batches(old.batches, batch, n_old, n_new)
    if weights is not None or sample_weight is not None:
        added = as_weights(1 if sample_weight is None else sample_weight, n_new)
        weights = _check_total(np.r_[np.ones(n_old) if weights is None else weights, added])
    labels = _join_labels(labels, y, n_new, model.unlabeled)
    is_empty = np.r_[np.zeros(n_old, bool), rows.map(empty_rows).gather()]
    weights = _without_empty_rows(weights, is_empty, labels)
    if names is not None:
        index = read_index(X)
        names = np.concatenate([names, np.arange(n_old, n_old + n_new) if index is None else index])
    if scores is not None:
        scores = scores.followed_by(scores.for_new_rows(prior_proba, n_new))
        scores = scores.named_as(labels, model.unlabeled)
    elif prior_proba is not None:
        new_labels = replace(labels, codes=labels.codes[n_old:])
        new = PriorProba.for_fit(prior_proba, new_labels, model.unlabeled)
        scores = new.for_new_rows(None, n_old).followed_by(new)
    if old.table is not None:
        table = stack_rows(old.table, as_given(X, rows).gather() if rows.in_memory else X)
    by_row = {"prior_proba": scores, "table": table, "batches": batches}
    return TrainingData(rows, Columns.of(model), labels, weights, names, **by_row)


def read_new_scores(X: Any, prior_proba: Any, known: PriorProba | None) -> NDArray | None:
    """Return the gaps of the scores that `predict` is given, by the rows of X."""
    if prior_proba is None:
        return None
    if known is None:
        raise ValueError(
            "This model was fitted without prior_proba, so it cannot tell how far to trust such "
            "scores. Pass them to fit too, or leave them out here."
        )
    _, prior_proba = align(X, None, None, prior_proba=prior_proba)
    return known.for_new_rows(prior_proba, count_rows(X)).gaps


def read_weights(sample_weight: Any, n_rows: int) -> NDArray | None:
    """Return how many rows each row stands for, as a new array. None stands for ones."""
    return None if sample_weight is None else _check_total(as_weights(sample_weight, n_rows))


def as_weights(sample_weight: Any, n_rows: int) -> NDArray:
    """Return a finite weight, 0 or more, for each row."""
    sample_weight = to_memory(sample_weight, "sample_weight")
    try:
        weights = as_array(sample_weight).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("sample_weight must hold a number for each row, and no gaps.") from error
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, and X has {n_rows:,} rows. Pass one weight "
            "for each row, labelled or not."
        )
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise ValueError(
            f"sample_weight holds {weights[bad[0]]} at row {bad[0]}. A weight is the number of "
            "rows that a row stands for: pass 1 for an ordinary row, and 0 to leave one out."
        )
    return weights


def score_weights(sample_weight: Any, n_rows: int, rows: NDArray) -> NDArray:
    """Return the weights of the rows that a score is taken on."""
    weights = as_weights(1 if sample_weight is None else sample_weight, n_rows)[rows]
    if not weights.any():
        raise ValueError(
            "sample_weight is zero for all labelled rows. Give one a weight above zero."
        )
    return weights


def _survey_block(block: Any, is_drawn: NDArray) -> tuple[NDArray, Any]:
    is_empty = empty_rows(block)
    return is_empty, take_rows(block, np.flatnonzero(is_drawn & ~is_empty))


def _without_empty_rows(
    weights: NDArray | None, is_empty: NDArray, labels: Labels
) -> NDArray | None:
    """Give the weight 0 to rows that have neither a cell nor a label. They are no cases."""
    if not (is_blank := is_empty & ~labels.labeled).any():
        return weights
    return np.where(is_blank, 0.0, 1.0 if weights is None else weights)


def _check_total(weights: NDArray) -> NDArray:
    if np.count_nonzero(weights) < 2:
        raise ValueError(
            "sample_weight is zero for all rows, or all but one. Give at least two rows, of "
            "different classes, a weight above zero."
        )
    if weights.max() > np.finfo(float).max / len(weights):
        raise ValueError("sample_weight is too large to be summed. Divide it by its maximum.")
    return weights


def _join_batches(old: Batches | None, batch: Any, n_old: int, n_new: int) -> Batches | None:
    if batch is not None:
        return (old or Batches.unnamed(n_old)).followed_by(batch, n_new)
    if old is not None:
        raise ValueError(
            "This model's rows have batches, so the new rows need theirs too. Pass batch, with "
            "the name of an old batch or of a new one for each row."
        )
    return None


def _join_labels(old: Labels, y: Any, n_rows: int, unlabeled: Any) -> Labels:
    """Return the labels of the old rows and then of the new, as if they had come as one y."""
    given = replace(old.showing(np.flatnonzero(old.labeled)), other=None)
    if y is None:
        new = Labels(given.classes[:0], np.full(n_rows, -1))
    else:
        new = parse_labels(y, unlabeled, old.classes)
        warn_of_cast_gaps(new)
    if len(new.codes) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(new.codes)}. Give "
            "each new row an entry in y, and leave the old rows out of it."
        )
    classes = _join_classes(given.classes, new.classes)
    check_size(len(old.codes) + n_rows, len(classes))
    joined = Labels(
        classes,
        np.r_[_codes_among(given, classes), _codes_among(new, classes)],
        markers=tuple(dict.fromkeys(old.markers + new.markers)),
        has_gaps=old.has_gaps or new.has_gaps,
    )
    if len(classes) > len(given.classes):
        warn_of_lookalikes(joined)
        warn_of_joined_classes(joined, unlabeled)
    return joined


def _join_classes(old: NDArray, new: NDArray) -> NDArray:
    known = set(old.tolist())
    added = new[np.array([name not in known for name in new.tolist()], bool)]
    if len(added) == 0:
        return old
    if len(old) == 0:
        return added
    if _kind(added[0]) != _kind(old[0]):
        raise ValueError(
            f"y holds {plain(added[0])!r}, and the model's classes are like {plain(old[0])!r}. "
            "Convert y, so that it names the classes as the y of fit did."
        )
    return np.sort(np.concatenate([old, added]))


def _kind(name: Any) -> tuple[bool, bool]:
    return isinstance(name, str), isinstance(name, bytes)


def _codes_among(labels: Labels, classes: NDArray) -> NDArray:
    place = {name: code for code, name in enumerate(classes.tolist())}
    return np.array([*map(place.get, labels.classes.tolist()), -1])[labels.codes]
