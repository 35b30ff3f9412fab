"""Sum a Chebyshev series in a sparse matrix on the CPU, by Clenshaw's recurrence.

numba vectorises only long loops, and a row of the state is a few numbers. So the kernel holds each
row in a SIMD register, which makes the sparse product several times as fast as SciPy's.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from skmbo._backends.threads import IS_COMPILED, Pool, blocks, kernel, split_range

_REORDER_FROM = 4000  # vertices; beyond the cache, it pays to store neighbours side by side
_WIDTHS = 4, 8, 16
_CACHE_LINE = 64
_ENTRIES_PER_THREAD = 300_000  # fewer do not pay for waking a thread at every product
_ENTRIES_PER_CALL = 50_000_000  # Python sees Ctrl-C only between calls
_CACHED_BYTES = 2**22  # larger states outgrow the near caches, and must be asked for early
_LOOKAHEAD = np.uint64(48)
_FLOORS = {32: 2.0**-60, 64: 2.0**-900}  # by the bits of a number

intrinsic: Any = extending.intrinsic  # its annotations do not drop the first argument


class Series:
    """Series in one matrix, whose rows are stored in the order that multiplies fastest."""

    def __init__(self, matrix: sp.csr_array, regions: NDArray | None, pool: Pool) -> None:
        order = _storage_order(matrix, regions)
        self._places = np.empty(len(order), matrix.indices.dtype)
        self._places[order] = np.arange(len(order))
        self._matrix, self._pool = matrix[order], pool
        self._matrix.indices = self._places.take(self._matrix.indices)

    def sum(self, coefficients: NDArray, values: NDArray, out: NDArray) -> None:
        """Set out = Σ coefficients[j]·T_j(I + matrix) values, in the matrix's precision."""
        matrix, places, pool = self._matrix, self._places, self._pool
        coefficients = coefficients.astype(matrix.dtype)
        if not IS_COMPILED:
            out[:] = _sum_plainly(matrix, coefficients, values[np.argsort(places)])[places]
            return
        fill = partial(self._fill, coefficients, np.ascontiguousarray(values), out)
        # One panel of columns at a time keeps each row in one cache line, and the memory bounded.
        panels = blocks(values.shape[1], _WIDTHS[-1])
        if len(panels) >= pool.size and matrix.nnz < _ENTRIES_PER_THREAD:
            shares = [panels[part] for part in split_range(len(panels), pool.size)]
            pool.map(partial(fill, Pool()), shares)
        else:
            fill(pool, panels)

    def _fill(
        self, coefficients: NDArray, values: NDArray, out: NDArray, pool: Pool, panels: list[slice]
    ) -> None:
        buffer = _aligned_empty(3 * len(values) * _width(panels[0]), self._matrix.dtype)
        for panel in panels:
            work = buffer[: 3 * len(values) * _width(panel)].reshape(3, len(values), -1)
            pool.map_rows(partial(_load_panel, values, self._places, panel, work[2]), work[2].shape)
            _sum_panel(self._matrix, coefficients, work, pool)
            pool.map_rows(partial(_store_panel, out, self._places, panel, work[0]), work[0].shape)


def _storage_order(matrix: sp.csr_array, regions: NDArray | None) -> NDArray:
    """Keep neighbours together for the cache, and rows of one length for the branch predictor."""
    lengths = np.diff(matrix.indptr)
    if regions is not None:
        return np.lexsort((lengths, regions))
    if len(lengths) < _REORDER_FROM:
        return np.argsort(lengths, kind="stable")
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)


def _width(panel: slice) -> int:
    return next(width for width in _WIDTHS if width >= panel.stop - panel.start)


