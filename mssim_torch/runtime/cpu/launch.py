"""The one launcher of CPU kernels, and the *jobs* that it hands them.

A job is a record of numbers and addresses, which Python fills in and a kernel reads as a C struct.
It is a named tuple, or a dataclass if the kernel writes to it. Each field is an `int`, a `bool`, a
`float` or another such record, and every number takes eight bytes. A kernel does one task:

    def kernel(job: Job, task: int, scratch: Address) -> None

Each thread has its own copy of the job and its own scratch memory, and takes tasks until none is
left. Meanwhile denormals count as zero, since each costs x86 about a hundred cycles.
"""

import struct
from array import array
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import c_function, call, helper, record_of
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
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.processor import FEATURES
from mssim_torch.runtime.cpu.simd import array_at
from mssim_torch.runtime.cpu.threads import run_on_threads
from mssim_torch.runtime.tensors import host_buffer

Buffer: TypeAlias = "Tensor | array[float] | array[int] | np.ndarray"

_PIXELS_PER_THREAD = 8192  # for fewer, waking a thread costs more than it saves
# x86's control word: round to nearest, no traps, and denormals read and written as zero.
_FLUSH_DENORMALS = 0x9FC0


class _Header(NamedTuple):
    """What all threads share. Their copies of the job follow it."""

    next_task: int
    scratch: Address
    tasks: int
    kernel: Address
    job_bytes: int  # from thread to thread, as is the next
    scratch_bytes: int


_HEADER = record_of(_Header)
_HEADER_BYTES = 64  # a cache line of its own, since every ticket writes to it
_SCRATCH_WORD = _Header._fields.index("scratch")


class Launcher:
    """A kernel with its job, but for the addresses that change from call to call.

    Args:
        job: its record, or the first parts of the `record` by which the kernel reads it.
        scratch, dtype: how many elements of scratch memory each thread needs, and of what.
        is_cleared: whether that must start as zeros.
        copies: of the job, for each thread.
        tables: constants that the launcher keeps, each by the field that gets its address.
    """

    def __init__(
        self,
        kernel: Address,
        *job: object,
        tasks: int,
        threads: int,
        scratch: int = 0,
        dtype: torch.dtype = torch.uint8,
        is_cleared: bool = False,
        record: np.dtype | None = None,
        copies: int = 1,
        tables: "dict[str, Buffer] | None" = None,
    ) -> None:
        kind: type = type(job[0])
        record = record_of(kind) if record is None else record
        self.threads = min(threads, tasks)
        self._worker = c_function(_work)
        self._copies = self.threads * copies
        self._scratch = self.threads * scratch
        self._dtype = dtype
        self._is_cleared = is_cleared
        self._tables = tables or {}
        # A view starts with its address, so its own place serves.
        self._places = {name: field[1] // 8 for name, field in (record.fields or {}).items()}
        self._words = array("q", b"".join(map(_packed, job)).ljust(record.itemsize, b"\0"))
        for name, table in self._tables.items():
            self._words[self._places[name]] = _address(table)
        header = _Header(0, 0, tasks, kernel, copies * record.itemsize, scratch * dtype.itemsize)
        self._header = array("q", _packed(header).ljust(_HEADER_BYTES, b"\0"))

    def __call__(self, **buffers: "Buffer | None") -> None:
        """Run all tasks, without the GIL. The field of each name gets that buffer's address."""
        words = self._words[:]
        for name, buffer in buffers.items():
            if buffer is not None:
                words[self._places[name]] = _address(buffer)
        memory = self._header + words * self._copies
        if self._scratch:
            scratch = host_buffer((self._scratch,), self._dtype)
            memory[_SCRATCH_WORD] = (scratch.zero_() if self._is_cleared else scratch).data_ptr()
        run_on_threads(self._worker, _address(memory), self.threads)


def threads_for(pixels: int) -> int:
    """Torch's thread count, or fewer for little work."""
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


@helper
def share_of(count: int, tasks: int, task: int) -> tuple[int, int]:
    """A task's run of `count` items that cost alike."""
    return count * task // tasks, count * (task + 1) // tasks


def _address(buffer: Buffer) -> Address:
    if isinstance(buffer, array):
        address, _ = buffer.buffer_info()
        return address
    return buffer.ctypes.data if isinstance(buffer, np.ndarray) else buffer.data_ptr()


def _packed(job: object) -> bytes:
    fields = list(job if isinstance(job, tuple) else vars(job).values())
    kind: type = type(job)
    layout, nested = _layout(kind)
    for place in nested:
        fields[place] = _packed(fields[place])
    return layout.pack(*fields)


@cache
def _layout(job: type) -> tuple[struct.Struct, list[int]]:
    """How to pack the fields, and which of them are records that must be packed first."""
    kinds = [record_of(job)[name] for name in job.__annotations__]
    codes = [f"{k.itemsize}s" if k.names else "d" if k.kind == "f" else "q" for k in kinds]
    nested = [place for place, kind in enumerate(kinds) if kind.names]
    return struct.Struct("=" + "".join(codes)), nested


def _work(thread: int, _: int, address: Address) -> None:
    """What each thread does. `address` is that of the header, and so of its `next_task`."""
    header = array_at(address, 1, _HEADER)[0]
    job = address + _HEADER_BYTES + thread * header.job_bytes
    scratch = header.scratch + thread * header.scratch_bytes
    mode = _swap_float_mode(_FLUSH_DENORMALS)
    task = take_ticket(address)
    while task < header.tasks:
        call(header.kernel, (job, task, scratch))
        task = take_ticket(address)
    _swap_float_mode(mode)


@intrinsic
def take_ticket(_: Typing, counter: types.Integer) -> Typed:
    """Atomically increment the int64 at that address, and return what it held.

    A thread that takes a ticket sees all that the earlier takers had written by then.
    """

    def emit(builder: Builder, counter: Value) -> Value:
        pointer = builder.inttoptr(counter, I64.as_pointer())
        return builder.atomic_rmw("add", pointer, I64(1), "acq_rel")

    return typed(types.int64(counter), emit)


@intrinsic
def _swap_float_mode(_: Typing, mode: types.Integer) -> Typed:
    """Set this thread's floating-point mode and return the old one. Only x86 needs that."""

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
