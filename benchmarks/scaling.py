"""Check recall over chunks, and fit features on disk that are twice the workers' memory."""

import logging
import math
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import measure
import numpy as np
import pandas as pd
import zarr
from distributed import Client, SubprocessCluster
from measure import (
    accuracy,
    draw_labels,
    in_process,
    labelling_seconds,
    options,
    peak_gigabytes,
    report,
    seconds,
    stage_times,
    watch,
)
from sklearn.metrics import pairwise_distances
from sources import fashion, mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.fitted import read_labeled_graph
from skmbo.graph import nearest_neighbors
from skmbo.graph._points import Points

N_NEIGHBORS = MBO().n_neighbors
N_WORKERS, WORKER_LIMIT = 2, 750_000_000
N_FEATURES, CHUNK_ROWS = 768, 8200
N_PROBES, N_QUERIES = 500, 2000
# GB for a row: what `client_memory` measures, rounded up; and three whole panels of a product
CLIENT_ROW, WORKER_ROW = 200e-9, 3 * 64e-9


def recall(args):
    X, truth = mixture(2000) if args.tiny else fashion()
    y, (probes, _, radii) = draw_labels(truth, "5 a class", seed=0), true_neighbors(X)
    table = {
        "in memory": {"accuracy, %": accuracy(MBO(feature_weight=0).fit_predict(X, y), truth, y)}
    }
    orders = {"shuffled": np.random.default_rng(0).permutation(len(X)), "sorted": truth.argsort()}
    for name, order in orders.items():
        for n_chunks in (8,) if args.tiny else (8, 100):
            chunks = da.from_array(X[order], chunks=(len(X) // n_chunks, -1))
            found = nearest_neighbors(chunks, neighbors_algorithm="approximate")
            model = MBO(neighbors_algorithm="approximate", feature_weight=0)
            labels = model.fit_predict(chunks, y[order])
            table[f"{name}, {n_chunks} chunks"] = {
                "recall": np.mean(found.distances[order.argsort()[probes]] <= radii * 1.0001),
                "accuracy, %": accuracy(labels, truth[order], y[order]),
            }
    report(pd.DataFrame(table).T, "recall", args.out, 3)


def true_neighbors(X):
    """Return some rows' numbers, their nearest other rows, and the distance to the last."""
    probes = np.linspace(0, X.shape[0] - 1, N_PROBES, dtype=int)
    rows, starts = X[probes], range(0, X.shape[0], CHUNK_ROWS)
    distances = np.hstack([pairwise_distances(rows, X[i : i + CHUNK_ROWS]) for i in starts])
    distances[np.arange(N_PROBES), probes] = np.inf
    nearest = np.array(
        [np.argpartition(row, N_NEIGHBORS)[:N_NEIGHBORS].copy() for row in distances]
    )
    return probes, nearest, np.take_along_axis(distances, nearest, 1).max(axis=1, keepdims=True)


def disk(args):
    chunk_rows, table = 300 if args.tiny else CHUNK_ROWS, {}
    for n_chunks in (4, 8) if args.tiny else (12, 120):
        with tempfile.TemporaryDirectory() as folder:
            truth = write(Path(folder) / "features.zarr", n_chunks, chunk_rows)
            table[len(truth)] = in_process(fit_from_disk, Path(folder), truth)
    table = pd.DataFrame(table)
    report(table.assign(growth=table.iloc[:, 1] / table.iloc[:, 0]), "from_disk", args.out)
    report(estimate(table), "estimates", args.out, 1)


def write(path, n_chunks, chunk_rows, n_features=N_FEATURES):
    shape, chunks = (n_chunks * chunk_rows, n_features), (chunk_rows, n_features)
    store = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", compressors=None)
    truth = np.empty(shape[0], int)
    for chunk in range(n_chunks):
        rows = slice(chunk * chunk_rows, (chunk + 1) * chunk_rows)
        store[rows], truth[rows] = mixture(chunk_rows, n_features, seed=chunk)
    return truth


def fit_from_disk(folder, truth):
    X, y = da.from_zarr(folder / "features.zarr"), draw_labels(truth, "5 a class", seed=0)
    model, scratch = MBO(neighbors_algorithm="approximate"), folder / "scratch"
    with cluster_client(scratch) as client:
        worker_start, client_start = client.run(time.process_time), time.process_time()
        with stage_times() as stages, watch(partial(gigabytes_in, scratch), 2) as spilled:
            total = seconds(model.fit, X, y)
        worker_end, client_end = client.run(time.process_time), time.process_time()
        figures = {
            "features, GB": X.nbytes / 1e9,
            "workers' limit in all, GB": N_WORKERS * WORKER_LIMIT / 1e9,
            "fit, s": total,
            "of which the search, s": stages["neighbours"],
            "the labelling, s": labelling_seconds(stages),
            "workers' CPU, s": sum(worker_end.values()) - sum(worker_start.values()),
            "client's CPU, s": client_end - client_start,
            "client's peak, GB": peak_gigabytes(),
            "largest worker's peak, GB": max(client.run(peak_gigabytes).values()),
            "scratch disk, GB": max(spilled),
            "workers lost": len(worker_start.keys() - worker_end.keys()),
            "accuracy, %": accuracy(model.transduction_, truth, y),
        }
        queries = da.from_array(mixture(N_QUERIES, N_FEATURES, seed=len(truth))[0])
        figures |= time_prediction(model, queries)
        edges = model.graph_
    probes, nearest, _ = true_neighbors(zarr.open_array(folder / "features.zarr"))
    joined = edges[np.repeat(probes, N_NEIGHBORS), nearest.ravel()] > 0
    return figures | {"true neighbours joined, %": 100 * joined.mean()}


def time_prediction(model, queries):
    """Time the model, and a twin of it that searches exactly for new rows."""
    fitted, twin = read_labeled_graph(model), type(model)()
    graph = replace(fitted.graph, points=Points.of(fitted.graph.points.rows, "euclidean"))
    vars(twin).update(vars(model), _labeled_graph=replace(fitted, graph=graph))
    figures, answers = {}, []
    for name, each in {f"predict {N_QUERIES} rows, s": model, "by exact search, s": twin}.items():
        start = time.perf_counter()
        answers.append(each.predict(queries).compute())
        figures[name] = time.perf_counter() - start
    return figures | {"labels as by exact search, %": 100 * np.mean(answers[0] == answers[1])}


def client_memory(args):
    """Fit narrow rows, so that the client's memory is that of the graph and of the results."""
    chunk_rows, table = 300 if args.tiny else 20_000, {}
    for n_chunks in (4, 8) if args.tiny else (10, 60):
        with tempfile.TemporaryDirectory() as folder:
            truth = write(path := Path(folder) / "features.zarr", n_chunks, chunk_rows, 50)
            peak, found = in_process(fit_for_labels, Path(folder), truth)
            y = draw_labels(truth, "5 a class", seed=0)
            in_memory = MBO().fit_predict(zarr.open_array(path)[:], y)
        table[len(truth)] = {
            "client's peak, GB": peak,
            "as in memory, %": 100 * np.mean(found == in_memory),
        }
    (small, large), table = table, pd.DataFrame(table)
    table.loc["growth, bytes a row", large] = 1e9 * np.ptp(table.iloc[0]) / (large - small)
    report(table, "client_memory", args.out)


def fit_for_labels(folder, truth):
    X, y = da.from_zarr(folder / "features.zarr"), draw_labels(truth, "5 a class", seed=0)
    with cluster_client(folder / "scratch"):
        found = MBO().fit(X, y).transduction_
        return peak_gigabytes(), found


@contextmanager
def cluster_client(scratch):
    """Give the scheduler a process of its own, as on a real cluster."""
    options = {"memory_limit": WORKER_LIMIT, "local_directory": str(scratch)}
    with (
        dask.config.set({"logging.distributed": "error"}),
        SubprocessCluster(
            "127.0.0.1",
            dashboard_address="127.0.0.1:0",
            n_workers=N_WORKERS,
            threads_per_worker=1,
            worker_kwargs=options,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.upload_file(measure.__file__)  # for the workers' peak memory
        yield client


def gigabytes_in(folder):
    size = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            size += path.stat().st_size
    return size / 1e9


def estimate(table):
    """Extend the line through the two fits. Cells, and the client's samples, grow as √n."""
    small, large = table.columns
    per_row = (table[large] - table[small]) / (large - small)
    samples, estimates = table[large]["client's peak, GB"] - CLIENT_ROW * large, {}
    for n_rows in 10**7, 10**8, 10**9:
        linear = table[large] + (n_rows - large) * per_row
        cell_growth = cell_rows(n_rows) / cell_rows(large)
        estimates[n_rows] = {
            "features, GB": linear["features, GB"],
            "scratch disk, GB": linear["scratch disk, GB"],
            "workers' core-hours": linear["workers' CPU, s"] * cell_growth / 3600,
            "client's core-hours": linear["client's CPU, s"] / 3600,
            "client's memory, GB": CLIENT_ROW * n_rows + samples * math.sqrt(n_rows / large),
            "each worker's memory, GB": WORKER_LIMIT / 1e9 + WORKER_ROW * n_rows,
        }
    return pd.DataFrame(estimates).T


def cell_rows(n_rows):
    return max(4096, 2 * math.isqrt(n_rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recall, client_memory, disk)}
    args = options(__doc__, list(parts)).parse_args()
    for name in args.parts:
        parts[name](args)
