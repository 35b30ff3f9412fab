"""The kernel of the sparse product, on short vectors that stay in SIMD registers.

numba vectorises only long loops. A row of the state is a few numbers, and held in a register it
makes the sparse product several times as fast. That is where a fit spends most of its time after
the search.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model
from numpy.typing import NDArray

from skmbo._runtime.compile import kernel

_CACHED_BYTES = 2**22  # larger states outgrow the near caches, and must be asked for early
_LOOKAHEAD = np.uint64(48)
_FLOORS = {32: 2.0**-60, 64: 2.0**-900}  # by the bits of a number

intrinsic: Any = extending.intrinsic  # its annotations do not drop the first argument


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
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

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
        address, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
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
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector_type = context.get_value_type(lanes)
    return builder.bitcast(builder.gep(start, [arguments[1]]), vector_type.as_pointer())


@kernel
def recur(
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