def _sum_panel(matrix: sp.csr_array, coefficients: NDArray, work: NDArray, pool: Pool) -> None:
    """Sum the series of work[2] into work[0]."""
    _, n_rows, width = work.shape
    last = len(coefficients) - 1

    def begin(rows: slice) -> None:
        np.multiply(work[2, rows], coefficients[last], out=work[last % 2, rows])
        work[1 - last % 2, rows] = 0

    pool.map_rows(begin, (n_rows, width))
    parts = split_range(n_rows, min(pool.size, 1 + matrix.nnz // _ENTRIES_PER_THREAD))
    # Threads must meet after every product. One thread can take many in a call.
    stride = 1 + _ENTRIES_PER_CALL // (1 + matrix.nnz) if len(parts) == 1 else 1
    advance = partial(_recur, matrix.indptr, matrix.indices, matrix.data, coefficients)
    for order in range(last - 1, -1, -stride):
        orders = order, max(order - stride, -1)
        pool.map(partial(advance, work.reshape(3, -1), (0,) * width, *orders), parts)


@kernel
def _load_panel(
    values: NDArray, places: NDArray, columns: slice, panel: NDArray, rows: slice
) -> None:
    for row in range(rows.start, rows.stop):
        source, target = values[row, columns.start :], panel[places[row]]
        for k in range(len(target)):
            target[k] = source[k] if k < columns.stop - columns.start else 0


@kernel
def _store_panel(
    values: NDArray, places: NDArray, columns: slice, panel: NDArray, rows: slice
) -> None:
    for row in range(rows.start, rows.stop):
        source, target = panel[places[row]], values[row, columns.start :]
        for k in range(columns.stop - columns.start):
            target[k] = source[k]


def _sum_plainly(matrix: sp.csr_array, coefficients: NDArray, values: NDArray) -> NDArray:
    """Sum by SciPy's products, where numba is switched off."""
    newer = older = np.zeros(values.shape)
    for coefficient in coefficients[:0:-1]:
        newer, older = coefficient * values + 2 * (newer + matrix @ newer) - older, newer
    return coefficients[0] * values + newer + matrix @ newer - older


def _aligned_empty(size: int, dtype: np.dtype) -> NDArray:
    buffer = np.empty(size + _CACHE_LINE, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


@intrinsic
def _load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """Read as many numbers as the tuple `width` is long, from a flat array. Nothing is checked."""
    lanes = _Lanes(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        vector_type = context.get_value_type(lanes)
        return builder.load(pointer, align=array.dtype.bitwidth // 8, typ=vector_type)

    return lanes(array, offset, width), generate


@intrinsic
def _store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Write into a flat array. Nothing is checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        builder.store(arguments[2], pointer, align=array.dtype.bitwidth // 8)

    return types.void(array, offset, lanes), generate


@intrinsic
def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring this place of a flat array into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, flag = context.get_value_type(types.voidptr), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        pointer = _pointer(context, builder, signature, arguments, _Lanes(array.dtype, 1))
        reading, keep_close, data = flag(0), flag(3), flag(1)
        builder.call(function, [builder.bitcast(pointer, address), reading, keep_close, data])

    return types.void(array, offset), generate


@intrinsic
def _scaled(_: Any, factor: Any, lanes: Any) -> Any:
    """Return factor·lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, vector = arguments
        first = builder.insert_element(vector, number, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
        return builder.fmul(builder.shuffle_vector(first, first, zeros), vector, flags=["contract"])

    return lanes(lanes.dtype, lanes), generate


@intrinsic
def _added(_: Any, first: Any, second: Any) -> Any:
    """Return first + second."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return first(first, first), generate


@intrinsic
def _flushed(_: Any, lanes: Any) -> Any:
    """Round what is far below 1 to a multiple of a normal number. Subnormal ones are very slow."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floor = ir.Constant(arguments[0].type, [_FLOORS[lanes.dtype.bitwidth]] * lanes.count)
        return builder.fsub(builder.fadd(arguments[0], floor), floor)

    return lanes(lanes), generate


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    """Name every type, and let numba make the pointer's, so that it may be typed or opaque."""
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    place = builder.gep(start, [arguments[1]], source_etype=context.get_value_type(lanes.dtype))
    return builder.bitcast(place, context.get_value_type(types.CPointer(lanes)))


@kernel
def _recur(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    coefficients: NDArray,
    work: NDArray,
    width: tuple,
    first_order: int,
    stop_order: int,
    rows: slice,
) -> None:
    """Set b_j = c_j·values + 2·(I + matrix) b_(j+1) − b_(j+2) on `rows`; at j = 0 the 2 is a 1.

    b_j is work[j % 2], and `values` is work[2].
    """
    size, values = len(width), work[2]
    is_large = values.nbytes > _CACHED_BYTES
    prefetch_end = np.uint64(max(len(data) - int(_LOOKAHEAD), 0))
    for order in range(first_order, stop_order, -1):
        older, newer = work[order % 2], work[1 - order % 2]
        for row in range(rows.start, rows.stop):
            place = row * size
            own = _load(newer, place, width)
            total = other = _scaled(0.0, own)
            entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
            while entry + np.uint64(1) < end:  # two sums, so that neither waits for the other
                if is_large and entry < prefetch_end:
                    _prefetch(newer, indices[entry + _LOOKAHEAD] * size)
                    _prefetch(newer, indices[entry + _LOOKAHEAD - np.uint64(1)] * size)
                total = _added(
                    total, _scaled(data[entry], _load(newer, indices[entry] * size, width))
                )
                entry += np.uint64(1)
                other = _added(
                    other, _scaled(data[entry], _load(newer, indices[entry] * size, width))
                )
                entry += np.uint64(1)
            if entry < end:
                total = _added(
                    total, _scaled(data[entry], _load(newer, indices[entry] * size, width))
                )
            total = _scaled(2.0 if order else 1.0, _added(own, _added(total, other)))
            total = _added(total, _scaled(coefficients[order], _load(values, place, width)))
            total = _added(total, _scaled(-1.0, _load(older, place, width)))
            _store(older, place, _flushed(total))
