"""New rows. Each gets the stacked logits at its place, and takes one step of the scheme.

An answer is a row of 2K numbers: its probabilities, and then its state, whose argmax is its class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import largest_entries, to_numpy
from skmbo._backends.base import Backend, Rows
from skmbo._backends.threads import blocks
from skmbo._input.labels import Labels
from skmbo._learners import centred, rounded
from skmbo._learners.features import RowModel, Scaler
from skmbo._model.beliefs import leaders
from skmbo._model.other_class import NoveltyThreshold
from skmbo._model.shares import Calibration
from skmbo._model.stacking import saturate
from skmbo.graph._edges import copy_weights, interpolation_weights
from skmbo.graph._given import least_entries, scaled_edges
from skmbo.graph._neighbors import Neighbors
from skmbo.graph._sample_graph import Extent, SampleGraph

_DENSE_ENTRIES_AT_ONCE = 2**20

Tables = tuple[NDArray, ...]  # each has a row for each vertex; the first holds its own answer


class Rule(Protocol):
    """What answers new rows: a `Predictor`, unless the model was saved in an older format."""

    @property
    def row_logits(self) -> "RowLogits | None":
        """Return what scores a row by itself, if anything does."""

    def combine(self, tables: Tables, found: Any, scores: NDArray | None = None) -> NDArray:
        """Answer rows from their `row_logits`, and their `Neighbors` or their given edges."""


@dataclass(frozen=True)
class RowLogits:
    """The terms of the learners that can score a row by itself.

    Each is weight · `saturate`(the model's centred scores / scale, saturation).
    """

    scaler: Scaler
    models: tuple[RowModel, ...]
    scales: NDArray
    saturations: NDArray
    weights: NDArray

    def __call__(self, points: Any, backend: Backend) -> NDArray:
        """Return their sum, for rows that were prepared for the metric."""
        if points.shape[0] == 0:  # a chunk may be empty
            return np.zeros((0, 1))
        points = sp.csr_array(points) if self.scaler.is_sparse else points
        return backend.split(points).map(self._of_block).gather()

    def _of_block(self, points: Any) -> NDArray:
        if sp.issparse(points) and not self.scaler.is_sparse:
            cuts = blocks(points.shape[0], 1 + _DENSE_ENTRIES_AT_ONCE // points.shape[1])
            return np.concatenate([self._of_block(points[cut].toarray()) for cut in cuts])
        return self.of_scaled(self.scaler.transform(points))

    def of_scaled(self, rows: Any) -> NDArray:
        """Return their sum, for rows that the scaler has transformed."""
        terms = zip(self.models, self.scales, self.saturations, self.weights, strict=True)
        logits = np.zeros(1)
        for model, scale, saturation, weight in terms:
            logits = logits + term(model.scores, scale, saturation, weight, rows)
        return rounded(logits)


@dataclass(frozen=True)
class Predictor:
    """The rule for new rows. Its tables are the vertices' own answers, and their `make_fields`.

    Attributes
    ----------
    row_logits : RowLogits or None
        None if the graph alone decided.
    calibration : Calibration
        From logits to probabilities and decision scores.
    strength : float
        What the decision scores count for, beside the diffused state.
    novelty : NoveltyThreshold or None
        Where `other_class` takes a row for being far.
    """

    row_logits: RowLogits | None
    calibration: Calibration
    strength: float
    novelty: NoveltyThreshold | None

    def combine(self, tables: Tables, found: Any, scores: NDArray | None = None) -> NDArray:
        """Interpolate between the neighbours. Very near one, go over to its own answer."""
        own_answers, fields = tables
        weights = interpolation_weights(found, len(fields))
        logits, margins = np.hsplit(interpolate(weights, fields).astype(float), 2)
        probabilities = self.calibration.probabilities(logits + (0 if scores is None else scores))
        is_unknown = np.diff(weights.indptr) == 0
        probabilities[is_unknown] = self.calibration.shares
        margins += self.strength * self.calibration.decisions(probabilities)
        margins[is_unknown] = self.calibration.shares
        halves = probabilities, leaders(margins)
        if not isinstance(found, Neighbors):
            return np.hstack(halves)
        if self.novelty is not None:
            halves = self.novelty.apply(halves[0], found), self.novelty.apply(halves[1], found)
        copies = copy_weights(found, len(fields))
        totals = 1 + copies.sum(axis=1)
        copies.data /= np.repeat(totals, np.diff(copies.indptr))
        rest = (1 - copies.sum(axis=1)).clip(min=0)
        used, copies = _used_columns(copies)
        own_answers = np.hstack([in_double(half) for half in np.hsplit(own_answers[used], 2)])
        return rest[:, None] * np.hstack(halves) + copies @ own_answers


@dataclass(frozen=True)
class LabeledGraph:
    """A graph after its labelling: all that prediction needs, and all that the tools may read.

    Attributes
    ----------
    graph : SampleGraph
        The edges and the index.
    labels : Labels
        The given labels, by row.
    tables : tuple of ndarray
        The answer of each vertex, and whatever else the rule reads.
    rule : Rule
        How new rows are answered.
    shares_follow_counts : bool
        Whether the numbers of labels set or moved the masses.
    ranges : ndarray of shape (n_classes, 2) or None
        What `class_prior` allowed each share to be, if it gave ranges or left classes out.
    pins_labels : bool
        Whether a labelled row shows its own label. Only a fit needs it, so it is not saved.
    """

    graph: SampleGraph
    labels: Labels
    tables: Tables
    rule: Rule
    shares_follow_counts: bool
    ranges: NDArray | None
    pins_labels: bool = True

    @property
    def probabilities(self) -> NDArray:
        """Return those of the vertices."""
        return probabilities_of(self.tables[0])

    @cached_property
    def unlabeled_sizes(self) -> NDArray:
        """Count the unlabelled rows that each vertex stands for."""
        return self.graph.sizes_of(~self.labels.labeled)

    @property
    def n_unlabeled(self) -> int:
        """Count the unlabelled rows that have a vertex."""
        return int(np.count_nonzero(~self.labels.labeled & (self.graph.vertex_of_row >= 0)))

    def by_row(self, part: Callable[[NDArray], NDArray], backend: Backend) -> NDArray:
        """Return a `part` of each training row's answer."""
        graph, labels = self.graph, self.labels
        values = part(self.tables[0])[graph.vertex_of_row]
        if self.pins_labels:  # copies of a row may have other labels
            certain = part(np.tile(np.eye(len(labels.classes)), 2))
            values[labels.labeled] = certain[labels.codes[labels.labeled]]
        if graph.absent_rows is not None:
            answers = self.answer(Rows.of(graph.absent_rows), backend).gather()
            values[graph.vertex_of_row < 0] = part(answers)
        return values

    def answer(self, X: Rows, backend: Backend, *, warns: bool = False) -> Rows:
        """Answer checked new rows. It `warns` of far ones, unless `other_class` takes them."""
        graph, points, tables = self.graph, self.graph.points, self.tables
        extent = graph.extent if warns else None
        if extent is not None and self.labels.other is not None:
            extent = Extent(extent.least, extent.low)
        if points is None:
            return X.apply(partial(self._answer_on_given_graph, extent=extent), backend)
        if graph.twin_groups is not None:  # a query cannot tell them apart
            tables = tuple(_group_means(table, graph.twin_groups) for table in tables)
        if graph.absent_rows is None and (
            own := points.rows.recall(X, tables[0], graph.vertex_of_row)
        ):
            return own
        queries, row_logits = points.prepare(X, backend), self.rule.row_logits
        scores = [] if row_logits is None else [queries.apply(row_logits, backend)]
        found = points.query(queries, graph.settings.n_neighbors, backend)
        if extent is not None:
            found = found.map(extent.check, queries.map(largest_entries))
        return found.map(partial(self.rule.combine, tables), *scores)

    def _answer_on_given_graph(self, X: Any, backend: Backend, extent: Extent | None) -> NDArray:
        graph, own = self.graph, self.tables[0]
        assert graph.given is not None
        X = X if graph.absent_rows is None else X[:, graph.present]
        has_edges = graph.settings.affinity == "precomputed"
        found = scaled_edges(X) if has_edges else least_entries(X, graph.settings.n_neighbors)
        if extent is not None and isinstance(found, Neighbors):
            extent.check(found)
        answers = self.rule.combine(self.tables, found)
        vertices = graph.given.recognize(X, own, backend)
        answers[vertices >= 0] = own[vertices[vertices >= 0]]
        return answers


def probabilities_of(answers: Any) -> Any:
    """Return the probabilities of some answers."""
    return answers[:, : answers.shape[1] // 2]


def state_of(answers: NDArray) -> NDArray:
    """Return the states of some answers."""
    return answers[:, answers.shape[1] // 2 :]


def winners_of(answers: NDArray) -> NDArray:
    """Return the position of each answer's class."""
    winners = np.empty(len(answers), np.intp)
    for rows in blocks(len(answers), 1 + _DENSE_ENTRIES_AT_ONCE // answers.shape[1]):
        winners[rows] = state_of(answers[rows]).argmax(axis=1)  # it copies its input
    return winners


def in_double(shares: NDArray) -> NDArray:
    """Return rows on the simplex in double precision. A cluster's client holds them in single."""
    if shares.dtype == np.float64:
        return shares
    return shares / shares.sum(axis=1, keepdims=True, dtype=np.float64)


def interpolate(weights: sp.csr_array, table: NDArray) -> NDArray:
    """Multiply in the table's precision, or else SciPy would convert all of it."""
    if table.dtype == np.float16:
        used, weights = _used_columns(weights)
        table = table[used].astype(np.float32)
    return weights.astype(table.dtype) @ table


def term(
    score: Callable[[Any], Any], scale: float, saturation: float, weight: float, rows: Any
) -> NDArray:
    """Return one learner's part of the rows' logits."""
    scores = centred(np.asfortranarray(to_numpy(score(rows)))) / float(scale)
    return float(weight) * saturate(scores, float(saturation))


def _used_columns(weights: sp.csr_array) -> tuple[NDArray, sp.csr_array]:
    used, columns = np.unique(weights.indices, return_inverse=True)
    return used, sp.csr_array(
        (weights.data, columns, weights.indptr), (weights.shape[0], len(used))
    )


def _group_means(values: NDArray, groups: NDArray) -> NDArray:
    sizes = np.bincount(groups)
    sums = np.zeros((len(sizes), values.shape[1]))
    np.add.at(sums, groups, values)
    return (sums / sizes[:, None])[groups]
