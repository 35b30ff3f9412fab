"""The fit and the prediction that the three classifiers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmbo._estimator.saving import pack, unpack
from skmbo._estimator.scoring import labeled_accuracy
from skmbo._input.features import check_features
from skmbo._input.labels import Labels, check_training_labels, parse_labels
from skmbo._input.limits import check_size
from skmbo._input.parameters import check_count, draw_seed, read_memory
from skmbo._input.prior import read_prior
from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.progress import Session
from skmbo._runtime.threads import thread_pool
from skmbo._runtime.warn import warn
from skmbo._transduction.prediction import predict_probabilities
from skmbo._transduction.schedule import SchemeSettings
from skmbo._transduction.unreached import label_vertices
from skmbo.graph._sample_graph import GraphSettings, SampleGraph, build_graph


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

    @abstractmethod
    def _scheme_settings(self) -> SchemeSettings:
        """Check the scheme's parameters, and return them."""

    def fit(self, X: Any, y: Any) -> Self:
        """Build the graph of X, and label all of its rows.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            All rows, labelled or not. With a "precomputed" `metric` or `affinity`, a square
            matrix of distances or of edge weights.
        y : array-like of shape (n_samples,)
            The labels. Unlabelled rows hold −1 or a missing value: see `unlabeled`.

        Returns
        -------
        self
            The fitted model. If the fit fails, the model stays as it was.
        """
        with self._all_or_nothing():
            scheme = self._scheme_settings()
            X = check_features(self, X, reset=True)
            labels, prior = self._read_labels(y, X.shape[0])
            self._adopt(self._build_graph(X))._label_graph(labels, prior, scheme)
        return self

    def update_labels(self, y: Any) -> Self:
        """Fit new labels on the stored graph. The result is that of a fresh fit.

        Parameters that do not shape the graph may have been changed with `set_params`.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            All labels, old and new, for the rows given to `fit`.

        Returns
        -------
        self
            The refitted model.
        """
        check_is_fitted(self)
        with self._all_or_nothing():
            scheme = self._scheme_settings()
            if self._graph_settings() != self._graph.settings:
                raise ValueError(
                    "n_neighbors, metric, affinity or neighbors_algorithm has changed since the "
                    "graph was built. Call fit to build it anew."
                )
            labels, prior = self._read_labels(y, len(self._graph.vertex_of_row))
            self._label_graph(labels, prior, scheme)
        return self

    def fit_predict(self, X: Any, y: Any) -> NDArray:
        """Fit, and return the class of every row.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            As in `fit`.
        y : array-like of shape (n_samples,)
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            A copy of `transduction_`.
        """
        return self.fit(X, y).transduction_.copy()

    def predict_proba(self, X: Any) -> Any:
        """Average the probabilities of each row's nearest training rows.

        Each row is treated on its own: the class masses do not apply to X.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            New rows. On a given graph, their distances or edge weights to the training rows.

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            Probabilities in the order of `classes_`. For Dask input, a lazy Dask array.
        """
        check_is_fitted(self)
        return self._probabilities(check_features(self, X, reset=False))

    def predict(self, X: Any) -> Any:
        """Return each row's most probable class.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_queries, n_features)
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_queries,)
            Classes. For Dask input, a lazy Dask array.
        """
        probabilities = self.predict_proba(X)
        name_winners = partial(_name_winners, self.classes_)
        if is_dask(probabilities):
            return probabilities.map_blocks(name_winners, drop_axis=1, meta=self.classes_[:0])
        return name_winners(probabilities)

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
        check_is_fitted(self)
        labels = parse_labels(y, self.unlabeled, self.classes_)
        return labeled_accuracy(self, X, labels, sample_weight)

    @property
    def _labels(self) -> Labels:
        return Labels(self.classes_, self._label_codes)

    def _probabilities(self, X: Any) -> Any:
        """Predict on checked features."""
        if is_dask(X):
            from skmbo._estimator.queries import predict_lazily

            return predict_lazily(X, self._graph, self._vertex_probabilities, self.class_masses_)
        with np.errstate(under="ignore"), thread_pool(self.n_jobs) as pool:
            return predict_probabilities(
                X, self._graph, self._vertex_probabilities, self.class_masses_, pool
            )

    def _graph_settings(self) -> GraphSettings:
        return GraphSettings(self.n_neighbors, self.metric, self.affinity, self.neighbors_algorithm)

    def _build_graph(self, X: Any) -> SampleGraph:
        memory, seed = read_memory(self.memory), draw_seed(self.random_state)
        with self._session() as session:
            return build_graph(X, self._graph_settings(), seed, memory, session)

    def _adopt(self, graph: SampleGraph) -> Self:
        self._graph, self.graph_ = graph, graph.between_rows()
        return self

    def _read_labels(self, y: Any, n_rows: int) -> tuple[Labels, NDArray | str]:
        labels = parse_labels(y, self.unlabeled)
        check_size(n_rows, len(labels.classes))
        check_training_labels(labels, n_rows, self.unlabeled)
        return labels, read_prior(self.class_prior, labels)

    def _label_graph(self, labels: Labels, prior: NDArray | str, scheme: SchemeSettings) -> None:
        graph = self._graph
        with self._session() as session:
            outcome, reached = label_vertices(graph, labels, prior, scheme, session)

        self.classes_ = labels.classes
        self.state_ = _by_row(outcome.state, graph, labels)
        self.label_distributions_ = _by_row(outcome.probabilities, graph, labels)
        self.transduction_ = labels.classes[self.label_distributions_.argmax(axis=1)]
        self.class_masses_ = outcome.shares
        self.unreached_ = ~reached[graph.vertex_of_row]
        self.energy_, self.taus_ = outcome.energies, outcome.taus
        self.n_iter_, self.stop_reason_ = len(outcome.taus), outcome.stop_reason
        self._label_codes = labels.codes
        self._vertex_probabilities = outcome.probabilities
        self._counts_moved_masses = (
            outcome.counts_moved_shares or str(self.class_prior) == "labeled"
        )
        self._warn_of(outcome.raised)

    def _warn_of(self, raised: NDArray) -> None:
        if raised.any():
            warn(
                f"class_prior gives the classes {self.classes_[raised].tolist()} less mass than "
                "their labelled rows hold, so it was raised to fit. Check the prior and its order; "
                "class_masses_ holds what was used."
            )
        if self.unreached_.any():
            remedy = "Label one row in each such part"
            if self._graph.settings.is_given:
                guess = "the class prior"
            else:
                guess = "the classes of their nearest reached rows (the prior, if they are empty)"
                remedy += ", or raise n_neighbors"
            warn(
                f"{self.unreached_.sum():,} rows have no path to a label. They are marked in "
                f"unreached_, and take {guess}. {remedy}."
            )
        if self.stop_reason_ == "max_iter":
            warn(
                f"The scheme had not settled after max_iter={self.max_iter} steps. Raise max_iter "
                "or tol.",
                ConvergenceWarning,
            )

    @contextmanager
    def _session(self) -> Iterator[Session]:
        if not isinstance(self.verbose, bool | np.bool_):
            check_count("verbose", self.verbose, least=0)
        with np.errstate(under="ignore"), thread_pool(self.n_jobs) as pool:
            yield Session(pool, bool(self.verbose))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        is_given = any(str(value) == "precomputed" for value in (self.metric, self.affinity))
        tags.input_tags.pairwise = tags.input_tags.positive_only = is_given
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pack(self.__dict__)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        # Parameters that are newer than the saved model take their defaults.
        self.__dict__.update(vars(type(self)()), **unpack(saved))


def _name_winners(classes: NDArray, probabilities: NDArray) -> NDArray:
    return classes[probabilities.argmax(axis=1)]


def _by_row(values: NDArray, graph: SampleGraph, labels: Labels) -> NDArray:
    """Spread values from vertices to rows. A labelled row keeps its own label."""
    rows = values[graph.vertex_of_row]
    labeled = np.flatnonzero(labels.labeled)
    rows[labeled] = 0
    rows[labeled, labels.codes[labeled]] = 1
    return rows
