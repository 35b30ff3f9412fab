"""Check X."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data


def check_features(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Return X as a finite array or CSR matrix, and record or check its columns."""
    with np.errstate(all="ignore"):  # the check for infinity sums X
        return validate_data(
            estimator, X, reset=reset, accept_sparse="csr", ensure_min_samples=2 if reset else 1
        )
