"""Arithmetic that takes NumPy's arrays, CSR arrays and PyTorch's tensors alike."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.utils.extmath import safe_sparse_dot

from skmbo._backends.threads import blocks

_SAMPLE_SIZE = 256
_ENTRIES_IN_CACHE = 2**15


def is_tensor(value: Any) -> bool:
    """Say whether `value` is a PyTorch tensor, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def namespace(array: Any) -> Any:
    """Return the module whose functions take the array."""
    return sys.modules["torch"] if is_tensor(array) else np


def like(array: Any, values: Any) -> Any:
    """Return an array of `values` that lies where `array` does, and has its precision."""
    if is_tensor(array):
        return array.new_tensor(for_torch(values))
    return values.astype(array.dtype, copy=False)


def for_torch(array: Any) -> NDArray:
    """Return an array in C order with no negative stride, which PyTorch would refuse."""
    array = np.ascontiguousarray(array)
    # NumPy counts a reversed axis of length one as contiguous.
    return array.copy() if min(array.strides) < 0 else array


def to_numpy(value: Any) -> Any:
    """Return a tensor as a NumPy or a CSR array, which may share its memory; all else as it is.

    The tensors in a list are converted too.
    """
    if type(value) in (list, tuple) and "torch" in sys.modules:
        return type(value)(to_numpy(each) if is_tensor(each) else each for each in value)
    if not is_tensor(value):
        return value
    torch, tensor = sys.modules["torch"], value.detach()
    if tensor.layout != torch.strided and (tensor.dense_dim() or tensor.ndim != 2):
        tensor = tensor.cpu().to_dense()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return sp.csr_array((to_numpy(entries.values()), to_numpy(entries.indices())), tensor.shape)
    if tensor.is_floating_point() and tensor.itemsize < 4:  # NumPy lacks most of these types
        tensor = tensor.cpu().float()  # in this order the device needs no room for it
    return tensor.numpy(force=True)[()]


def dense(rows: Any) -> Any:
    """Return sparse rows as an array, and others as they are."""
    return rows.toarray() if sp.issparse(rows) else rows


def inner_products(rows: Any, others: Any) -> NDArray:
    """Return rows · othersᵀ as a dense array, in the precision of `rows`."""
    if is_tensor(rows):
        return rows @ like(rows, others).T
    return safe_sparse_dot(rows, like(rows, others).T, dense_output=True)


def squared_lengths(rows: Any) -> NDArray:
    """Return each row's sum of squares."""
    if isinstance(rows, np.ndarray):
        return np.einsum("ij,ij->i", rows, rows)
    return (rows * rows).sum(axis=1)


def largest_entries(rows: Any) -> NDArray:
    """Return each row's largest absolute value."""
    if sp.issparse(rows):
        return abs(rows).max(axis=1).toarray().ravel()
    return np.maximum(rows.max(axis=1), -rows.min(axis=1))


def cache_blocks(array: Any, block_size: int) -> list[slice]:
    """Cut an array's rows into blocks that suit the CPU's cache. A tensor stays whole."""
    return [slice(None)] if is_tensor(array) else blocks(array.shape[0], block_size)


def shift_and_scale(points: Any, centre: NDArray, scale: float, dtype: type) -> Any:
    """Return (points − centre)·scale, rounded to `dtype` only at the end."""
    if is_tensor(points):
        scaled = (points - like(points, centre)) * scale
        return scaled.to(getattr(namespace(points), np.dtype(dtype).name)).contiguous()
    if sp.issparse(points):
        if centre.any():
            points = points - sp.csr_array(np.ones((points.shape[0], 1))) @ sp.csr_array([centre])
        return compact(points * scale).astype(dtype, copy=False)
    result = np.empty(points.shape, dtype)
    for block in blocks(len(points), 1 + _ENTRIES_IN_CACHE // points.shape[1]):
        np.multiply(points[block] - centre, scale, out=result[block], casting="same_kind")
    return result


def unit_scale(points: Any) -> float:
    """Return a power of two that brings the largest entry near 1. It changes no digit."""
    values = points.data if sp.issparse(points) else points
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return float(np.ldexp(1.0, -np.clip(np.frexp(largest)[1], -1000, 1000)))


def typical_row(points: Any) -> NDArray:
    """Return the column medians of a sample: a centre that outliers do not move."""
    sample = points[:: sample_stride(points.shape[0])]
    if not sp.issparse(sample):
        return np.partition(sample, len(sample) // 2, axis=0)[len(sample) // 2].astype(np.float64)
    centre = np.zeros(sample.shape[1])
    full = np.bincount(sample.indices, minlength=len(centre)) > sample.shape[0] / 2
    centre[full] = np.median(sample[:, full].toarray(), axis=0)
    return centre


def sample_stride(n_rows: int) -> int:
    """Return the spacing of the rows that stand for all in a quick estimate."""
    return 1 + n_rows // _SAMPLE_SIZE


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


def stack_blocks(parts: Sequence[Any]) -> Any:
    """Join dense or sparse blocks of rows. If any is sparse, so is the result."""
    if any(map(sp.issparse, parts)):
        return compact(sp.vstack([sp.csr_array(part) for part in parts], format="csr"))
    return np.concatenate(parts)


def side_by_side(*parts: NDArray, dtype: type) -> NDArray:
    """Join tables that have the same rows, in C order."""
    shape = len(parts[0]), sum(part.shape[1] for part in parts)
    return np.concatenate(parts, axis=1, out=np.empty(shape, dtype))


def by_blocks(function: Callable[..., NDArray], *arguments: Any) -> NDArray:
    """Map the rows of some arrays a few at a time, on the threads of the pool that comes last."""
    *arrays, pool = arguments
    parts = pool.map_rows(lambda rows: function(*(each[rows] for each in arrays)), arrays[0].shape)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
