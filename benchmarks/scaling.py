"""Fit features on disk that are twice the workers' memory, and check recall on Fashion-MNIST."""

import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from distributed import Client
from measure import (
    accuracy,
    draw_labels,
    in_process,
    options,
    peak_gigabytes,
    report,
    seconds,
    stage_times,
)
from sklearn.metrics import pairwise_distances
from sources import fashion, mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors

N_WORKERS, WORKER_LIMIT = 2, 0.75e9
N_FEATURES = 768


def write(path, n_chunks, chunk_rows):
    shape, chunks = (n_chunks * chunk_rows, N_FEATURES), (chunk_rows, N_FEATURES)
    store = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", compressors=None)
    truth = np.empty(shape[0], int)
    for chunk in range(n_chunks):
        rows = slice(chunk * chunk_rows, (chunk + 1) * chunk_rows)
        store[rows], truth[rows] = mixture(chunk_rows, N_FEATURES, seed=chunk)
    return truth


def fit_from_disk(path, truth):
    warnings.simplefilter("ignore")
    X, y = da.from_zarr(path), draw_labels(truth, "5 a class", seed=0)
    cluster = {"n_workers": N_WORKERS, "threads_per_worker": 1, "memory_limit": int(WORKER_LIMIT)}
    with Client(host="127.0.0.1", dashboard_address=None, silence_logs=40, **cluster) as client:
        model = MBO(neighbors_algorithm="pynndescent")
        with stage_times() as stages:
            total = seconds(model.fit, X, y)
        workers = client.run(peak_gigabytes)
    return {
        "features, GB": X.nbytes / 1e9,
        "workers' limit in all, GB": N_WORKERS * WORKER_LIMIT / 1e9,
        "fit, s": total,
        "of which the search, s": stages["neighbours"],
        "client's peak, GB": peak_gigabytes(),
        "largest worker's peak, GB": max(workers.values()),
        "accuracy, %": accuracy(model.transduction_, truth, y),
    }


def disk(args):
    chunk_rows, table = 300 if args.tiny else 8200, {}
    for n_chunks in (8,) if args.tiny else (12, 120):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "features.zarr"
            truth = write(path, n_chunks, chunk_rows)
            table[len(truth)] = in_process(fit_from_disk, path, truth)
    table = pd.DataFrame(table)
    report(table.assign(growth=table.iloc[:, -1] / table.iloc[:, 0]), "from_disk", args.out)


def recall(args):
    X, truth = mixture(2000) if args.tiny else fashion()
    y, probes = draw_labels(truth, "5 a class", seed=0), np.arange(0, len(X), len(X) // 1000)
    radii = np.partition(pairwise_distances(X[probes], X), 15, axis=1)[:, 15:16]
    table = {"in memory": {"accuracy, %": accuracy(MBO().fit_predict(X, y), truth, y)}}
    orders = {"shuffled": np.random.default_rng(0).permutation(len(X)), "sorted": truth.argsort()}
    for (name, order), n_chunks in zip(orders.items(), (8, 16), strict=True):
        chunks = da.from_array(X[order], chunks=(len(X) // n_chunks, -1))
        found = nearest_neighbors(chunks, neighbors_algorithm="pynndescent")
        labels = MBO(neighbors_algorithm="pynndescent").fit_predict(chunks, y[order])
        table[f"{name}, {n_chunks} chunks"] = {
            "recall": np.mean(found.distances[order.argsort()[probes]] <= radii * 1.0001),
            "accuracy, %": accuracy(labels, truth[order], y[order]),
        }
    report(pd.DataFrame(table), "recall", args.out, 3)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recall, disk)}
    args = options(__doc__, list(parts)).parse_args()
    for name in args.parts:
        parts[name](args)
