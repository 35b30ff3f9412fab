"""Check X."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from skmbo._input.cells import explain_cells, has_hidden_gaps
from skmbo._input.dask_collections import as_row_chunks
from skmbo._runtime.dask_scheduler import is_dask, with_lengths
from skmbo._runtime.tensors import to_host


@dataclass(frozen=True)
class Columns:
    """The number of columns of the training X, and their names if it had any."""

    count: int
    names: NDArray | None

    @classmethod
    def of(cls, model: Any) -> Self:
        """Read them from the attributes in which scikit-learn records them."""
        return cls(model.n_features_in_, getattr(model, "feature_names_in_", None))


def takes_graph(model: Any) -> bool:
    """Say whether the model's parameters make X a matrix of distances or of edge weights."""
    return any(str(getattr(model, name, "")) == "precomputed" for name in ("metric", "affinity"))


def read_training_features(estimator: BaseEstimator, X: Any) -> tuple[Any, Columns]:
    """Return X in a form that an index can read, and its columns. `estimator` is not changed."""
    recorder = BaseEstimator()
    if is_dask(X):
        X = with_lengths(check_chunked(X, recorder, reset=True))
    else:
        X = check_in_memory(X, recorder, reset=True, ensure_min_samples=2, estimator=estimator)
    return X, Columns.of(recorder)


def check_rows(X: Any) -> Any:
    """Return X as `read_training_features` does, for a caller that is no estimator."""
    if is_dask(X):
        return with_lengths(as_row_chunks(X))
    return _checked(
        X, partial(check_array, accept_sparse="csr", ensure_min_samples=2, input_name="X")
    )


def check_in_memory(X: Any, model: BaseEstimator, *, reset: bool, **checks: Any) -> Any:
    """Return X as a finite array or CSR matrix, and record or check its columns."""
    if hasattr(X, "columns") and len(X.columns) == 0:
        raise ValueError("X has no columns. If it comes from a CSV file, check the separator.")
    check = partial(validate_data, model, reset=reset, accept_sparse="csr", **checks)
    return _checked(X, check, is_given=takes_graph(checks.get("estimator", model)))


def check_chunked(X: Any, model: BaseEstimator, *, reset: bool) -> Any:
    """Return X as an array of row chunks, and record or check its columns. No row is read."""
    chunks = as_row_chunks(X)
    header = np.zeros((1, chunks.shape[1]))
    if hasattr(X, "columns"):
        import pandas as pd

        header = pd.DataFrame(header, columns=X.columns)
    validate_data(model, header, reset=reset)
    return chunks


def check_chunk(chunk: Any) -> NDArray:
    """Check one chunk as it is read, as all of X is checked in memory."""
    if sp.issparse(chunk):
        raise ValueError("The chunks of X are sparse. Make them dense, or pass X.compute().")
    check = partial(check_array, ensure_min_samples=0, input_name="X", estimator="skmbo")
    return _checked(chunk, check, scope="In a chunk, whose rows are counted from its start, ")


def _checked(
    X: Any, check: Callable[[Any], Any], *, scope: str = "", is_given: bool = False
) -> Any:
    """Run one of scikit-learn's checks. Where cells fail it, or slip past it, say which."""
    X = to_host(X)
    try:
        with np.errstate(all="ignore"):  # the check for infinity sums X
            array = check(X)
    except (TypeError, ValueError) as error:
        if "feature names" in str(error) or not (faults := explain_cells(X, is_given)):
            raise
        raise ValueError(scope + faults) from error
    if has_hidden_gaps(X) or (array.dtype.kind in "mM" and np.isnat(array).any()):
        raise ValueError(scope + explain_cells(X, is_given))
    return array
