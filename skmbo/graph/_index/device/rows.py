"""Blocks of dense rows that a device works on, one after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._runtime.tensors import is_tensor, to_host
from skmbo._runtime.threads import Pool, blocks
from skmbo.graph._index.rows import MemoryRows, Rows

if TYPE_CHECKING:
    from torch import Tensor

    from skmbo._runtime.device import Device

# What a function may need for each row: copies of it, and of its distances to the landmarks.
_BYTES_PER_COLUMN, _BYTES_PER_ROW = 40, 16_000


@dataclass(frozen=True)
class DeviceRows(Rows):
    """Each block is a function that returns a tensor.

    A `function` gets it in double precision, which no setting of PyTorch's can make coarser. The
    blocks that it makes stay on the device while there is room, and else wait on the host.
    """

    device: "Device"
    pool: Pool

    @classmethod
    def split(cls, points: NDArray, device: "Device", pool: Pool) -> Self:
        """Cut an array into blocks that suit the device's free memory."""
        device.keep(points)
        row_size = _BYTES_PER_ROW + _BYTES_PER_COLUMN * points.shape[1]
        cuts = blocks(len(points), 1 + device.room() // row_size)
        sizes = [cut.stop - cut.start for cut in cuts]
        readers = [partial(device.read, points, cut) for cut in cuts]
        return cls(readers, sizes, points.shape[1], device, pool)

    def map(self, function: Callable[..., Any], *by_row: NDArray) -> Self:
        """Make the blocks now, and keep them."""
        room, readers = self.device.room(), []
        with self.device.working():
            for block in self._call(function, by_row):
                room -= block.nbytes
                readers.append(_Stored(block if room >= 0 else to_host(block), self.device))
        return replace(self, blocks=readers)

    def gather(self) -> NDArray:
        """Bring the blocks to the host."""
        with self.device.working():
            parts = [to_host(_content(block)) for block in self.blocks]
        return np.concatenate(parts)

    def sum(self, function: Callable[..., Any], *by_row: NDArray) -> NDArray:
        """Add the terms on the host."""
        with self.device.working():
            return reduce(add, map(to_host, self._call(function, by_row)))

    def select(self, numbers: NDArray) -> Rows:
        """Bring the rows to the host, where the models are fitted."""
        ends = np.cumsum(self.sizes)
        parts = np.split(numbers, np.searchsorted(numbers, ends[:-1]))
        with self.device.working():
            selected = [
                to_host(block()[self.device.send(part - start)])
                for block, part, start in zip(self.blocks, parts, ends - self.sizes, strict=True)
                if len(part)
            ]
        return MemoryRows.split(np.concatenate(selected), self.pool)

    def _call(self, function: Callable[..., Any], by_row: tuple) -> Iterator[Any]:
        for block, *parts in self._arguments(*by_row):
            yield function(block().double(), *parts)


@dataclass(frozen=True)
class _Stored:
    """A block that a function made, on the device or on the host."""

    content: Any
    device: "Device"

    def __call__(self) -> "Tensor":
        return self.content if is_tensor(self.content) else self.device.send(self.content)


def _content(block: Callable[[], "Tensor"]) -> Any:
    return block.content if isinstance(block, _Stored) else block()
