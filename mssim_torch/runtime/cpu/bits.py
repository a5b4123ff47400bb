"""Comparisons of vectors as the bits of an integer, to count lanes or to visit a few of them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.simd import I64


@intrinsic
def lanes_below(typing: Any, a: Any, b: Any) -> Any:
    """Bit i says whether lane i of `a` is below that of `b`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(a.lanes))
        return builder.zext(bits, I64)

    return types.int64(a, a), emit


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(*args)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit
