"""The methods that skmbo is compared with. Those on graphs all get the same exact neighbours."""

from functools import partial

import graphlearning as gl
import numpy as np
import scipy.sparse as sp
from measure import in_process
from scipy.sparse.csgraph import connected_components
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.semi_supervised import LabelPropagation, LabelSpreading, SelfTrainingClassifier

TIME_LIMIT = 20  # seconds for a run of VolumeMBO or PoissonMBO


def spread(edges, y, kind=LabelSpreading, **params):
    """Fit scikit-learn's propagation on given edges."""
    return kind(kernel=lambda *_: edges.copy(), **params).fit(np.zeros((len(y), 1)), y)


def scaled(X):
    """Scale X as a whole, so that a linear model's penalty suits any unit."""
    return X if sp.issparse(X) else (X - X.mean(axis=0)) / X.std(axis=0).mean()


def graph_learning(method, weights, y, **params):
    rows = np.flatnonzero(y >= 0)
    return getattr(gl.ssl, method)(weights, **params).fit_predict(rows, y[rows])


class Peers:
    """The peers on one data set."""

    def __init__(self, X, prior):
        self.search, self.prior = NearestNeighbors(n_neighbors=10).fit(X), prior
        self.X = scaled(X)
        distances, self.indices = self.search.kneighbors(X, 11)
        distances[:, -1] += 1e-12  # GraphLearning divides by it
        self.weights = gl.weightmatrix.knn(None, 10, knn_data=(self.indices, distances))
        # The default solver diverges on a graph in several parts, and Poisson alone is more
        # accurate without it on connected ones too.
        in_parts = connected_components(self.weights)[0] > 1
        self.solver = {"solver": "gradient_descent"} if in_parts else {}

    def methods(self):
        """Return functions from y to the class of every row."""
        return {
            "LabelSpreading": lambda y: spread(self._edges(7), y).transduction_,
            "LabelSpreading, tuned": lambda y: self.tuned(y).transduction_,
            "LabelPropagation": lambda y: spread(self._edges(7), y, LabelPropagation).transduction_,
            "SelfTraining": lambda y: (
                SelfTrainingClassifier(LogisticRegression()).fit(self.X, y).predict(self.X)
            ),
            "LogisticRegression": partial(self._supervised, LogisticRegression()),
            "RandomForest": partial(self._supervised, RandomForestClassifier(random_state=0)),
            "ExtraTrees": partial(self._supervised, ExtraTreesClassifier(random_state=0)),
            "Laplace": partial(graph_learning, "laplace", self.weights),
            "Poisson": partial(graph_learning, "poisson", self.weights, solver="gradient_descent"),
        }

    def mbo_methods(self):
        """Return the slow peers, which give None if their time runs out."""
        return {
            "VolumeMBO": lambda y: self._bounded("volume_mbo", y, np.bincount(y[y >= 0])),
            "PoissonMBO, known prior": lambda y: self._bounded(
                "poisson_mbo", y, self.prior, **self.solver
            ),
        }

    def tuned(self, y):
        """Fit LabelSpreading with 10 neighbours and alpha=0.9."""
        return spread(self._edges(10), y, alpha=0.9, max_iter=200)

    def _supervised(self, model, y):
        return model.fit(self.X[y >= 0], y[y >= 0]).predict(self.X)

    def _edges(self, count):
        indices = self.indices[:, :count]
        starts = np.arange(0, indices.size + 1, count)
        return sp.csr_matrix((np.ones(indices.size), indices.ravel(), starts), (len(indices),) * 2)

    def _bounded(self, method, y, counts, **params):
        run = partial(
            graph_learning, method, self.weights, y, class_priors=counts / counts.sum(), **params
        )
        return in_process(run, limit=TIME_LIMIT, method="fork")
