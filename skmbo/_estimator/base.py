"""The fit and the prediction that the three classifiers share."""

import threading
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags

from skmbo._backends import open_backend, strips_beside, to_indexable, to_memory
from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._estimator.fitted import (
    OUTCOMES,
    label_graph,
    read_graph,
    read_labeled_graph,
    read_targets_on,
)
from skmbo._estimator.saving import ON_DEMAND, pack, unpack
from skmbo._input.labels import Labels, labeled_rows, parse_labels
from skmbo._input.names import align
from skmbo._input.networks import edges_to_training_nodes
from skmbo._input.parameters import (
    clone_without_tensors,
    draw_seed,
    read_memory,
    read_scale,
    read_verbose,
)
from skmbo._input.tables import Columns, count_rows, is_graph, read_features, take_rows, takes_graph
from skmbo._input.targets import Prior, read_targets, read_training_labels
from skmbo._input.training import (
    TrainingData,
    as_given,
    read_added_data,
    read_new_scores,
    read_training_data,
    score_weights,
)
from skmbo._model.predictor import LabeledGraph, in_double, probabilities_of, winners_of
from skmbo._model.scheme import SchemeSettings
from skmbo.graph._assembly import (
    build_graph,
    count_vertices,
    grow_graph,
    refuse_to_grow,
)
from skmbo.graph._sample_graph import GraphSettings, SampleGraph

_locks: WeakKeyDictionary = WeakKeyDictionary()  # outside the models, which are copied and saved


class BaseSchemeClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A classifier that runs the semi-discrete scheme. Subclasses say which one."""

    n_neighbors: int
    metric: str
    scale: Any
    affinity: str
    neighbors_algorithm: str
    class_prior: Any
    unlabeled: Any
    max_iter: int
    memory: Any
    n_jobs: int | None
    random_state: Any
    verbose: int
    feature_weight: Any
    estimator: Any
    other_class: Any
    pin_labels: bool
    device: Any
    classes_: NDArray
    transduction_: NDArray
    _labeled_graph: LabeledGraph

    @abstractmethod
    def _scheme_settings(self) -> SchemeSettings:
        """Check the scheme's parameters, and return them."""

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        adjacency: Any = None,
        prior_proba: Any = None,
        batch: Any = None,
    ) -> Self:
        """Build the graph of X, and label all of its rows.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            All rows, labelled or not. They may hold gaps, words, times and identifiers, and
            numbers in any units: see `column_kinds_` and `scale`. With a "precomputed" `metric` or
            `affinity`, a square matrix of distances or of edge weights. A networkx graph is read as
            edge weights, and its nodes are the rows, in the graph's own order. A PyTorch tensor on
            a GPU has that GPU used: see `device`.
        y : array-like of shape (n_samples,), or mapping
            The labels. Unlabelled rows hold −1 or a missing value: see `unlabeled`. A Series or a
            mapping is matched with the index of X, or its nodes, and may leave such rows out.
            With `prior_proba`, a class needs no label, and y may be None. With neither labels nor
            scores, only the graph is built, for `suggest_rows` and `update_labels`.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, labelled or not: a weight of 2 is the same as two
            copies. A row of weight 0 takes no part, and is classified as a new row would be.
        adjacency : {array-like, sparse matrix, networkx graph}, default=None
            The edge weights of a network, of shape (n_samples, n_samples). They take the place of
            the neighbour graph, and X holds the features of the nodes. The nodes of a networkx
            graph are matched with the rows by the index of X; else as row numbers; else in the
            graph's own order.
        prior_proba : array-like or data frame of shape (n_samples, n_classes), default=None
            Scores from outside, as of a zero-shot model or an older classifier: probabilities, or
            votes. The labels decide how far they are trusted, so they must not have been fitted to
            those. A frame's columns name the classes. An array's are the sorted classes of y or, if
            y has too few, 0 to n_classes − 1. A row of NaN or of zeros has no scores.
        batch : array-like of shape (n_samples,), default=None
            Where each row comes from: its donor, device, site or month, as any hashable value.
            Batches are brought together as far as the data supports it, and each gets class shares
            of its own. A batch needs no labels.

        Returns
        -------
        self
            The fitted model. If the fit fails, the model stays as it was.
        """
        scheme = self._scheme_settings()
        with self._lock(), self._open_backend(X) as backend:
            data = read_training_data(self, X, y, sample_weight, adjacency, prior_proba, batch)
            count = partial(count_vertices, data, self._graph_settings(), backend)
            on_cluster = self.memory is None and strips_beside(data.X) is not None
            labels, prior = read_targets(
                self, data.labels, data.weights, count, on_cluster, data.prior_proba
            )
            graph = self._build_graph(data, backend)
            return self._label(data.columns, graph, labels, prior, scheme, backend)

    def update_labels(self, y: Any) -> Self:
        """Fit new labels on the stored graph. The result is that of a fresh fit.

        Parameters that do not shape the graph may have been changed with `set_params`. The rows
        keep their `sample_weight`, `prior_proba` and `batch`. An `estimator` that `fit` did not
        have gets the encoded columns.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            All labels, old and new, for the rows given to `fit` and then to `add_rows`.

        Returns
        -------
        self
            The refitted model.
        """
        with self._lock(), self._open_backend() as backend:
            fitted, scheme = read_graph(self), self._scheme_settings()
            self._check_settings_of(graph := fitted.graph)
            (y,), n_rows = graph.names.align(y, self.unlabeled), len(graph.vertex_of_row)
            may_be_empty = graph.prior_proba is not None or fitted.rule is None
            is_open = self.other_class is not None or (may_be_empty and -1 not in self.classes_)
            labels = read_training_labels(
                y, self.unlabeled, n_rows, is_open, may_be_empty=may_be_empty
            )
            if (scores := graph.prior_proba) is not None:
                graph = replace(graph, prior_proba=scores.named_as(labels, self.unlabeled))
            labels, prior = read_targets_on(graph, self, labels)
            return self._label(Columns.of(self), graph, labels, prior, scheme, backend)

    def add_rows(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        prior_proba: Any = None,
        batch: Any = None,
    ) -> Self:
        """Join new rows to the stored graph, and label all rows again.

        The columns are read and scaled as in `fit`. Apart from that, an exact search gives the
        result of a fit on the old rows followed by the new, and an approximate one comes close. A
        model that was fitted on Dask searches all of its rows again, and one that was fitted on
        given edges or distances takes no new rows.
        Calls from several threads take turns.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_new, n_features)
            The new rows alone. They come last in `transduction_` and the other attributes.
        y : array-like of shape (n_new,), or mapping, default=None
            Their labels, marked as in `fit`. They may name new classes. None leaves all new rows
            unlabelled.
        sample_weight : array-like of shape (n_new,), default=None
            As in `fit`. None gives each new row the weight 1.
        prior_proba : array-like or data frame of shape (n_new, n_classes), default=None
            As in `fit`. The old or the new rows may do without.
        batch : array-like of shape (n_new,), default=None
            As in `fit`, with old names or new ones. If `fit` had none, its rows form one batch.

        Returns
        -------
        self
            The extended model. If this fails, the model stays as it was.

        Examples
        --------
        >>> from skmbo import MassConservingMBOClassifier
        >>> model = MassConservingMBOClassifier(n_neighbors=2)
        >>> model = model.fit([[0], [1], [2], [10], [11], [12]], [0, -1, -1, 1, -1, -1])
        >>> model.add_rows([[3], [13]]).transduction_
        array([0, 0, 0, 1, 1, 1, 0, 1])
        """
        with self._lock(), self._open_backend(X) as backend:
            fitted, scheme = read_graph(self), self._scheme_settings()
            self._check_settings_of(graph := fitted.graph)
            refuse_to_grow(graph)
            data = read_added_data(
                self, X, y, sample_weight, prior_proba, batch, fitted.labels, graph
            )
            count = partial(count_vertices, data, graph.settings, backend, graph)
            labels, prior = read_targets(
                self, data.labels, data.weights, count, graph.is_on_cluster, data.prior_proba
            )
            graph = grow_graph(graph, data, draw_seed(self.random_state), backend)
            return self._label(data.columns, graph, labels, prior, scheme, backend)

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        adjacency: Any = None,
        prior_proba: Any = None,
        batch: Any = None,
    ) -> NDArray:
        """Fit, and return the class of every row.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            As in `fit`.
        y : array-like of shape (n_samples,)
            As in `fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            As in `fit`.
        adjacency : {array-like, sparse matrix, networkx graph}, default=None
            As in `fit`.
        prior_proba : array-like or data frame of shape (n_samples, n_classes), default=None
            As in `fit`.
        batch : array-like of shape (n_samples,), default=None
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            A copy of `transduction_`.
        """
        self.fit(X, y, sample_weight, adjacency=adjacency, prior_proba=prior_proba, batch=batch)
        return self.transduction_.copy()

    def predict_proba(self, X: Any, *, prior_proba: Any = None) -> Any:
        """Return each row's class probabilities, from its features and its nearest training rows.

        Each row is treated on its own, and its probabilities change continuously with it. After a
        fit with `adjacency`, a new node has no edges, and its nearest training rows are those with
        the most similar features. So nodes with equal features get one answer, unlike in
        `transduction_`.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            New rows. On a given graph, their distances or edge weights to the training rows.
        prior_proba : array-like or data frame of shape (n_queries, n_classes), default=None
            Their scores, from the same source as in `fit`. A row without any takes those of its
            nearest training rows.

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            Probabilities in the order of `classes_`. For Dask input, a lazy Dask array.
        """
        model = self._snapshot()
        answers = model._answer(X, prior_proba)
        probabilities = answers.map(probabilities_of).map(in_double).map(np.copy)
        return probabilities.as_result(model.classes_.shape, np.float64)

    def predict(self, X: Any, *, prior_proba: Any = None) -> Any:
        """Return each row's class, by the same decision as `transduction_`.

        That decision gives each class its mass on the training rows. As with a tuned threshold,
        it may give a row a rare class that is not the row's most probable one.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            As in `predict_proba`.
        prior_proba : array-like or data frame of shape (n_queries, n_classes), default=None
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_queries,)
            Classes. For Dask input, a lazy Dask array.
        """
        model = self._snapshot()
        classes = model._answer(X, prior_proba).map(winners_of).map(model.classes_.take)
        return classes.as_result((), model.classes_.dtype)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, prior_proba: Any = None) -> float:
        """Return the accuracy on the labelled rows. Unlabelled rows are ignored.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            As in `predict_proba`.
        y : array-like of shape (n_queries,)
            Labels, marked as in `fit`.
        sample_weight : array-like of shape (n_queries,), default=None
            The weight of each row.
        prior_proba : array-like or data frame of shape (n_queries, n_classes), default=None
            As in `predict_proba`.

        Returns
        -------
        float
            The share of the labelled rows that is predicted right.
        """
        model = self._snapshot()
        table = to_indexable(model._as_table(X))
        y, sample_weight = align(
            X, y, model.unlabeled, is_network=takes_graph(model), sample_weight=sample_weight
        )
        labels, n_rows = parse_labels(y, model.unlabeled, model.classes_), count_rows(table)
        rows = labeled_rows(labels, n_rows)
        if isinstance(labels.classes[0], str) != isinstance(model.classes_[0], str):
            raise ValueError(
                f"y holds labels such as {labels.classes.tolist()[0]!r}, but the model's classes "
                f"are such as {model.classes_.tolist()[0]!r}. Convert y to the type used in fit."
            )
        weights = score_weights(sample_weight, n_rows, rows)
        if prior_proba is None:
            predictions = to_memory(model.predict(take_rows(table, rows)), "X")
        else:
            predictions = to_memory(model.predict(X, prior_proba=prior_proba), "X")[rows]
        return float(np.average(predictions == labels.at(rows), weights=weights))

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """How each column of X is read, by its name or its position."""
        encoding, titles = read_graph(self).graph.encoding, Columns.of(self).titles
        kinds = ["number"] * len(titles) if encoding is None else encoding.kinds
        return dict(zip(titles, kinds, strict=True))

    def __getattr__(self, name: str) -> Any:
        """Make the large attributes of a model whose graph is on a cluster, when they are read."""
        attributes = self.__dict__
        if name in OUTCOMES and "_labeled_graph" in attributes:
            read_labeled_graph(self)  # for its error, if there is only a graph
        if name not in ON_DEMAND or "_labeled_graph" not in attributes:
            return super().__getattribute__(name)  # for its own error
        return attributes.setdefault(name, ON_DEMAND[name](attributes["_labeled_graph"], SERIAL))

    def _graph_settings(self) -> GraphSettings:
        return GraphSettings(
            n_neighbors=self.n_neighbors,
            metric=self.metric,
            affinity=self.affinity,
            neighbors_algorithm=self.neighbors_algorithm,
            scale=read_scale(self.scale),
        )

    def _check_settings_of(self, graph: SampleGraph) -> None:
        if self._graph_settings().suiting(graph.are_nodes) != graph.settings:
            raise ValueError(
                "n_neighbors, metric, scale, affinity or neighbors_algorithm has changed since "
                "the graph was built. Call fit to build it anew."
            )

    def _open_backend(self, X: Any = None, *, is_required: bool = True) -> Any:
        verbose = read_verbose(self.verbose)
        return open_backend(self.n_jobs, self.device, X, verbose=verbose, is_required=is_required)

    def _build_graph(self, data: TrainingData, backend: Backend) -> SampleGraph:
        memory, random_seed = read_memory(self.memory), draw_seed(self.random_state)
        return build_graph(data, self._graph_settings(), random_seed, memory, backend)

    def _label(
        self,
        columns: Columns,
        graph: SampleGraph,
        labels: Labels,
        prior: Prior,
        scheme: SchemeSettings,
        backend: Backend,
    ) -> Self:
        fitted, outcomes = LabeledGraph(graph, labels, (), None, False, None), dict[str, Any]()
        if len(labels.classes) > 1:
            fitted, outcomes = label_graph(graph, labels, prior, scheme, self.unlabeled, backend)
        stale = {*OUTCOMES, "graph_", "feature_names_in_"}
        attributes = {name: each for name, each in vars(self).items() if name not in stale}
        attributes |= outcomes | {"_labeled_graph": fitted, "classes_": labels.classes}
        attributes["n_features_in_"] = columns.count
        if columns.names is not None:
            attributes["feature_names_in_"] = columns.names
        if not graph.is_on_cluster:
            attributes["graph_"] = graph.row_edges
        self.__dict__ = attributes  # one assignment, so that no fit is ever half there
        return self

    def _lock(self) -> Any:
        """Return what a call holds while it makes the next state from the present one."""
        return _locks.setdefault(self, threading.RLock())

    def _snapshot(self) -> Self:
        """Return a twin that keeps the present state if another thread refits the model."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__
        return twin

    def _as_table(self, X: Any) -> Any:
        graph = read_labeled_graph(self).graph
        if not is_graph(X):
            return X
        return edges_to_training_nodes(X, graph.row_names if graph.are_nodes else None)

    def _answer(self, X: Any, prior_proba: Any) -> Rows:
        table, fitted = self._as_table(X), self._labeled_graph
        gaps = read_new_scores(X, prior_proba, fitted.graph.prior_proba)
        with self._open_backend(table, is_required=False) as backend:
            options = {"is_given": takes_graph(self), "counts_rows": gaps is not None}
            rows = read_features(table, self, reset=False, **options)
            encoded = fitted.graph.encode(rows, Columns.of(self))
            return fitted.answer(encoded, backend, as_given(table, rows), gaps, warns=True)

    __sklearn_clone__ = clone_without_tensors

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = takes_graph(self)
        tags.input_tags.allow_nan = not takes_graph(self)
        tags.input_tags.categorical = tags.input_tags.string = not takes_graph(self)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pack(self.__dict__)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(unpack(saved))
