"""Check X."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags
from sklearn.utils.validation import validate_data

from skmbo._input.dask_collections import as_row_chunks
from skmbo._runtime.dask_scheduler import is_dask, with_lengths


def check_features(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Return X as a finite array or CSR matrix, and record or check its columns.

    A Dask collection comes back as an array of row chunks, which are checked as they are read.
    """
    if is_dask(X):
        return _check_chunked(estimator, X, reset)
    if hasattr(X, "columns") and len(X.columns) == 0:
        raise ValueError("X has no columns. If it comes from a CSV file, check the separator.")
    with np.errstate(all="ignore"):  # the check for infinity sums X
        return validate_data(
            estimator, X, reset=reset, accept_sparse="csr", ensure_min_samples=2 if reset else 1
        )


def _check_chunked(estimator: BaseEstimator, X: Any, reset: bool) -> Any:
    chunks = as_row_chunks(X, is_given=get_tags(estimator).input_tags.pairwise)
    header = np.zeros((1, chunks.shape[1]))
    if hasattr(X, "columns"):
        import pandas as pd

        header = pd.DataFrame(header, columns=X.columns)
    validate_data(estimator, header, reset=reset)
    return with_lengths(chunks) if reset else chunks
