"""Time each general-purpose part that skmbo writes itself, beside the library call it replaces."""

from functools import partial

import dask
import joblib
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import options, report, seconds
from scipy.optimize import linprog
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors
from sources import mixture

from skmbo._backends.base import SERIAL, Backend
from skmbo._backends.dask_tasks import Plan
from skmbo.dynamics import Laplacian, diffuse, step
from skmbo.graph import knn_graph, nearest_neighbors
from skmbo.graph._index.ivf import k_means
from skmbo.graph._points import fingerprints, group_rows


def diffusion(n_rows):
    """Against SciPy's expm_multiply."""
    laplacian = Laplacian(knn_graph(mixture(n_rows)[0]))
    values = np.random.default_rng(0).random((n_rows, 10))
    return (
        partial(diffuse, laplacian, values, 10),
        partial(sp.linalg.expm_multiply, -10 * laplacian.matrix, values),
    )


def threshold(n_rows):
    """Against the same linear program in SciPy's HiGHS."""
    n_rows //= 10
    state = np.random.default_rng(0).dirichlet(np.ones(10), n_rows)
    sums = [sp.kron(sp.eye(n_rows), np.ones((1, 10))), sp.kron(np.ones((1, n_rows)), sp.eye(10))]
    # The last mass follows from the others.
    equations, totals = sp.vstack(sums, "csr")[:-1], np.r_[np.ones(n_rows), state.sum(axis=0)[:-1]]
    fastest = {"method": "highs-ipm", "options": {"presolve": False}}
    return (
        partial(step, Laplacian(sp.csr_array((n_rows, n_rows))), state, tau=1, epsilon=1),
        partial(linprog, -state.ravel(), A_eq=equations, b_eq=totals, **fastest),
    )


def dense_search(n_rows):
    """Against scikit-learn's brute force."""
    return _searches(mixture(n_rows // 2, 200)[0])


def sparse_search(n_rows):
    """Against scikit-learn's brute force."""
    rng = np.random.default_rng(0)
    return _searches(sp.random_array((n_rows // 4, 5000), density=0.004, format="csr", rng=rng))


def _searches(X):
    peer = NearestNeighbors(n_neighbors=15, algorithm="brute", n_jobs=-1).fit(X)
    return partial(nearest_neighbors, X, neighbors_algorithm="exact"), peer.kneighbors


def centroids(n_rows):
    """Against scikit-learn's KMeans, from the same start and for as many rounds."""
    X, k = mixture(n_rows // 2, 200)[0], 1 + n_rows // 48

    def ours():
        with Backend.open(None) as backend:
            k_means(X, k, 3, backend)

    return ours, partial(KMeans(k, init=X[:k], n_init=1, max_iter=3).fit, X)


def copies(n_rows):
    """Against NumPy's unique."""
    X = mixture(n_rows, 200)[0]
    return lambda: group_rows(fingerprints(X, SERIAL)), partial(np.unique, X, axis=0)


def threads(n_rows):
    """Against joblib's threads, on the many short passes that a fit makes."""
    parts, n_passes = list(np.ones((4, n_rows))), 1 + n_rows // 400

    def ours():
        with Backend.open(None) as backend:
            return [backend.map(np.sqrt, parts) for _ in range(n_passes)]

    def theirs():
        with joblib.Parallel(-1, prefer="threads") as parallel:
            return [parallel(map(joblib.delayed(np.sqrt), parts)) for _ in range(n_passes)]

    return ours, theirs


def dask_tasks(n_rows):
    """Against dask.delayed, in writing the tasks of a search among all pairs of blocks."""
    blocks = [dask.delayed(np.ones)(size) for size in range(2 + n_rows // 400)]

    def write(call):
        start = call(print, *blocks)
        return [call(max, *(call(np.dot, a, b, start) for b in blocks)) for a in blocks]

    def ours():
        plan = Plan()
        return plan.finish(write(plan.call))

    return ours, partial(write, lambda function, *given: dask.delayed(function)(*given))


if __name__ == "__main__":
    parts = (
        diffusion,
        threshold,
        dense_search,
        sparse_search,
        centroids,
        copies,
        threads,
        dask_tasks,
    )
    named = {part.__name__: part for part in parts}
    args, table = options(__doc__, list(named)).parse_args(), {}
    for name in args.parts:
        ours, theirs = (
            seconds(each, repeats=2) for each in named[name](400 if args.tiny else 40_000)
        )
        table[name] = {"skmbo, s": ours, "library, s": theirs, "times as fast": theirs / ours}
    report(pd.DataFrame(table).T, "handwritten", args.out)
