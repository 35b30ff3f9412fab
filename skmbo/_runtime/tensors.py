"""Treat NumPy's arrays and PyTorch's tensors alike. PyTorch is never imported here."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


def is_tensor(value: Any) -> bool:
    """Say whether `value` is a PyTorch tensor."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def namespace(array: Any) -> Any:
    """Return the module whose functions take the array."""
    return sys.modules["torch"] if is_tensor(array) else np


def cast(array: Any, dtype: Any) -> Any:
    """Return the array in C order and in one of NumPy's types, without a copy if it is so."""
    if is_tensor(array):
        return array.to(getattr(namespace(array), np.dtype(dtype).name)).contiguous()
    return np.asarray(array, dtype, order="C")


def for_torch(array: Any) -> NDArray:
    """Return an array in C order with no negative stride, which PyTorch would refuse."""
    array = np.ascontiguousarray(array)
    # NumPy counts a reversed axis of length one as contiguous.
    return array.copy() if min(array.strides) < 0 else array


def like(array: Any, values: Any) -> Any:
    """Return an array of `values` that lies where `array` does, and has its precision."""
    if is_tensor(array):
        return array.new_tensor(for_torch(values))
    return values.astype(array.dtype, copy=False)


def to_host(value: Any) -> Any:
    """Return a tensor as a NumPy or a CSR array, which may share its memory; all else as it is."""
    if not is_tensor(value):
        return value
    torch, tensor = sys.modules["torch"], value.detach()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return sp.csr_array((to_host(entries.values()), to_host(entries.indices())), tensor.shape)
    if tensor.is_floating_point() and tensor.itemsize < 4:  # NumPy lacks most of these types
        tensor = tensor.cpu().float()  # in this order the device needs no room for it
    return tensor.numpy(force=True)


def all_to_host(value: Any) -> Any:
    """Apply `to_host`, also within plain dictionaries, lists and tuples."""
    if type(value) is dict:
        return {key: all_to_host(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(all_to_host, value))
    return to_host(value)
