"""Python threads that are kept between calls, for when torch's own cannot serve."""

import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue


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
