"""New rows. Each gets the stacked logits at its place, and takes one step of the scheme.

An answer is a row of 2K numbers: its probabilities, and then its state, whose argmax is its class.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import largest_entries, row_of_entries, to_numpy
from skmbo._backends.base import Backend, Rows, total
from skmbo._backends.threads import blocks
from skmbo._input.labels import Labels
from skmbo._input.tables import take_rows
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
_SAME_SCORES = 5e-3  # of their range; a network rounds the scores of one row in many ways

Tables = tuple[NDArray, ...]  # each has a row for each vertex; the first holds its own answer


class Rule(Protocol):
    """What answers new rows: a `Predictor`, unless the model was saved in an older format."""

    @property
    def row_logits(self) -> "RowLogits | None":
        """Return what scores a row by itself, if anything does."""

    @property
    def outside(self) -> "dict[str, OutsideTerm]":
        """Return the terms of "prior_proba" and "estimator", as far as the fit had those."""

    def combine(self, tables: Tables, found: Any, logits: Any = None, own: Any = None) -> NDArray:
        """Answer rows from their `Neighbors` or given edges, their `logits` and `own` scores."""


class OutsideTerm(NamedTuple):
    """The term of a source of evidence that comes with each row. The `reader` makes its scores."""

    reader: Any
    scale: float
    saturation: float
    weight: float

    def of_scores(self, scores: Any) -> NDArray:
        """Return its part of the logits."""
        return rounded(term(np.asarray, self.scale, self.saturation, self.weight, scores))

    def of_rows(self, rows: Any) -> NDArray:
        """Read some rows first."""
        return self.of_scores(self.reader(rows))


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

    A third holds their scores from `prior_proba`, which a row without any gets from those near.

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
    outside : dict
        As in `Rule`.
    """

    row_logits: RowLogits | None
    calibration: Calibration
    strength: float
    novelty: NoveltyThreshold | None
    outside: dict[str, OutsideTerm] = field(default_factory=dict)

    def combine(self, tables: Tables, found: Any, logits: Any = None, own: Any = None) -> NDArray:
        """Interpolate between the neighbours. Very near one, go over to its own answer."""
        own_answers, fields = tables[:2]
        weights = interpolation_weights(found, len(fields))
        heard, margins = np.hsplit(interpolate(weights, fields).astype(float), 2)
        logits, is_unknown = heard + (0 if logits is None else logits), np.diff(weights.indptr) == 0
        if "prior_proba" in self.outside:
            scores = interpolate(weights, tables[2])
            if own is not None:
                scores = np.where(np.isnan(own), scores, own)
                is_unknown &= np.isnan(own[:, 0])
            logits += self.outside["prior_proba"].of_scores(scores)
        probabilities = self.calibration.probabilities(logits)
        probabilities[is_unknown] = self.calibration.shares
        margins += self.strength * self.calibration.decisions(probabilities)
        margins[is_unknown] = self.calibration.shares
        halves = probabilities, leaders(margins)
        if not isinstance(found, Neighbors):
            return np.hstack(halves)
        if self.novelty is not None:
            halves = self.novelty.apply(halves[0], found), self.novelty.apply(halves[1], found)
        copies = copy_weights(found, len(fields))
        if own is not None:
            copies.data *= are_alike(own[row_of_entries(copies)], tables[2][copies.indices])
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
    rule : Rule or None
        How new rows are answered. None, and no tables, while fewer than two classes are known.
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
    rule: Rule | None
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

    def _set_apart(self, backend: Backend) -> tuple[NDArray, NDArray]:
        """Return the training rows that are answered as new rows are, and their answers.

        Those are the rows of weight 0, and unlabelled copies whose `prior_proba` differ.
        """
        graph, parts = self.graph, [(np.empty(0, int), self.tables[0][:0])]
        if graph.absent_rows is not None:
            rows = np.flatnonzero(graph.vertex_of_row < 0)
            parts.append((rows, self._answer_again(rows, graph.absent_rows, backend)))
        if graph.prior_proba is not None and graph.n_vertices < len(graph.present):
            assert graph.points is not None
            rows = np.flatnonzero((graph.vertex_of_row >= 0) & ~self.labels.labeled)
            own = self._own_scores(graph.prior_proba.gaps[rows])
            rows = rows[~are_alike(own, self.tables[2][graph.vertex_of_row[rows]])]
            if len(rows):
                vertices, places = np.unique(graph.vertex_of_row[rows], return_inverse=True)
                points = graph.points.rows.take(vertices)[places]
                parts.append((rows, self._answer_again(rows, points, backend)))
        rows, answers = map(np.concatenate, zip(*parts, strict=True))
        return rows, answers

    def by_row(self, part: Callable[[NDArray], NDArray], backend: Backend) -> NDArray:
        """Return a `part` of each training row's answer."""
        graph, labels = self.graph, self.labels
        values = part(self.tables[0])[graph.vertex_of_row]
        if self.pins_labels:  # copies of a row may have other labels
            certain = part(np.tile(np.eye(len(labels.classes)), 2))
            values[labels.labeled] = certain[labels.codes[labels.labeled]]
        rows, answers = self._set_apart(backend)
        values[rows] = part(answers)
        return values

    def answer(
        self,
        X: Rows,
        backend: Backend,
        table: Rows | None = None,
        gaps: NDArray | None = None,
        *,
        warns: bool = False,
    ) -> Rows:
        """Answer encoded new rows. `table` is X as it came, and `gaps` are from `prior_proba`.

        It `warns` of far rows, unless `other_class` takes them.
        """
        graph, points, tables, rule = self.graph, self.graph.points, self.tables, self.rule
        assert rule is not None
        extent = graph.extent if warns else None
        if extent is not None and self.labels.other is not None:
            extent = Extent(extent.least, extent.low)
        own = [] if gaps is None else [self._own_scores(gaps)]
        if points is None:
            return X.apply(partial(self._answer_on_given_graph, rule, extent), backend, *own)
        if graph.twin_groups is not None:  # a query cannot tell them apart
            tables = tuple(_group_means(table, graph.twin_groups) for table in tables)
        may_recall = graph.absent_rows is None and not own
        if may_recall and (known := points.rows.recall(X, tables[0], graph.vertex_of_row)):
            return known
        queries, terms = points.prepare(X, backend), []
        if rule.row_logits is not None:
            terms.append(queries.apply(rule.row_logits, backend))
        if (by_user := rule.outside.get("estimator")) is not None:
            readable = queries if table is None or by_user.reader.takes_points else table
            terms.append(readable.map(by_user.of_rows))
        logits = terms[0].map(total, *terms[1:]) if terms else queries.map(_nothing)
        found = points.query(queries, graph.settings.n_neighbors, backend)
        if extent is not None:
            found = found.map(extent.check, queries.map(largest_entries))
        return found.map(partial(rule.combine, tables), logits, *own)

    def _own_scores(self, gaps: NDArray) -> NDArray:
        assert self.rule is not None
        return self.rule.outside["prior_proba"].reader(gaps)

    def _answer_again(self, rows: NDArray, X: Any, backend: Backend) -> NDArray:
        graph = self.graph
        table = None if graph.table is None else Rows.of(take_rows(graph.table, rows))
        gaps = None if graph.prior_proba is None else graph.prior_proba.gaps[rows]
        return self.answer(Rows.of(X), backend, table, gaps).gather()

    def _answer_on_given_graph(
        self, rule: Rule, extent: Extent | None, X: Any, *rest: Any
    ) -> NDArray:
        graph, (*own, backend) = self.graph, rest
        assert graph.given is not None
        X = X if graph.absent_rows is None else X[:, graph.present]
        has_edges = graph.settings.affinity == "precomputed"
        found = scaled_edges(X) if has_edges else least_entries(X, graph.settings.n_neighbors)
        if extent is not None and isinstance(found, Neighbors):
            extent.check(found)
        answers = rule.combine(self.tables, found, None, *own)
        vertices = graph.given.recognize(X, self.tables[0], backend)
        is_known = (vertices >= 0) & (not own or are_alike(own[0], self.tables[2][vertices]))
        answers[is_known] = self.tables[0][vertices[is_known]]
        return answers


def are_alike(own: NDArray, of_vertices: NDArray) -> NDArray:
    """Mark the rows whose scores do not tell them from their vertices. NaN tells nothing."""
    return ~(np.abs(own - of_vertices) > _SAME_SCORES).any(axis=1)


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


def _nothing(_: Any) -> None:
    return None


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
