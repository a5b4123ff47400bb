"""Comparisons of vectors as the bits of an integer, to count lanes or to visit a few of them."""

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.emitting import (
    I1,
    I64,
    Builder,
    Typed,
    Typing,
    Value,
    VectorType,
    typed,
)


@intrinsic
def lanes_below(_: Typing, a: VectorType, b: VectorType) -> Typed:
    """Bit i says whether lane i of `a` is below that of `b`."""

    def emit(builder: Builder, a: Value, b: Value) -> Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, I64)

    return typed(types.int64(a, a), emit)


@intrinsic
def bit_count(_: Typing, bits: types.Integer) -> Typed:
    return typed(types.int64(types.int64), lambda builder, bits: builder.ctpop(bits))


@intrinsic
def lowest_bit(_: Typing, bits: types.Integer) -> Typed:
    """The place of the lowest bit that is set."""
    return typed(types.int64(types.int64), lambda builder, bits: builder.cttz(bits, I1(0)))
