"""How kernels are compiled, cached on disk and kept alive.

Each stage is a C function of its own, which the others call by address. Numba would otherwise
optimise every callee again inside each caller, and compile stages that a job never uses.
"""

import contextlib
import gc
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}

# A small function that is inlined into stages. None of them allocates or sets a fast-math flag.
helper: Callable[[Callable[..., Any]], Any] = numba.njit(
    no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS
)

_SCALARS = {int: numba.int64, float: numba.float64}
_alive: list[Any] = []


class _QuickCache(FunctionCache):
    """Loads code without importing the compiler's back end, which takes half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged entry is compiled again
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk only costs the next start its time
            self.flush()
            super().save_overload(sig, data)


@cache
def _fingerprint() -> str:
    """Numba's cache notices neither edits to a callee's file nor the bounds-check switch."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{zlib.crc32(source):08x}{'_checked' if numba.config.BOUNDSCHECK else ''}"


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """With torch loaded, garbage collections take a fifth of the time to compile."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def c_function(function: Any, arguments: list[Any], *variant: object) -> int:
    """Compile `function`, which returns nothing, for the C calling convention: its address."""
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    # A name of its own gives each variant its own cache index, so that processes which compile
    # different variants at the same moment cannot mix up their entries.
    name = "_".join(str(part) for part in (function.__name__, *variant, _fingerprint()))
    copy.__qualname__ = name.replace("torch.", "")
    compiled = CFunc(
        copy, ([_SCALARS.get(a, a) for a in arguments], numba.void), locals={}, options=_OPTIONS
    )
    with contextlib.suppress(RuntimeError):  # no folder that Numba would cache in is writable
        compiled._cache = _QuickCache(copy)
    with _collector_paused():
        compiled.compile()
    _alive.append(compiled)
    return int(compiled.address)
