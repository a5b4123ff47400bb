"""The one launcher of CPU kernels, and the *jobs* that it hands them.

A job is a record of numbers and addresses, which Python fills in and a kernel reads as a C struct.
It is a named tuple, or a dataclass if the kernel writes to it. Each field is an `int`, a `bool`, a
`float` or another such record, and every number takes eight bytes. A kernel does one task:

    def kernel(job: Job, task: int, scratch: Address) -> None

Each thread has its own copy of the job and its own scratch memory, and takes tasks until none is
left. Meanwhile denormals count as zero, since each costs x86 about a hundred cycles.
"""

import contextlib
import ctypes
import os
import struct
import threading
from array import array
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import Address, c_function, call, helper, record_of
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
from mssim_torch.runtime.cpu.simd import array_at
from mssim_torch.runtime.shielding import is_forked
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


# Run a compiled worker on several threads.
#
# Workers run on torch's own pool where torch exports it (2.10 and later). Its threads spin for a
# while after every operation, so threads of ours would compete with them for the cores. Numba's
# threading layers are never started: the OpenMP one kills forked children.

# worker(first, last, memory) serves as the threads numbered first to last - 1.
_Worker = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
_worker_at = cache(_Worker)


def _library_names() -> list[str]:
    """Wheels keep it in `torch/lib`. conda-forge's for Windows does not, but has loaded it."""
    names = ["libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"]
    return [str(Path(torch.__file__).parent / "lib" / name) for name in names] + names


@cache
def _torch_parallel_for() -> Callable[[int, int, int, Address, Address], None] | None:
    """Torch's C function `(begin, end, grain, worker, job)`, if it has one."""
    for name in _library_names():
        try:
            function = ctypes.CDLL(name).torch_parallel_for
        except (OSError, AttributeError):
            continue
        function.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 2
        return function
    return None


def uses_torchs_threads() -> bool:
    # An OpenMP pool does not survive a fork: the child would wait for its threads forever.
    return not is_forked() and _torch_parallel_for() is not None


def run_on_threads(address: Address, memory: Address, threads: int) -> None:
    """Call the worker at `address` on each."""
    worker = _worker_at(address)
    if threads == 1:
        worker(0, 1, memory)
    elif uses_torchs_threads():
        parallel_for = _torch_parallel_for()
        assert parallel_for is not None
        parallel_for(0, threads, 1, address, memory)
    else:
        run_all([partial(worker, i, i + 1, memory) for i in range(threads)])


# Python threads that are kept between calls, for when torch's own cannot serve.


class _Share:
    """One thread's part of a call. Whoever comes first runs it, and anyone else waits for that."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = work
        self._lock = threading.RLock()

    def finish(self) -> None:
        with self._lock:
            work = self._work
            self._work = None
            if work is not None:
                work()


class _Pool:
    def __init__(self) -> None:
        self._waiting: SimpleQueue[_Share] = SimpleQueue()
        self._threads = 0

    def offer(self, shares: Sequence[_Share]) -> None:
        """Hand each to a thread. One that no thread takes is run by the caller."""
        with contextlib.suppress(RuntimeError):  # the system has no more threads, or Python exits
            while self._threads < len(shares):
                threading.Thread(target=self._serve, name="mssim_torch", daemon=True).start()
                self._threads += 1
        for share in shares[: self._threads]:
            self._waiting.put(share)

    def _serve(self) -> None:
        while True:
            self._waiting.get().finish()


_pool = _Pool()


def run_all(works: Sequence[Callable[[], None]]) -> None:
    """Run them side by side. Nothing is raised before all have ended, not even for Ctrl-C.

    They write to memory that the caller frees as soon as this returns.
    """
    shares = [_Share(work) for work in works]
    interruption: BaseException | None = None
    while True:
        try:
            if interruption is None:
                _pool.offer(shares[1:])
            for share in shares:
                share.finish()
            break
        except BaseException as error:  # from a signal's handler: the works themselves are C
            interruption = error
    if interruption is not None:
        raise interruption


def _forget_the_parents_threads() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_threads)
