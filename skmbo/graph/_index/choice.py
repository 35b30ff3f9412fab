"""One set of operations for prepared rows, whether they are in memory or in Dask chunks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.dask_scheduler import is_dask
from skmbo._runtime.threads import Pool
from skmbo.graph._duplicates import fingerprints
from skmbo.graph._index import exact as _search
from skmbo.graph._metrics import prepare, zero_is_blank, zero_rows
from skmbo.graph._neighbors import Neighbors


def is_chunked(points: Any) -> bool:
    """Say whether prepared rows stay in Dask chunks."""
    return not (isinstance(points, np.ndarray) or sp.issparse(points))


def read_points(X: Any, metric: str, pool: Pool) -> tuple[Any, NDArray]:
    """Return the prepared rows of X, and their fingerprints."""
    if is_dask(X):
        from skmbo.graph._index.chunked.points import read_chunks

        return read_chunks(X, metric)
    points = prepare(X, metric)
    return points, fingerprints(points, pool)


def blank_rows(points: Any, metric: str) -> NDArray:
    """Mark the zero rows, if they are equally far from all others."""
    if is_chunked(points):
        return points.blank
    return zero_rows(points) if zero_is_blank(points, metric) else np.zeros(points.shape[0], bool)


def choose_algorithm(algorithm: str, points: Any, metric: str) -> str:
    """Resolve "auto". Over chunks, the approximate search is "cells"."""
    if not is_chunked(points):
        return _search.choose_algorithm(algorithm, points, metric)
    cheap = _search.all_pairs_are_cheap(points.shape, metric)
    return "exact" if algorithm == "exact" or (algorithm == "auto" and cheap) else "cells"


def search_among(
    points: Any, n_neighbors: int, metric: str, algorithm: str, seed: int, pool: Pool
) -> Neighbors:
    """Find each row's nearest other rows, by a resolved `algorithm`."""
    if not is_chunked(points):
        return _search.search_among(points, n_neighbors, metric, algorithm, seed, pool)
    from skmbo.graph._index.chunked import index as chunked

    return chunked.search_among(points, n_neighbors, metric, algorithm, seed, pool)


def search_for(queries: Any, points: Any, n_neighbors: int, metric: str, pool: Pool) -> Neighbors:
    """Find each query's nearest points, exactly."""
    if not is_chunked(points):
        return _search.search_for(queries, points, n_neighbors, metric, pool)
    from skmbo.graph._index.chunked import index as chunked

    with reading_again():
        return chunked.search_for(queries, points, n_neighbors, metric, pool)


@contextmanager
def reading_again() -> Iterator[None]:
    """Explain a failure to read the training rows. Dask reports it in many ways."""
    try:
        yield
    except Exception as error:
        error.add_note(
            "A model fitted on Dask reads its training rows again to predict and to be saved. "
            "Keep their source, and the Client if they were persisted, until you have saved it."
        )
        raise
