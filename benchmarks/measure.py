"""Label draws, clocks and reports that the benchmarks share."""

import argparse
import logging
import multiprocessing
import os
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from sklearn.metrics import f1_score
from sklearn.semi_supervised import LabelSpreading
from threadpoolctl import threadpool_limits

REGIMES = "1 a class", "5 a class", "5 sampled", "25 sampled"


def options(description, parts=()):
    """Return a parser with the options that every command has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for tables and plots")
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    return parser


def draw_labels(truth, regime, seed):
    """Return y with most labels hidden. Each class keeps one.

    "5 a class" picks five rows from each class. "5 sampled" draws as many from all rows at random.
    """
    rng, n_classes = np.random.default_rng(seed), truth.max() + 1
    count = int(regime.split()[0])
    if regime.endswith("class"):
        members = (np.flatnonzero(truth == k) for k in range(n_classes))
        rows = np.concatenate(
            [
                rng.choice(each, min(count, max(len(each) // 2, 5)), replace=False)
                for each in members
            ]
        )
    else:
        rows = []
        while len(set(truth[rows])) < n_classes:
            rows = rng.choice(len(truth), min(count * n_classes, len(truth) // 3), replace=False)
    y = np.full(len(truth), -1)
    y[rows] = truth[rows]
    return y


def shift_mix(truth, y, seed):
    """Return the rows to keep, so that the unlabelled ones have a random mix of classes."""
    rng = np.random.default_rng([seed, 1])
    mix = rng.dirichlet(np.full(truth.max() + 1, 0.5))
    return np.flatnonzero((y >= 0) | (rng.random(len(y)) * mix.max() < mix[truth]))


def flip_labels(y, seed, share=0.2):
    """Return y with a share of its labels changed at random. Each class keeps a right one."""
    rng, n_classes, y = np.random.default_rng([seed, 2]), y.max() + 1, y.copy()
    labeled = np.flatnonzero(y >= 0)
    spare = np.delete(labeled, np.unique(y[labeled], return_index=True)[1])
    wrong = rng.permutation(spare)[: int(share * len(labeled))]
    y[wrong] = (y[wrong] + rng.integers(1, n_classes, len(wrong))) % n_classes
    return y


def accuracy(found, truth, y):
    """Return the percentage of the unlabelled rows that is right."""
    return 100 * np.mean((found == truth)[y < 0])


def macro_f1(found, truth, y):
    """Return the mean F1 of the classes among the unlabelled rows, in percent."""
    return 100 * f1_score(
        truth[y < 0], found[y < 0], labels=np.unique(truth[y < 0]), average="macro"
    )


def tuned_label_spreading(**params):
    return LabelSpreading(kernel="knn", n_neighbors=10, alpha=0.9, max_iter=200, **params)


def quietly():
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def over_sets(function, names, n_draws):
    """Join the tables that `function` returns for each data set, with a process for each core."""
    with ProcessPoolExecutor(initializer=quietly) as processes:
        return pd.concat(
            processes.map(partial(function, n_draws=n_draws), names), ignore_index=True
        )


def seconds(function, *arguments, repeats=1):
    """Return the least time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def stage_times():
    """Yield a counter that gathers the seconds of each stage, from skmbo's debug log."""
    times, logger, handler = Counter(), logging.getLogger("skmbo"), logging.Handler()

    def gather(record):
        if hasattr(record, "stage"):
            times[record.stage] += record.seconds
        else:
            print(record.getMessage(), file=sys.stderr)

    handler.emit, level = gather, logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield times
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def labelling_seconds(stages):
    """Add up the stages that come after the graph."""
    return sum(stages.values()) - stages["encoding"] - stages["neighbours"] - stages["weights"]


def peak_gigabytes():
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


@contextmanager
def watch(gauge, interval=0.1):
    """Yield a list of what `gauge` returns, moment by moment."""
    samples, done = [0.0], threading.Event()

    def record():
        while not done.wait(interval):
            with suppress(psutil.Error, FileNotFoundError):
                samples.append(gauge())

    threading.Thread(target=record, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def in_process(function, *arguments, limit=None, method="spawn"):
    """Return a call's result from a process of its own, or None after `limit` seconds."""
    context = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_result, args=(sender, function, arguments))
    process.start()
    sender.close()
    if not receiver.poll(limit):
        process.kill()
        process.join()
        return None
    result = receiver.recv()
    process.join()
    return result


def isolated(function, case, args):
    """Measure a case in a fresh process, so that its peak memory is its own."""
    return function(case, args) if args.tiny else in_process(function, case, args)


@contextmanager
def empty_compile_cache():
    """Let the processes that start now find nothing compiled."""
    before = os.environ.copy()
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def _send_result(sender, function, arguments):
    sender.send(function(*arguments))


def report(table, name, out, digits=2):
    """Print a table, and save it."""
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / f"{name}.csv")
    print(f"\n{name}\n{table.round(digits).to_string()}", flush=True)
