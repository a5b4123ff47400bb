"""Hold Ctrl-C back while something is done that cannot be taken up again half-way."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

# Those whose handlers commonly raise: Ctrl-C, a scheduler's notice, and a time limit.
_NAMES = ("SIGINT", "SIGTERM", "SIGALRM")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Run Python's handlers of these signals after the block instead of inside it.

    An exception inside an import of Numba or Triton leaves half of their modules behind, and every
    later import fails on those. A first compilation imports more of them.
    """
    if threading.current_thread() is not threading.main_thread():  # where no handler ever runs
        yield
        return
    current = {number: signal.getsignal(number) for number in _SIGNALS}
    handlers = {number: handler for number, handler in current.items() if callable(handler)}
    arrived: dict[int, FrameType | None] = {}
    try:
        for number in handlers:
            signal.signal(number, arrived.__setitem__)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived.items():
            handlers[number](number, frame)
