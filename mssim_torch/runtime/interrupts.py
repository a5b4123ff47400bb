"""Keep Ctrl-C out of something that cannot be taken up again half-way."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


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
