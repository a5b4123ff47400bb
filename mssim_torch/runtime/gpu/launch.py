"""Launch Triton kernels with little work on the host.

Triton's own call works out on every launch what the arguments' values could be specialised on.
Here a kernel is compiled for their types alone, so a new size never compiles again and a launch is
one look-up. Nothing waits on the device or copies from the host, so it can be captured in a graph.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from mssim_torch.runtime import modes, shielding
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
    orders_memory: bool = True  # whether an atomic can release and acquire, as from Volta on
    is_amd: bool = False


# The interpreter takes half as long with AMD's 64 lanes as with NVIDIA's 32.
INTERPRETER = Hardware(lanes=64, multiprocessors=4, interpreted=True)


def hardware_of(device: torch.device) -> Hardware:
    return INTERPRETER if is_interpreted(_probe) else _properties(device.index)


@cache
def _properties(index: int | None) -> Hardware:
    driver = triton.runtime.driver.active
    facts = driver.utils.get_device_properties(index or 0)
    major, minor = driver.get_device_capability(index or 0)
    target = GPUTarget(driver.get_current_target().backend, 10 * major + minor, facts["warpSize"])
    return hardware_for(target, facts["multiprocessor_count"])


def hardware_for(target: GPUTarget, multiprocessors: int) -> Hardware:
    is_amd = target.backend == "hip"
    orders_memory = is_amd or target.arch >= 70
    return Hardware(target.warp_size, multiprocessors, orders_memory=orders_memory, is_amd=is_amd)


@triton.jit
def _probe() -> None:
    pass


def is_interpreted(kernel: triton.KernelInterface) -> bool:
    """Whether `TRITON_INTERPRET` was set when the kernel was defined."""
    return not isinstance(kernel, triton.JITFunction)


def view_of(tensor: Tensor | None) -> View | None:
    """Axes that are missing after `(N, C)` come first, and a scalar or `(N,)` broadcasts."""
    if tensor is None:
        return None
    shape = tensor.shape
    strides = tensor.stride()
    if len(shape) < 2:
        return View(tensor, strides[0] if tensor.numel() > 1 else 0, 0, 0, 0, 0)
    return View(tensor, *volume_strides(shape, strides))


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Tensor:
    """On the device of `like`. Torch takes longer to parse a keyword than to allocate."""
    return like.new_empty(shape) if like.dtype == dtype else like.new_empty(shape, dtype=dtype)


_compiled: dict[Hashable, CompiledKernel | str] = {}  # each kernel, or why it did not compile


def start(
    kernel: triton.KernelInterface,
    programs: int,
    device: torch.device,
    arguments: tuple[Argument, ...],
    constants: tuple[Hashable, ...],
    warps: int = 4,
) -> CompiledKernel | None:
    """Launch on the device's current stream, and return the code unless it was interpreted.

    Args:
        arguments: each place always takes one type. Integers are 32-bit, except in a view.
        constants: the values of the `constexpr` parameters, which follow the others.
    """
    if programs * warps >= _MOST_WARPS:
        raise UnavailableError(f"{programs:,} programs are more than a grid holds")
    if is_interpreted(kernel):
        kernel[(programs,)](*map(_for_interpreter, arguments), *constants)
        return None
    if not _is_current(device):
        with torch.cuda.device(device):
            return start(kernel, programs, device, arguments, constants, warps)
    key = kernel.fn, device, constants, warps, *map(_kind, arguments)
    compiled = _compiled.get(key) or _loaded(key, kernel, arguments, constants, warps)
    if isinstance(compiled, str):
        raise UnavailableError(compiled)
    compiled[programs, 1, 1](*arguments, *constants)
    return compiled


class _Bound(NamedTuple):
    """What the first call of a `Launcher` has found out."""

    device: torch.device
    run: Callable[..., None]
    code: tuple[object, ...]
    strides: list[tuple[int, ...]]  # of each view


class Launcher:
    """A launch that is repeated on other tensors, whose dtypes, layouts and device never change.

    The kernel's parameters are views, then pointers, then `numbers`, and then `constants`.
    """

    def __init__(
        self,
        kernel: triton.KernelInterface,
        programs: int,
        numbers: tuple[Argument, ...],
        constants: tuple[Hashable, ...],
        warps: int = 4,
    ) -> None:
        self.kernel = kernel
        self.programs = programs
        self.numbers = numbers
        self.constants = constants
        self.warps = warps
        self._bound: _Bound | None = None

    def __call__(self, viewed: Sequence[Tensor | None], *pointers: Argument) -> None:
        if self._bound is not None:
            device, run, code, strides = self._bound
            if _is_current(device):
                # The lengths are equal, and `strict` would cost time.
                views = [t if t is None else (t, *own) for t, own in zip(viewed, strides)]  # noqa: B905
                run(stream_of(device), *code, *views, *pointers, *self.numbers, *self.constants)
                return
        self._start(viewed, pointers)

    def _start(self, viewed: Sequence[Tensor | None], pointers: tuple[Argument, ...]) -> None:
        views = [view_of(tensor) for tensor in viewed]
        device = next(t.device for t in (*viewed, *pointers) if isinstance(t, Tensor))
        arguments = *views, *pointers, *self.numbers
        compiled = start(self.kernel, self.programs, device, arguments, self.constants, self.warps)
        if compiled is not None:
            self._bound = _Bound(
                device=device,
                run=partial(compiled.run, self.programs, 1, 1),
                # What Triton's own runner passes to the launcher, less the hooks of its profiler.
                code=(compiled.function, compiled.packed_metadata, None, None, None),
                strides=[() if view is None else view[1:] for view in views],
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
    key: Hashable,
    kernel: triton.JITFunction,
    arguments: tuple[Argument, ...],
    constants: tuple[Hashable, ...],
    warps: int,
) -> CompiledKernel | str:
    """The kernel, loaded on the current device, or why it could not be.

    A kernel in `_compiled` is never replaced: Triton would unload it, under launches that repeat.
    """
    with shielding.preparing:
        if key in _compiled:  # another thread was first
            return _compiled[key]
        try:
            compiled = compile_for(None, kernel, arguments, constants, warps)
            compiled[1, 1, 1]  # asking for a launcher loads it
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton reports a missing compiler or target in many ways
            fault = f"a kernel did not compile ({summary(error)})"
            if not modes.is_capturing():  # some drivers refuse to load code only then
                _compiled[key] = fault
            return fault
        _compiled[key] = compiled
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
