"""Launch Triton kernels with little work on the host.

Triton's own call works out on every launch what the arguments' values could be specialised on.
Here a kernel is compiled for their types alone, so a new size never compiles again and a launch is
one look-up. Nothing waits on the device or copies from the host, so it can be captured in a graph.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, partial
from itertools import takewhile
from typing import NamedTuple, TypeAlias

import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from mssim_torch.runtime import forks
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.gpu.pixels import View
from mssim_torch.runtime.tensors import rebuilt, volume_strides

# What a kernel takes: a tensor, a view, None, a number, or a tuple of tensors or of numbers.
Argument: TypeAlias = Tensor | View | float | tuple[object, ...] | None
# Triton's name for an argument's type, or a tuple of them.
_TypeName: TypeAlias = str | tuple[object, ...]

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
_MOST_WARPS = 2**26  # AMD numbers a grid's threads in 32 bits, and its warps have 64


class Hardware(NamedTuple):
    lanes: int  # threads in a warp
    multiprocessors: int
    interpreted: bool = False


# The interpreter takes half as long with AMD's 64 lanes as with NVIDIA's 32.
INTERPRETER = Hardware(lanes=64, multiprocessors=4, interpreted=True)


def hardware_of(device: torch.device) -> Hardware:
    return INTERPRETER if is_interpreted(_probe) else _properties(device.index)


@cache
def _properties(index: int | None) -> Hardware:
    facts = triton.runtime.driver.active.utils.get_device_properties(index or 0)
    return Hardware(facts["warpSize"], facts["multiprocessor_count"])


@triton.jit
def _probe() -> None:
    pass


def is_interpreted(kernel: triton.KernelInterface) -> bool:
    """Whether `TRITON_INTERPRET` was set when the kernel was defined."""
    return not isinstance(kernel, triton.JITFunction)


_strides = lru_cache(maxsize=1024)(volume_strides)


def view_of(tensor: Tensor | None) -> View | None:
    """Axes that are missing after `(N, C)` come first, and a scalar or `(N,)` broadcasts."""
    if tensor is None:
        return None
    shape = tensor.shape
    strides = tensor.stride()
    if len(shape) < 2:
        return View(tensor, strides[0] if tensor.numel() > 1 else 0, 0, 0, 0, 0)
    return View(tensor, *_strides(shape, strides))


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Tensor:
    """On the device of `like`. Torch takes longer to parse a keyword than to allocate."""
    return like.new_empty(shape) if like.dtype == dtype else like.new_empty(shape, dtype=dtype)


class _Repeatable(NamedTuple):
    """A launch but for its stream, and for the tensors that are its first arguments."""

    run: Callable[..., None]
    code: tuple[object, ...]
    strides: list[tuple[int, ...]]  # of each of those tensors, if it goes as a view
    rest: tuple[object, ...]


_compiled: dict[Hashable, CompiledKernel | str] = {}  # each kernel, or why it did not compile
_repeatable: dict[Hashable, _Repeatable] = {}
_MOST_REPEATABLE = 1024  # so that ever new shapes do not fill the memory


def start(
    kernel: triton.KernelInterface,
    programs: int,
    device: torch.device,
    arguments: tuple[Argument, ...],
    constants: tuple[Hashable, ...],
    warps: int = 4,
    name: Hashable = None,
) -> None:
    """Launch on the device's current stream.

    Args:
        arguments: each place always takes one type. Integers are 32-bit, except in a view.
        constants: the values of the `constexpr` parameters, which follow the others.
        name: for `start_again`. It must determine everything but the tensors' addresses.
    """
    if programs * warps >= _MOST_WARPS:
        raise UnavailableError(f"{programs:,} programs are more than a grid holds")
    if is_interpreted(kernel):
        kernel[(programs,)](*map(_for_interpreter, arguments), *constants)
    elif not _is_current(device):
        with torch.cuda.device(device):
            start(kernel, programs, device, arguments, constants, warps)
    else:
        key = kernel.fn, device, constants, warps, *map(_kind, arguments)
        compiled = _compiled.get(key)
        if compiled is None:
            compiled = _compiled[key] = _loaded(kernel, arguments, constants, warps)
        if isinstance(compiled, str):
            raise UnavailableError(compiled)
        compiled[programs, 1, 1](*arguments, *constants)
        if name is not None:
            _remember((name, device), compiled, programs, (*arguments, *constants))


def start_again(name: Hashable, device: torch.device, *tensors: Tensor | None) -> bool:
    """Repeat the launch of that name, if there was one, on other tensors as its first arguments."""
    launch = _repeatable.get((name, device))
    if launch is None or not _is_current(device):
        return False
    views = [(t, *own) if own else t for t, own in zip(tensors, launch.strides, strict=True)]
    launch.run(stream_of(device), *launch.code, *views, *launch.rest)
    return True


def _remember(
    key: Hashable, compiled: CompiledKernel, programs: int, values: tuple[object, ...]
) -> None:
    if len(_repeatable) >= _MOST_REPEATABLE:
        _repeatable.clear()
    leading = list(takewhile(lambda each: isinstance(each, View | Tensor | None), values))
    _repeatable[key] = _Repeatable(
        run=partial(compiled.run, programs, 1, 1),
        # What Triton's own runner passes to the launcher, less the hooks of its profiler.
        code=(compiled.function, compiled.packed_metadata, None, None, None),
        strides=[each[1:] if isinstance(each, View) else () for each in leading],
        rest=values[len(leading) :],
    )


def stream_of(device: torch.device) -> int:
    return triton.runtime.driver.active.get_current_stream(device.index or 0)


def _is_current(device: torch.device) -> bool:
    return device.index is None or device.index == torch.cuda.current_device()


def _kind(argument: object) -> Hashable:
    """What of an argument can differ between two launches of one kernel, and changes its code."""
    if type(argument) is View:
        return argument.data.dtype
    if type(argument) is tuple:
        return tuple(map(_kind, argument))
    return getattr(argument, "dtype", argument is None)


def _loaded(
    kernel: triton.JITFunction,
    arguments: tuple[Argument, ...],
    constants: tuple[Hashable, ...],
    warps: int,
) -> CompiledKernel | str:
    """The kernel, loaded on the current device, or why it could not be."""
    with forks.preparing:
        try:
            compiled = compile_for(None, kernel, arguments, constants, warps)
            compiled[1, 1, 1]  # asking for a launcher loads it
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton reports a missing compiler or target in many ways
            return f"a kernel did not compile ({summary(error)})"
    return compiled


def compile_for(
    target: GPUTarget | None,
    kernel: triton.JITFunction,
    arguments: tuple[Argument, ...],
    constants: tuple[Hashable, ...],
    warps: int,
) -> CompiledKernel:
    """The code that `start` would run, for a Triton target or with None for the current device."""
    signature: dict[str, _TypeName] = {}
    fixed: dict[tuple[int, ...], object] = {}
    values = (*arguments, *constants)
    for place, (name, value) in enumerate(zip(kernel.arg_names, values, strict=True)):
        if value is None or place >= len(arguments):
            signature[name] = _fix(value, (place,), fixed)
        else:
            signature[name] = _type_of(value, "i64" if type(value) is View else "i32")
    source = triton.compiler.ASTSource(kernel, signature, fixed)
    return triton.compile(source, target=target, options={"num_warps": warps})


def _fix(value: object, path: tuple[int, ...], fixed: dict[tuple[int, ...], object]) -> _TypeName:
    """Note a constant. A tuple becomes a tuple of constants, which every Triton can index."""
    if isinstance(value, tuple):
        return rebuilt(value, [_fix(each, (*path, i), fixed) for i, each in enumerate(value)])
    fixed[path] = value
    return "constexpr"


def _type_of(value: object, integer: str) -> _TypeName:
    if isinstance(value, tuple):
        return rebuilt(value, [_type_of(each, integer) for each in value])
    if isinstance(value, Tensor):
        return _POINTERS[value.dtype]
    return "fp32" if isinstance(value, float) else integer


def _for_interpreter(value: object) -> object:
    """It has no boolean pointers."""
    if isinstance(value, tuple):
        return rebuilt(value, map(_for_interpreter, value))
    if isinstance(value, Tensor) and value.dtype == torch.bool:
        return value.view(torch.uint8)
    return value
