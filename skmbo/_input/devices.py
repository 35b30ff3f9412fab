"""Read `device`. PyTorch is imported only if one is named, or X lies on one."""

import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from skmbo._input.wording import plain
from skmbo._runtime.progress import say
from skmbo._runtime.tensors import is_tensor

if TYPE_CHECKING:
    from skmbo._runtime.device import Device


def read_device(device: Any, X: Any = None) -> "Device | None":
    """Return the device that is named, or else the GPU that X lies on. None is the CPU's path."""
    own = X.device if is_tensor(X) and X.device.type != "cpu" else None
    _check_type(device)
    if device is not None:
        return _open(own if own is not None and str(device) == own.type else device)
    with suppress(ValueError):  # nobody asked for it
        return None if own is None else _open(own)
    return None


def device_if_usable(device: Any, X: Any = None, verbose: bool = False) -> "Device | None":
    """Read the device of a fitted model, which may have been moved to a machine without it."""
    _check_type(device)
    try:
        return read_device(device, X)
    except (ImportError, ValueError):
        say(f"device='{device}' cannot be used on this machine, so the CPU answers.", verbose)
        return None


def use_in_place(device: "Device | None", X: Any, checked: Any) -> None:
    """If X is a dense tensor on the device, have the device read it in place of its copy."""
    is_there = device is not None and is_tensor(X) and X.device == device.place
    if device is not None and is_there and X.layout == sys.modules["torch"].strided:
        device.set_mirror(checked, X.detach().__getitem__)


def is_torch_device(value: Any) -> bool:
    """Say whether `value` is a `torch.device`."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.device)


def _check_type(device: Any) -> None:
    if not (device is None or isinstance(device, str) or is_torch_device(device)):
        raise ValueError(
            f"device must be None, or a PyTorch device such as 'cuda', but is {plain(device)!r}."
        )


def _open(name: Any) -> "Device":
    try:
        from skmbo._runtime.device import Device
    except (ImportError, OSError) as error:  # the latter where its libraries do not load
        raise ImportError(
            f"device='{name}' needs PyTorch. Install it with: pip install 'skmbo[gpu]'. Or set "
            "device=None, to work on the CPU."
        ) from error
    try:
        return Device(name)
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # PyTorch raises all
        raise ValueError(
            f"device='{name}' cannot be used here. It must be present, and have double precision "
            "and sparse products. Check its name and your build of PyTorch, or set device=None to "
            f"work on the CPU. PyTorch says: {str(error).partition(chr(10))[0][:200]}"
        ) from error
