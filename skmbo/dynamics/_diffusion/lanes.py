"""Short vectors for kernels, which stay in SIMD registers.

numba vectorises only long loops. A row of the state is a few numbers, and held in a register it
makes the sparse product several times as fast. That is where a fit spends most of its time after
the search.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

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
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """Read as many numbers as the tuple `width` is long, from a flat array. Nothing is checked."""
    lanes = _Lanes(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return lanes(array, offset, width), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Write into a flat array. Nothing is checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        builder.store(arguments[2], pointer, align=array.dtype.bitwidth // 8)

    return types.void(array, offset, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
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
def scaled(_: Any, factor: Any, lanes: Any) -> Any:
    """Return factor·lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, vector = arguments
        first = builder.insert_element(vector, number, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
        return builder.fmul(builder.shuffle_vector(first, first, zeros), vector, flags=["contract"])

    return lanes(lanes.dtype, lanes), generate


@intrinsic
def added(_: Any, first: Any, second: Any) -> Any:
    """Return first + second."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return first(first, first), generate


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector_type = context.get_value_type(lanes)
    return builder.bitcast(builder.gep(start, [arguments[1]]), vector_type.as_pointer())
