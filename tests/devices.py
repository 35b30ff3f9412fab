"""The PyTorch devices that the tests run on: its CPU build, and CUDA where there is a card."""

from contextlib import contextmanager
from functools import wraps
from importlib.util import find_spec

import numpy as np
import pytest

from skmbo._backends import open_backend

HAS_TORCH = find_spec("torch") is not None
ON_DEVICE = [pytest.mark.device, pytest.mark.skipif(not HAS_TORCH, reason="needs skmbo[gpu]")]
DEVICE_NAMES = ["cpu"]
if HAS_TORCH:
    import torch

    DEVICE_NAMES += ["cuda"] * torch.cuda.is_available()
DEVICES = [pytest.param(name, marks=ON_DEVICE) for name in DEVICE_NAMES]
_TAKE_ARRAYS = "tensor", "new_tensor", "__getitem__"


def backend_on(device):
    with open_backend(1, device) as backend:
        return backend


def limit_memory(monkeypatch, free_bytes):
    monkeypatch.setattr("skmbo._backends.torch_backend._free_bytes", lambda *_: free_bytes)


def spy(monkeypatch, owner, name):
    """Return a list that gathers the arguments of each call of a method, `self` first."""
    calls, original = [], getattr(owner, name)

    @wraps(original)
    def record(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, record)
    return calls


@contextmanager
def as_on_a_gpu():
    """Refuse, in this thread, what works only for tensors that lie in the host's memory.

    That is handing one to NumPy, mixing one with an array, and making one without naming a device.
    """
    from torch.overrides import TorchFunctionMode

    class Strict(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            name, keywords = function.__name__, keywords or {}
            is_mixed = any(isinstance(each, np.ndarray) for each in arguments)
            assert not is_mixed or name in _TAKE_ARRAYS, f"{name} got an array"
            assert name != "__array__", "NumPy got a tensor"
            assert name != "numpy" or keywords.get("force"), "a tensor was not brought to the host"
            return function(*arguments, **keywords)

    with torch.device("meta"), Strict():
        yield
