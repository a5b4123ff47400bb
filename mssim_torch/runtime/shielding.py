"""Keep forks and Ctrl-C out of what cannot be taken up again half-way: imports and compilations."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Held while a backend is imported or a kernel compiled. A fork waits for it, or the child would
# inherit the importer's and the compiler's own locks with nobody to release them.
preparing = threading.RLock()

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _was_forked_before_import() -> bool:
    if not hasattr(os, "fork"):
        return False
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        started_by = multiprocessing.get_start_method(allow_none=True)
        return multiprocessing.parent_process() is not None and started_by != "spawn"
    return bool(flags & _FORKED_WITHOUT_EXEC)


_forked = _was_forked_before_import()


def is_forked() -> bool:
    return _forked


def _start_child() -> None:
    global _forked
    _forked = True
    preparing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=preparing.acquire, after_in_parent=preparing.release, after_in_child=_start_child
    )


def shielded(work: Callable[[], None]) -> None:
    """Do the work on a thread of its own, where no signal's handler ever raises.

    An exception inside an import of Numba or Triton leaves half of their modules behind, and every
    later import fails on those. A first compilation imports more of them. Swapping the handlers
    meanwhile would lose any that were installed from C.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    with ThreadPoolExecutor(1, "mssim_torch") as other_thread:
        try:
            outcome = other_thread.submit(work)
        except RuntimeError:  # the system has no more threads, or Python exits
            return work()
        return outcome.result()
