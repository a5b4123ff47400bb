"""How kernels are compiled and kept alive.

Each stage is a C function of its own, which the others call by address. Numba would otherwise
optimise every callee again inside each caller, and compile stages that a job never uses.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

from mssim_torch.runtime import forks, interrupts
from mssim_torch.runtime.cpu.cache import Entry, warn_if_not_kept
from mssim_torch.runtime.errors import UnavailableError, summary

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_rewrites": True}

# A small function that is inlined into stages. None of them allocates or sets a fast-math flag.
# Unlike a jitted one, it is not compiled again for each literal that it is called with.
helper: Callable[[Callable[..., Any]], Any] = register_jitable(forceinline=True, **_OPTIONS)
# One that is inlined before typing, as it must be to return an array.
macro: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_OPTIONS)

_SCALARS = {int: numba.int64, float: numba.float64}
_compiled: dict[tuple[str, str], Any] = {}  # each function, or why it did not compile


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


def c_function(function: Any, *variant: object, **records: Any) -> int:
    """Compile `function`, which returns nothing, for the C calling convention: its address.

    Args:
        variant: whatever the function's closure depends on.
        records: the dtype of each parameter that is neither `int` nor `float`.
    """
    name = "_".join(str(part) for part in (function.__name__, *variant)).replace("torch.", "")
    key = function.__module__, name
    if key not in _compiled:
        with interrupts.deferred(), forks.preparing:
            try:
                if key not in _compiled:  # or another thread has compiled it meanwhile
                    _compiled[key] = _compile(function, name, records)
            except Exception as error:  # the private parts of Numba used here may have changed
                _compiled[key] = f"a kernel did not compile ({summary(error)})"
        warn_if_not_kept()
    if isinstance(_compiled[key], str):
        raise UnavailableError(_compiled[key])
    return int(_compiled[key].address)


def _compile(function: Any, name: str, records: dict[str, Any]) -> Any:
    arguments = [
        numba.from_dtype(records[parameter]) if parameter in records else _SCALARS[hint]
        for parameter, hint in function.__annotations__.items()
        if parameter != "return"
    ]
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = name  # the symbols of two variants must differ
    compiled = CFunc(
        copy, (arguments, numba.void), locals={}, options={**_OPTIONS, "forceinline": True}
    )
    with contextlib.suppress(Exception):  # such as a frozen program without the sources
        compiled._cache = Entry(copy, compiled._targetdescr.target_context)
    with _collector_paused():
        compiled.compile()
    return compiled
