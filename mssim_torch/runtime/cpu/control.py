"""Intrinsics that steer a kernel: taking work, calling by address, and the floating-point mode."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.simd import FEATURES, I32, I64, emit_call

# x86's control word: round to nearest, no traps, and denormals read and written as zero.
FLUSH_DENORMALS = 0x9FC0


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically increment the int64 that `counter` points to, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], I64.as_pointer())
        return builder.atomic_rmw("add", pointer, I64(1), "monotonic")

    return types.int64(counter), emit


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of int64, float64 and records."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = cgutils.unpack_tuple(builder, args[1])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.int64, arguments), emit


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode and return the old one.

    Denormals cost x86 about a hundred cycles each. Other processors are left alone.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+sse2" not in FEATURES:
            return args[0]
        slot = cgutils.alloca_once(builder, I32)
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        emit_call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
        previous = builder.load(slot)
        builder.store(args[0], slot)
        emit_call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
        return previous

    return types.int32(types.int32), emit
