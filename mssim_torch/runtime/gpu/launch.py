"""Launch Triton kernels with little work on the host.

Triton's own call works out on every launch what the arguments' values could be specialised on.
Here a kernel is compiled for their types alone, so a new size never compiles again and a launch is
one look-up. Nothing waits on the device or copies from the host, so it can be captured in a graph.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import takewhile
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from mssim_torch.runtime import forks
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.tensors import volume_strides

_POINTERS = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.float16: "*fp16",
    torch.bfloat16: "*bf16",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.uint16: "*u16",
    torch.uint8: "*u8",
    torch.bool: "*u8",
}


class Hardware(NamedTuple):
    lanes: int  # threads in a warp
    multiprocessors: int
    interpreted: bool = False


# The interpreter takes half as long with AMD's 64 lanes as with NVIDIA's 32.
INTERPRETER = Hardware(lanes=64, multiprocessors=4, interpreted=True)


def hardware_of(device: torch.device) -> Hardware:
    return _properties(device.index) if isinstance(_probe, triton.JITFunction) else INTERPRETER


@cache
def _properties(index: int | None) -> Hardware:
    driver = triton.runtime.driver.active
    facts = driver.utils.get_device_properties(index or 0)
    return Hardware(facts["warpSize"], facts["multiprocessor_count"])


@triton.jit
def _probe() -> None:
    pass


def _is_interpreted(kernel: Any) -> bool:
    return not isinstance(kernel, triton.JITFunction)


class View(NamedTuple):
    """A tensor with the axes `(N, C, D, H, W)`. Those of length 1 broadcast."""

    data: Tensor
    image: int
    channel: int
    slice: int
    row: int
    column: int


_strides = lru_cache(maxsize=1024)(volume_strides)


def view_of(tensor: Tensor | None) -> Any:
    """Axes that are missing after `(N, C)` come first, and a scalar or `(N,)` broadcasts."""
    if tensor is None:
        return None
    shape, strides = tensor.shape, tensor.stride()
    if len(shape) < 2:
        return View(tensor, strides[0] if tensor.numel() > 1 else 0, 0, 0, 0, 0)
    return View(tensor, *_strides(shape, strides))


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Tensor:
    """On the device of `like`. Torch takes longer to parse a keyword than to allocate."""
    return like.new_empty(shape) if like.dtype == dtype else like.new_empty(shape, dtype=dtype)


_compiled: dict[Any, Any] = {}
_bound: dict[Any, tuple[Any, ...]] = {}
_MOST_BOUND = 1024


def start(
    kernel: Any,
    programs: int,
    device: torch.device,
    arguments: tuple[Any, ...],
    constants: tuple[Any, ...],
    warps: int = 4,
    name: Any = None,
) -> None:
    """Launch on the device's current stream.

    Args:
        arguments: views, tensors, tuples of tensors, None, and numbers alone or in tuples. Each
            place takes one type of number always. Integers are 32-bit, except in a view.
        constants: the values of the `constexpr` parameters, which follow the others.
        name: for `start_again`. It must determine everything but the tensors' addresses.
    """
    if programs * warps >= 2**26:  # AMD numbers a grid's threads in 32 bits
        raise UnavailableError(f"{programs:,} programs are more than a grid holds")
    if _is_interpreted(kernel):
        kernel[(programs,)](*map(_for_interpreter, arguments), *constants)
    elif not _is_current(device):
        with torch.cuda.device(device):
            start(kernel, programs, device, arguments, constants, warps)
    else:
        key = kernel.fn, device, constants, warps, *map(_kind, arguments)
        compiled = _compiled.get(key)
        if compiled is None:
            compiled = _compiled[key] = _prepared(kernel, arguments, constants, warps)
        if isinstance(compiled, str):
            raise UnavailableError(compiled)
        compiled[programs, 1, 1](*arguments, *constants)
        if name is not None:
            _bind((name, device), compiled, programs, (*arguments, *constants))


def start_again(name: Any, device: torch.device, *tensors: Tensor | None) -> bool:
    """Repeat the launch of that name, if there was one, on other tensors as its first arguments."""
    bound = _bound.get((name, device))
    if bound is None or not _is_current(device):
        return False
    run, code, strides, rest = bound
    views = [(t, *own) if own else t for t, own in zip(tensors, strides, strict=True)]
    run(stream_of(device), *code, *views, *rest)
    return True


def _bind(key: Any, compiled: Any, programs: int, values: tuple[Any, ...]) -> None:
    leading = list(takewhile(lambda each: isinstance(each, View | Tensor | None), values))
    if len(_bound) >= _MOST_BOUND:
        _bound.clear()
    strides = [each[1:] if isinstance(each, View) else () for each in leading]
    # What Triton's own runner passes to the launcher, less the hooks of its profiler.
    code = compiled.function, compiled.packed_metadata, None, None, None
    _bound[key] = partial(compiled.run, programs, 1, 1), code, strides, values[len(leading) :]


def stream_of(device: torch.device) -> Any:
    return triton.runtime.driver.active.get_current_stream(device.index or 0)


def _is_current(device: torch.device) -> bool:
    return device.index is None or device.index == torch.cuda.current_device()


def _kind(argument: Any) -> Any:
    """What of an argument can differ between two launches of one kernel, and changes its code."""
    if type(argument) is View:
        return argument.data.dtype
    if type(argument) is tuple:
        return tuple(map(_kind, argument))
    return getattr(argument, "dtype", argument is None)


def _prepared(kernel: Any, arguments: Any, constants: Any, warps: int) -> Any:
    """The kernel, loaded on the current device, or why it could not be."""
    with forks.preparing:
        try:
            compiled = compile_for(None, kernel, arguments, constants, warps)
            compiled[1, 1, 1]
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton reports a missing compiler or target in many ways
            return f"a kernel did not compile ({summary(error)})"
    return compiled


def compile_for(target: Any, kernel: Any, arguments: Any, constants: Any, warps: int) -> Any:
    """The code that `start` would run, for a Triton target or with None for the current device."""
    signature: dict[str, Any] = {}
    fixed: dict[tuple[int, ...], Any] = {}
    for place, (name, value) in enumerate(
        zip(kernel.arg_names, (*arguments, *constants), strict=True)
    ):
        if value is None or place >= len(arguments):
            signature[name] = _fix(value, (place,), fixed)
        else:
            signature[name] = _type_of(value, "i64" if type(value) is View else "i32")
    source = triton.compiler.ASTSource(kernel, signature, fixed)
    return triton.compile(source, target=target, options={"num_warps": warps})


def _fix(value: Any, path: tuple[int, ...], fixed: dict[tuple[int, ...], Any]) -> Any:
    """Note a constant. A tuple becomes a tuple of constants, which every Triton can index."""
    if isinstance(value, tuple):
        return tuple(_fix(each, (*path, i), fixed) for i, each in enumerate(value))
    fixed[path] = value
    return "constexpr"


def _type_of(value: Any, integer: str) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_type_of(each, integer) for each in value])
    if isinstance(value, Tensor):
        return _POINTERS[value.dtype]
    return "fp32" if isinstance(value, float) else integer


def _for_interpreter(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_for_interpreter, value))
    is_mask = isinstance(value, Tensor) and value.dtype == torch.bool
    return value.view(torch.uint8) if is_mask else value
