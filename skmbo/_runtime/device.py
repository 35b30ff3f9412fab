"""A PyTorch device, for the length of one call. No other module imports PyTorch."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.sparse as sp
import torch
from numpy.typing import NDArray

from skmbo._runtime.tensors import for_torch

# It returns some rows of an array, given as a slice or by their numbers, from the device's memory.
Mirror = Callable[[Any], torch.Tensor]

_ROOM_SHARE = 4  # the points, a copy of them and one step's work may all be there at once
_ASSUMED_FREE = 2**30  # bytes, where the device does not tell, as the CPU does not
_OUT_OF_MEMORY = "out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED"
_HALF_SUMS = "allow_fp16_reduced_precision_reduction", "allow_fp16_accumulation"

# One step at a time, so that the free memory and PyTorch's switches stay as a step found them.
_lock = threading.RLock()


class Device:
    """Where tensors are made, and which arrays of the host already have a mirror there.

    `name` is a string or a `torch.device`. If it cannot be used, PyTorch's own error is raised.
    """

    def __init__(self, name: Any) -> None:
        self._module = torch.get_device_module(torch.device(name))
        with _clear_memory_errors(name):
            # "cuda" means another card in each thread, so it gets its number now.
            self.place = torch.empty(0, device=name).device
            _try_out(self.place)
        self._mirrors: dict[int, tuple[NDArray, Mirror]] = {}

    @contextmanager
    def working(self) -> Iterator[None]:
        """Hold the device for one step, in which no setting of the user's lowers the precision."""
        as_typed = torch.autocast(self.place.type, enabled=False)
        with _lock, _clear_memory_errors(self.place), as_typed, _single_precision_sums():
            yield
            self._module.synchronize(self.place)  # the next step may be on another stream

    def room(self) -> int:
        """Return the bytes that may be taken now, for one purpose."""
        return _free_bytes(self._module, self.place) // _ROOM_SHARE

    def send(self, array: NDArray) -> torch.Tensor:
        """Return a copy of an array."""
        return torch.tensor(for_torch(array), device=self.place)

    def send_sparse(self, matrix: sp.csr_array) -> torch.Tensor:
        """Return a copy of a CSR array whose indices are sorted."""
        return _csr_tensor(matrix, self.place)

    def read(self, array: NDArray, rows: slice | NDArray) -> torch.Tensor:
        """Return some rows of an array in double precision: from its mirror, or else as a copy."""
        if (mirror := self.mirror_of(array)) is None:
            return self.send(array[rows]).double()
        return mirror(rows if isinstance(rows, slice) else self.send(rows)).double().contiguous()

    def mirror_of(self, array: Any) -> Mirror | None:
        """Return the mirror of this very array, if it has one."""
        return self._mirrors.get(id(array), (None, None))[1]

    def set_mirror(self, array: NDArray, mirror: Mirror) -> None:
        """Have the rows of an array read from the device's own memory."""
        self._mirrors[id(array)] = array, mirror  # while the array is held, its id is not reused

    def keep(self, array: NDArray) -> None:
        """Give an array a mirror if there is room. If not, it is sent anew for each pass."""
        with self.working():
            if self.mirror_of(array) is None and array.nbytes <= self.room():
                self.set_mirror(array, self.send(array).__getitem__)


def _free_bytes(module: Any, place: torch.device) -> int:
    if not hasattr(module, "mem_get_info"):
        return _ASSUMED_FREE
    free, total = module.mem_get_info(place)
    usable = free + module.memory_reserved(place)  # PyTorch keeps what it has freed
    if hasattr(module, "get_per_process_memory_fraction"):
        usable = min(usable, int(total * module.get_per_process_memory_fraction(place)))
    return max(usable - module.memory_allocated(place), 0)


def _csr_tensor(matrix: sp.csr_array, place: torch.device) -> torch.Tensor:
    starts, columns, values = (
        torch.tensor(part, device=place) for part in (matrix.indptr, matrix.indices, matrix.data)
    )
    return torch.sparse_csr_tensor(
        starts, columns, values, matrix.shape, device=place, check_invariants=False
    )


@cache
def _try_out(place: torch.device) -> None:
    """Ask for what some devices lack: double precision, and sparse products."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch warns once that sparse tensors are in beta
        identity = _csr_tensor(sp.eye_array(2, format="csr"), place)
        ones = torch.ones(2, 2, dtype=torch.float64, device=place)
        ones.addmm(identity, ones).cpu()


@contextmanager
def _single_precision_sums() -> Iterator[None]:
    """Have CUDA add half-precision products in single precision, as the search's bounds assume."""
    switches = torch.backends.cuda.matmul
    lax = [name for name in _HALF_SUMS if getattr(switches, name)]
    try:
        for name in lax:
            setattr(switches, name, False)
        yield
    finally:
        for name in lax:
            setattr(switches, name, True)


@contextmanager
def _clear_memory_errors(name: Any) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        is_full = isinstance(error, torch.OutOfMemoryError)
        if not is_full and not any(sign in str(error) for sign in _OUT_OF_MEMORY):
            raise
        raise MemoryError(
            f"The device '{name}' ran out of memory, and nothing was changed. Free some of it, or "
            "set device=None and pass X as a NumPy array, to work on the CPU."
        ) from error
