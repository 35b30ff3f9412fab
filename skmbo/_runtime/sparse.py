"""Helpers for CSR arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from skmbo._runtime.threads import Pool


def compact(matrix: Any) -> sp.csr_array:
    """Return `matrix` as CSR with 32-bit indices where they fit, so that kernels compile once."""
    matrix = sp.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def row_of_entries(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def by_strips(make: Callable[[slice], Any], like: sp.csr_array, pool: Pool) -> sp.csr_array:
    """Return a matrix of about the size of `like`, whose rows threads `make` in strips."""
    strips = pool.map(lambda rows: compact(make(rows)), pool.strips(like.shape[0], like.nnz))
    return strips[0] if len(strips) == 1 else compact(sp.vstack(strips, format="csr"))
