"""How kernels are compiled and kept alive.

A *stage* is a C function of its own, which the others call by address. Numba would otherwise
optimise every callee again inside each caller, and compile stages that a job never uses.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Protocol, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from mssim_torch.runtime import shielding
from mssim_torch.runtime.cpu.cache import Entry, warn_if_not_kept
from mssim_torch.runtime.cpu.emitting import Builder, Typed, Typing, Value, typed
from mssim_torch.runtime.cpu.pipeline import HelperPipeline, StagePipeline, hurried
from mssim_torch.runtime.errors import UnavailableError, summary

# Types for the annotations of code that Numba compiles. Numba itself ignores them.

# Flat arrays, which `simd.array_at` makes from addresses.
Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Real: TypeAlias = type[np.number]  # np.float32 or np.float64
Address: TypeAlias = int  # of memory, or of a compiled function


class Vector(Protocol):
    """Floats in a SIMD register, one in each *lane*. `simd.py` has its other operations."""

    def __add__(self, other: "Vector", /) -> "Vector": ...
    def __sub__(self, other: "Vector", /) -> "Vector": ...
    def __mul__(self, other: "Vector", /) -> "Vector": ...
    def __truediv__(self, other: "Vector", /) -> "Vector": ...


if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

# No memory management, no check for division by zero, and no rewriting of array expressions.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_rewrites": True}
_SCALARS = {int: numba.int64, float: numba.float64}
_KINDS = {int: np.int64, bool: np.int64, float: np.float64}  # of a record's fields
_compiled: dict[tuple[str, str], CFunc | str] = {}  # each function, or why it did not compile

_Function = TypeVar("_Function", bound=Callable[..., object])


def helper(function: _Function) -> _Function:
    """Mark a function that LLVM inlines into stages. None allocates or sets a fast-math flag.

    Unlike a jitted function, it is not compiled again for each literal that it is called with.
    """
    return register_jitable(
        forceinline=True, no_cfunc_wrapper=True, pipeline_class=HelperPipeline, **_OPTIONS
    )(function)


def c_function(function: Callable[..., None], *variant: object, **records: np.dtype) -> Address:
    """Compile `function` for the C calling convention, and return its address.

    Its parameters are annotated as `int`, `float`, or a record's class (see `launch.py`).

    Args:
        variant: whatever the function's closure depends on.
        records: the dtype of each parameter whose class does not tell it.
    """
    name = "_".join(str(part) for part in (function.__name__, *variant)).replace("torch.", "")
    key = function.__module__, name

    def compile_once() -> None:
        with shielding.preparing:
            try:
                if key not in _compiled:  # or another thread has compiled it meanwhile
                    _compiled[key] = _compile(function, name, records)
            except Exception as error:  # the private parts of Numba used here may have changed
                _compiled[key] = f"a kernel did not compile ({summary(error)})"

    if key not in _compiled:
        shielding.shielded(compile_once)
        warn_if_not_kept()
    compiled = _compiled[key]
    if isinstance(compiled, str):
        raise UnavailableError(compiled)
    return int(compiled.address)


def _compile(function: Callable[..., None], name: str, records: dict[str, np.dtype]) -> CFunc:
    """Compile it under that name, or load it from the cache."""
    arguments = [
        _SCALARS.get(hint) or numba.from_dtype(records.get(parameter) or record_of(hint))
        for parameter, hint in function.__annotations__.items()
        if parameter != "return"
    ]
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = name  # the symbols of two variants must differ
    options = {**_OPTIONS, "forceinline": True}
    compiled = CFunc(
        copy, (arguments, numba.void), locals={}, options=options, pipeline_class=StagePipeline
    )
    with contextlib.suppress(Exception):  # such as a frozen program without the sources
        compiled._cache = Entry(copy, compiled._targetdescr.target_context)
    with hurried():
        compiled.compile()
    return compiled


@intrinsic
def call(_: Typing, address: types.Integer, arguments: types.BaseTuple) -> Typed:
    """Call the C function at `address` with a tuple of int64, float64 and records."""

    def emit(builder: Builder, address: Value, arguments: Value) -> None:
        values = cgutils.unpack_tuple(builder, arguments)
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(address, function.as_pointer()), values)

    return typed(types.void(types.int64, arguments), emit)


@cache
def record_of(job: type) -> np.dtype:
    """The dtype by which a kernel reads a job of that class."""
    hints = job.__annotations__.items()
    return np.dtype([(name, _KINDS.get(hint) or record_of(hint)) for name, hint in hints])
