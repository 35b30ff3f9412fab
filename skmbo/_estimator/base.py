"""The fit and the prediction that the three classifiers share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags

from skmbo._estimator.diagnostics import warn_of_outcome
from skmbo._estimator.fitted import FittedState, read_labeled_graph
from skmbo._estimator.label_alarms import warn_of_labels
from skmbo._estimator.queries import open_queries
from skmbo._estimator.saving import pack, unpack
from skmbo._estimator.scoring import labeled_accuracy
from skmbo._input.added_rows import check_added_features, join_labels, join_names
from skmbo._input.devices import read_device, use_in_place
from skmbo._input.features import Columns, takes_graph
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.parameters import draw_seed, read_memory, read_verbose
from skmbo._input.prior import Prior
from skmbo._input.row_names import labels_by_row, labels_for
from skmbo._input.targets import read_targets, read_training_labels
from skmbo._input.training_rows import TrainingRows
from skmbo._input.weights import join_weights
from skmbo._model.pipeline import transduce
from skmbo._model.scheme import SchemeSettings
from skmbo._runtime.progress import open_runtime
from skmbo.graph._index.choice import refuse_to_grow
from skmbo.graph._sample_graph import SampleGraph, build_graph, grow_graph
from skmbo.graph._settings import GraphSettings

if TYPE_CHECKING:
    from skmbo._runtime.device import Device


class BaseSchemeClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A classifier that runs the semi-discrete scheme. Subclasses say which one."""

    n_neighbors: int
    metric: str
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
    other_class: Any
    pin_labels: bool
    device: Any

    @abstractmethod
    def _scheme_settings(self) -> SchemeSettings:
        """Check the scheme's parameters, and return them."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, adjacency: Any = None) -> Self:
        """Build the graph of X, and label all of its rows.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            All rows, labelled or not. With a "precomputed" `metric` or `affinity`, a square
            matrix of distances or of edge weights. A networkx graph is read as edge weights, and
            its nodes are the rows, in the graph's own order. A PyTorch tensor on a GPU is used
            where it lies: see `device`.
        y : array-like of shape (n_samples,), or mapping
            The labels. Unlabelled rows hold −1 or a missing value: see `unlabeled`. A mapping
            gives the labelled rows alone, by their nodes or by the index of X.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, labelled or not: a weight of 2 is the same as two
            copies. A row of weight 0 takes no part, and is classified as a new row would be.
        adjacency : {array-like, sparse matrix, networkx graph}, default=None
            The edge weights of a network, of shape (n_samples, n_samples). They take the place of
            the neighbour graph, and X holds the features of the nodes. The nodes of a networkx
            graph are matched with the rows by the index of X; else as row numbers; else in the
            graph's own order.

        Returns
        -------
        self
            The fitted model. If the fit fails, the model stays as it was.
        """
        scheme, device = self._scheme_settings(), read_device(self.device, X)
        rows = TrainingRows.read(self, X, y, sample_weight, adjacency)
        use_in_place(device, X, rows.X)
        labels = self._read_labels(rows.in_order(y), rows.count)
        labels, prior = read_targets(self, labels, rows.weights)
        graph = self._build_graph(rows, device)
        return self._label(rows.columns, graph, labels, prior, scheme, device)

    def update_labels(self, y: Any) -> Self:
        """Fit new labels on the stored graph. The result is that of a fresh fit.

        Parameters that do not shape the graph may have been changed with `set_params`. The rows
        keep their `sample_weight`.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            All labels, old and new, for the rows given to `fit` and then to `add_rows`.

        Returns
        -------
        self
            The refitted model.
        """
        graph, scheme = read_labeled_graph(self).graph, self._scheme_settings()
        self._check_settings_of(graph)
        device = read_device(self.device)
        y = labels_by_row(y, graph.row_names, are_nodes=graph.are_nodes)
        labels = self._read_labels(y, len(graph.vertex_of_row))
        labels, prior = read_targets(self, labels, graph.row_weights)
        return self._label(Columns.of(self), graph, labels, prior, scheme, device)

    def add_rows(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Join new rows to the stored graph, and label all rows again.

        With the exact search, the result is that of a fit on the old rows followed by the new.
        With an approximate one it is close to that. A model that was fitted on Dask searches all
        of its rows again, and one that was fitted on given edges or distances takes no new rows.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_new, n_features)
            The new rows alone. They come last in `transduction_` and the other attributes. If `fit`
            had labels by name, the index of X must not repeat an old name.
        y : array-like of shape (n_new,), or mapping, default=None
            Their labels, marked as in `fit`. They may name new classes. None leaves all new rows
            unlabelled.
        sample_weight : array-like of shape (n_new,), default=None
            As in `fit`. None gives each new row the weight 1.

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
        fitted, scheme = read_labeled_graph(self), self._scheme_settings()
        graph, n_old = fitted.graph, len(fitted.labels.codes)
        self._check_settings_of(graph)
        refuse_to_grow(graph.index)
        device = read_device(self.device, X)
        table = check_added_features(self, X)
        n_new = table.shape[0]
        weights = join_weights(graph.row_weights, n_old, sample_weight, n_new)
        labels = join_labels(fitted.labels, X, y, n_new, self.unlabeled)
        labels, prior = read_targets(self, labels, weights)
        names, random_seed = join_names(graph.row_names, X, n_new), draw_seed(self.random_state)
        with open_runtime(self.n_jobs, read_verbose(self.verbose), device) as runtime:
            graph = grow_graph(graph, table, weights, names, random_seed, runtime)
        return self._label(Columns.of(self), graph, labels, prior, scheme, device)

    def fit_predict(
        self, X: Any, y: Any, sample_weight: Any = None, *, adjacency: Any = None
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

        Returns
        -------
        ndarray of shape (n_samples,)
            A copy of `transduction_`.
        """
        return self.fit(X, y, sample_weight, adjacency=adjacency).transduction_.copy()

    def predict_proba(self, X: Any) -> Any:
        """Return each row's class probabilities, from its features and its nearest training rows.

        Each row is treated on its own, and its probabilities change continuously with it. After a
        fit with `adjacency`, a new node has no edges, and its nearest training rows are those with
        the most similar features. So nodes with equal features get one answer, unlike in
        `transduction_`.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            New rows. On a given graph, their distances or edge weights to the training rows.

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            Probabilities in the order of `classes_`. For Dask input, a lazy Dask array.
        """
        return open_queries(self, X).probabilities()

    def predict(self, X: Any) -> Any:
        """Return each row's class, by the same decision as `transduction_`.

        That decision gives each class its mass on the training rows. As with a tuned threshold,
        it may give a row a rare class that is not the row's most probable one.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_queries,)
            Classes. For Dask input, a lazy Dask array.
        """
        return open_queries(self, X).classes()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the labelled rows. Unlabelled rows are ignored.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            As in `predict_proba`.
        y : array-like of shape (n_queries,)
            Labels, marked as in `fit`.
        sample_weight : array-like of shape (n_queries,), default=None
            The weight of each row.

        Returns
        -------
        float
            The share of the labelled rows that is predicted right.
        """
        queries = open_queries(self, X)
        y = labels_for(X, y, queries.count(), is_network=takes_graph(self))
        labels = parse_labels(y, self.unlabeled, queries.model.classes_)
        return labeled_accuracy(queries, labels, sample_weight)

    def _graph_settings(self) -> GraphSettings:
        return GraphSettings(
            n_neighbors=self.n_neighbors,
            metric=self.metric,
            affinity=self.affinity,
            neighbors_algorithm=self.neighbors_algorithm,
        )

    def _check_settings_of(self, graph: SampleGraph) -> None:
        if self._graph_settings().suiting(graph.are_nodes) != graph.index.settings:
            raise ValueError(
                "n_neighbors, metric, affinity or neighbors_algorithm has changed since the "
                "graph was built. Call fit to build it anew."
            )

    def _read_labels(self, y: Any, n_rows: int) -> Labels:
        return read_training_labels(y, self.unlabeled, n_rows, self.other_class is not None)

    def _build_graph(self, rows: TrainingRows, device: "Device | None") -> SampleGraph:
        memory, random_seed = read_memory(self.memory), draw_seed(self.random_state)
        with open_runtime(self.n_jobs, read_verbose(self.verbose), device) as runtime:
            return build_graph(rows, self._graph_settings(), random_seed, memory, runtime)

    def _label(
        self,
        columns: Columns,
        graph: SampleGraph,
        labels: Labels,
        prior: Prior,
        scheme: SchemeSettings,
        device: "Device | None",
    ) -> Self:
        with open_runtime(self.n_jobs, read_verbose(self.verbose), device) as runtime:
            outcome = transduce(graph, labels, prior, scheme, runtime)
            fitted = FittedState.of(
                columns, graph, labels, prior, outcome, scheme.pin_labels, runtime.pool
            )
        # Warn first: a warning that is raised as an error must leave the model as it was.
        warn_of_labels(outcome, graph, labels, self.unlabeled)
        warn_of_outcome(outcome, graph, labels, prior, scheme)
        fitted.swap_into(self)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = takes_graph(self)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pack(self.__dict__)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(unpack(saved))
