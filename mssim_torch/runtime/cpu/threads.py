"""Run a compiled worker on several threads.

Workers run on torch's own pool where torch exports it (2.10 and later). Its threads spin for a
while after every operation, so threads of ours would compete with them for the cores. Numba's
threading layers are never started: the OpenMP one kills forked children.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue

import torch

from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.shielding import is_forked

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
