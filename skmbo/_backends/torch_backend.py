"""A PyTorch device, for the length of one call. All that it returns is NumPy's."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import scipy.sparse as sp
import torch
from numpy.typing import NDArray

from skmbo._backends.arrays import for_torch, is_tensor, to_numpy
from skmbo._backends.base import Backend, NearestLists, Rows
from skmbo._backends.threads import blocks
from skmbo._backends.torch_search import screen_on_device

_ROOM_SHARE = 4  # the points, a copy of them and one step's work may all be there at once
_ASSUMED_FREE = 2**30  # bytes, where the device does not tell, as the CPU does not
_BYTES_PER_SERIES_ENTRY = 48  # of the values, in all their copies
# What a pass may need for each row: copies of it, and of its distances to the landmarks.
_BYTES_PER_COLUMN, _BYTES_PER_ROW = 40, 16_000
_OUT_OF_MEMORY = "out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED"

# One step at a time, so that the free memory stays as a step found it.
_lock = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class TorchBackend(Backend):
    """The device at `place`, beside the CPU's threads. Sparse rows stay with those."""

    place: torch.device
    _kept: dict[int, tuple[NDArray, torch.Tensor]] = field(default_factory=dict)

    searches_any_size = True

    def split(self, points: Any) -> Rows:
        """Cut an array into blocks that suit the device's free memory."""
        if sp.issparse(points):
            return super().split(points)
        row_size = _BYTES_PER_ROW + _BYTES_PER_COLUMN * points.shape[1]
        kept, cuts = self.keep(points), blocks(len(points), 1 + self.room() // row_size)
        sizes = [cut.stop - cut.start for cut in cuts]
        return _TorchRows([kept[cut] for cut in cuts], sizes, points.shape[1], self)

    def series(self, matrix: sp.csr_array, regions: NDArray | None) -> Any:
        """Send the matrix."""
        return _TorchSeries(matrix, self)

    def screen(self, lists: NearestLists) -> NDArray:
        """Rule points out in half precision."""
        return screen_on_device(lists, self)

    def note_search_on_cpu(self, reason: str) -> None:
        """Say so if progress is shown."""
        self.say(f"The neighbours are searched on the CPU, because {reason}.")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Hold the device for one step, in which no setting of the user's lowers the precision."""
        as_typed = torch.autocast(self.place.type, enabled=False)
        with _lock, _clear_memory_errors(self.place), as_typed:
            yield
            # The next step may be on another stream.
            torch.get_device_module(self.place).synchronize(self.place)

    def room(self) -> int:
        """Return the bytes that may be taken now, for one purpose."""
        return _free_bytes(torch.get_device_module(self.place), self.place) // _ROOM_SHARE

    def send(self, array: Any) -> torch.Tensor:
        """Return a copy of an array, or a tensor as it is."""
        return array if is_tensor(array) else torch.tensor(for_torch(array), device=self.place)

    def keep(self, array: NDArray) -> Any:
        """Return the array's copy on the device, made once. Without room, return the array."""
        with self.working():
            if id(array) not in self._kept and array.nbytes <= self.room():
                self._kept[id(array)] = array, self.send(array)  # held, so its id is not reused
        return self._kept.get(id(array), [array])[-1]

    def read(self, array: NDArray, rows: slice | NDArray) -> torch.Tensor:
        """Return some rows of an array in double precision, from its copy if that was kept."""
        return self.send(self._kept.get(id(array), [array])[-1][rows]).double()


def find_device(name: Any) -> torch.device:
    """Return the device with its number, since "cuda" means another card in each thread."""
    try:
        torch.get_device_module(torch.device(name))
        with _clear_memory_errors(name):
            place = torch.empty(0, device=name).device
            _try_out(place)
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # PyTorch raises all
        raise ValueError(
            f"device='{name}' cannot be used here. It must be present, and have double precision "
            "and sparse products. Check its name and your build of PyTorch, or set device=None to "
            f"work on the CPU. PyTorch says: {str(error).partition(chr(10))[0][:200]}"
        ) from error
    return place


class _TorchRows(Rows):
    """Blocks that stay on the device while there is room, and else wait on the host.

    A function gets them in double precision, which no setting of PyTorch's can make coarser.
    """

    pool: TorchBackend

    def collect(self) -> list[Any]:
        with self.pool.working():
            return [to_numpy(block) for block in self.blocks]

    def select(self, numbers: NDArray) -> Rows:
        """Bring the rows to the host, where the models are fitted."""
        return Backend.split(self.pool, super().select(numbers).gather())

    def _call(self, function: Callable[..., Any], arguments: list[tuple]) -> list[Any]:
        room, results = self.pool.room(), []
        with self.pool.working():
            for block, *parts in arguments:
                result = function(self.pool.send(block).double(), *parts)
                room -= result.nbytes
                results.append(result if room >= 0 else to_numpy(result))
        return results


class _TorchSeries:
    """Chebyshev series in one matrix, which stays on the device."""

    def __init__(self, matrix: sp.csr_array, device: TorchBackend) -> None:
        self._device = device
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        with device.working():
            self._matrix = _csr_tensor(matrix, device.place)

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(matrix/2) values, in the matrix's precision."""
        with self._device.working():
            width = max(self._device.room() // (_BYTES_PER_SERIES_ENTRY * len(values)), 1)
            for panel in blocks(values.shape[1], width):
                source = self._device.send(values[:, panel]).to(self._matrix.dtype)
                total = self._sum_panel(coefficients.tolist(), source)
                target = torch.from_numpy(out[:, panel])
                target.copy_(total.to(target.dtype))

    def _sum_panel(self, coefficients: list[float], values: torch.Tensor) -> torch.Tensor:
        newer, older = coefficients[-1] * values, values.new_zeros(values.shape)
        for order in range(len(coefficients) - 2, -1, -1):
            older.addmm_(self._matrix, newer, beta=-1, alpha=1 if order else 0.5)
            older.add_(values, alpha=coefficients[order])
            newer, older = older, newer
        return newer


def _free_bytes(module: Any, place: torch.device) -> int:
    if not hasattr(module, "mem_get_info"):
        return _ASSUMED_FREE
    with module.device(place):  # asking for the fraction would switch the current card
        free, total = module.mem_get_info(place)
        try:
            usable = free + module.memory_reserved(place)  # PyTorch keeps what it has freed
            if hasattr(module, "get_per_process_memory_fraction"):
                usable = min(usable, int(total * module.get_per_process_memory_fraction(place)))
            return max(usable - module.memory_allocated(place), 0)
        except RuntimeError:  # another allocator, such as RMM's, tells nothing of its pool
            return max(free, _ASSUMED_FREE)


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
