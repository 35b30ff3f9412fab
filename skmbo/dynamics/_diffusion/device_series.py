"""Sum a Chebyshev series on a PyTorch device, by the recurrence of `series`."""

from typing import TYPE_CHECKING

import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.tensors import namespace
from skmbo._runtime.threads import blocks

if TYPE_CHECKING:
    from torch import Tensor

    from skmbo._runtime.device import Device

_BYTES_PER_ENTRY = 48  # of the values, in all their copies


class DeviceSeries:
    """Series in one matrix, which stays on the device."""

    def __init__(self, matrix: sp.csr_array, device: "Device") -> None:
        self._device = device
        with device.working():
            self._matrix = device.send_sparse(
                matrix if matrix.has_sorted_indices else matrix.sorted_indices()
            )

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(I + matrix) values, in the matrix's precision."""
        with self._device.working():
            width = max(self._device.room() // (_BYTES_PER_ENTRY * len(values)), 1)
            for panel in blocks(values.shape[1], width):
                source = self._device.send(values[:, panel]).to(self._matrix.dtype)
                total = self._sum_panel(coefficients.tolist(), source)
                target = namespace(total).from_numpy(out[:, panel])
                target.copy_(total.to(target.dtype))

    def _sum_panel(self, coefficients: list[float], values: "Tensor") -> "Tensor":
        newer, older = coefficients[-1] * values, values.new_zeros(values.shape)
        for order in range(len(coefficients) - 2, -1, -1):
            factor = 2 if order else 1
            older.addmm_(self._matrix, newer, beta=-1, alpha=factor)
            older.add_(newer, alpha=factor).add_(values, alpha=coefficients[order])
            newer, older = older, newer
        return newer
