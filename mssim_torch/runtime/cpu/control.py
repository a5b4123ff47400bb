"""Intrinsics that steer a kernel: taking work, calling by address, and the floating-point mode."""

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.emitting import (
    I32,
    I64,
    Builder,
    Typed,
    Typing,
    Value,
    emit_call,
    typed,
)
from mssim_torch.runtime.cpu.processor import FEATURES

# x86's control word: round to nearest, no traps, and denormals read and written as zero.
FLUSH_DENORMALS = 0x9FC0


@intrinsic
def take_ticket(_: Typing, counter: types.Integer) -> Typed:
    """Atomically increment the int64 at that address, and return what it held.

    A job that hands out tasks has `next_task` as its first field, so its own address serves.
    A thread that takes a ticket sees all that the earlier takers had written by then.
    """

    def emit(builder: Builder, counter: Value) -> Value:
        pointer = builder.inttoptr(counter, I64.as_pointer())
        return builder.atomic_rmw("add", pointer, I64(1), "acq_rel")

    return typed(types.int64(counter), emit)


@intrinsic
def call(_: Typing, address: types.Integer, arguments: types.BaseTuple) -> Typed:
    """Call the C function at `address` with a tuple of int64, float64 and records."""

    def emit(builder: Builder, address: Value, arguments: Value) -> None:
        values = cgutils.unpack_tuple(builder, arguments)
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(address, function.as_pointer()), values)

    return typed(types.void(types.int64, arguments), emit)


@intrinsic
def swap_float_mode(_: Typing, mode: types.Integer) -> Typed:
    """Set this thread's floating-point mode and return the old one.

    Denormals cost x86 about a hundred cycles each. Other processors are left alone.
    """

    def emit(builder: Builder, mode: Value) -> Value:
        if "+sse2" not in FEATURES:
            return mode
        slot = cgutils.alloca_once(builder, I32)
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        emit_call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
        previous = builder.load(slot)
        builder.store(mode, slot)
        emit_call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
        return previous

    return typed(types.int32(types.int32), emit)
