"""Time the search for each row's neighbours beside other libraries', at the same recall."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import options, report
from sklearn.metrics import pairwise_distances
from sources import fashion, many_embeddings, many_texts, mixture

from skmbo.graph import nearest_neighbors

WIDTH = 16  # a row itself, and 15 others
N_CHECKED = 500
PATIENCE = 5  # a peer that takes so many times as long is given no harder setting
SETS = {"pixels": fashion, "embeddings": many_embeddings, "sparse text": many_texts}


def by_skmbo(X):
    return np.c_[np.arange(X.shape[0]), nearest_neighbors(X, WIDTH - 1).indices]


def by_pynndescent(X, n_neighbors):
    from pynndescent import NNDescent

    # On unit rows the cosine gives the same order, and suits its trees better.
    metric = "cosine" if sp.issparse(X) else "euclidean"
    search = NNDescent(X, metric, n_neighbors=n_neighbors, random_state=0, n_jobs=-1)
    return search.neighbor_graph[0][:, :WIDTH]


def by_faiss_cells(X, n_probes):
    import faiss

    index = faiss.index_factory(X.shape[1], f"IVF{1 + len(X) // 256},Flat")
    index.cp.max_points_per_centroid = 40
    index.train(X)
    index.add(X)
    index.nprobe = n_probes
    return index.search(X, WIDTH)[1]


def by_faiss_graph(X, effort):
    import faiss

    index = faiss.index_factory(X.shape[1], "HNSW16")
    index.hnsw.efSearch = effort
    index.add(X)
    return index.search(X, WIDTH)[1]


def by_usearch(X, effort):
    from usearch.index import Index

    index = Index(ndim=X.shape[1], metric="l2sq", expansion_add=40, expansion_search=effort)
    index.add(np.arange(len(X)), X)
    return index.search(X, WIDTH).keys.astype(int)


PEERS = {
    "pynndescent": (by_pynndescent, (16, 20, 26, 34, 46)),
    "faiss, cells": (by_faiss_cells, (8, 16, 32, 64)),
    "faiss, graph": (by_faiss_graph, (32, 64, 128)),
    "usearch": (by_usearch, (32, 64, 128)),
}


def compare(X, peers):
    """Raise each peer's setting until it finds as much as skmbo, or takes far longer."""
    checked = np.linspace(0, X.shape[0] - 1, N_CHECKED, dtype=int)
    distances = pairwise_distances(X[checked], X)
    radii = np.partition(distances, WIDTH - 1)[:, [WIDTH - 1]] * 1.0001

    def measure(search):
        start = time.perf_counter()
        search(X[:3000])
        warm = time.perf_counter()
        found = search(X)[checked]
        end = time.perf_counter()
        is_near = (np.take_along_axis(distances, found, 1) <= radii) & (found >= 0)
        recall = (is_near & (found != checked[:, None])).sum() / (N_CHECKED * (WIDTH - 1))
        return {"recall": recall, "s": end - warm, "first 3,000 rows, s": warm - start}

    ours = measure(by_skmbo)
    table = {("skmbo", "auto"): ours}
    for name in peers:
        search, settings = PEERS[name]
        for setting in settings:
            table[name, setting] = row = measure(partial(_with_setting, search, setting))
            if row["recall"] >= ours["recall"] - 0.002 or row["s"] > PATIENCE * ours["s"]:
                break
    table = pd.DataFrame(table).T
    return table.assign(relative=table.s / ours["s"])


def _with_setting(search, setting, X):
    return search(X, setting)


if __name__ == "__main__":
    args = options(__doc__, list(SETS)).parse_args()
    warnings.simplefilter("ignore")
    if args.tiny:  # it spares pynndescent's compilation
        report(compare(mixture(1000)[0], list(PEERS)[1:]), "index", args.out, 3)
    for name in [] if args.tiny else args.parts:
        X = SETS[name]()[0].astype(np.float32)
        peers = ["pynndescent"] if sp.issparse(X) else PEERS
        report(compare(X, peers), f"index_{name.replace(' ', '_')}", args.out, 3)
