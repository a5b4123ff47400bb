"""Small facts about tensors and records that every operation needs."""

import ctypes
import mmap
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime.modes import is_symbolic

Tensors: TypeAlias = Sequence[Tensor | None]

_WITH_FLOAT64 = ("cpu", "cuda")
_WITH_GRAPH_POOLS = ("cuda",)
CPU = torch.device("cpu")
_Record = TypeVar("_Record")


def replaced(record: Sequence[Any], names: Sequence[str], changes: dict[str, object]) -> list[Any]:
    """A named tuple's `_replace`, in a form that older releases of `torch.compile` can trace."""
    if not torch.compiler.is_compiling():  # this is faster
        return list(map(changes.get, names, record))
    return [changes.get(name, record[i]) for i, name in enumerate(names)]


def rebuilt(record: _Record, values: Iterable[object]) -> _Record:
    """A tuple of the same class, named or not, with other values."""
    return tuple.__new__(type(record), values)  # type: ignore[type-var]


def ceil_div(count: int, size: int) -> int:
    """How many parts of that size it takes to hold `count`."""
    return -(-count // size)


def rounded_up(count: int, multiple: int) -> int:
    return ceil_div(count, multiple) * multiple


def working_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32


def has_float64(device: torch.device) -> bool:
    """Whether it is known to. MPS refuses float64, and most other accelerators emulate it."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type in _WITH_FLOAT64


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On that device, and in float32 if it was in a float64 that the device lacks."""
    return (tensor.to(widest_float(device)) if tensor.dtype == torch.float64 else tensor).to(device)


def widest_on(tensor: Tensor, device: torch.device) -> Tensor:
    """On that device, in the widest float that it has. The tensor's own may have another."""
    return moved(tensor, device).to(widest_float(device))


def spread(leading: Tensor, like: Tensor) -> Tensor:
    """Append axes, so that a value for each image or plane broadcasts to `like`."""
    return leading[(...,) + (None,) * (like.dim() - leading.dim())]


def for_each_plane(values: Tensor, images: Tensor) -> Tensor:
    """A value for each image or plane as a contiguous `(N, C)` of float64, for a CPU kernel."""
    columns = values if values.dim() == 2 else values[:, None]
    return columns.to(torch.float64).expand(images.shape[:2]).contiguous()


def volume(shape: Sequence[int]) -> tuple[int, ...]:
    """Depth, height and width of `(N, C, *spatial)`: an image is one slice, a signal one row."""
    return (1,) * (5 - len(shape)) + tuple(shape[2:])


def volume_strides(shape: Sequence[int], strides: Sequence[int]) -> tuple[int, ...]:
    """Strides for the axes `(N, C, D, H, W)`: 0 where an axis is missing or broadcasts."""
    steps = [0 if size == 1 else stride for size, stride in zip(shape, strides, strict=True)]
    return tuple(steps[:2] + [0] * (5 - len(shape)) + steps[2:])


def constant_tensor(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers on a device, copied there once. Nobody may write to the result."""
    if is_symbolic():
        return torch.tensor(values, dtype=dtype, device=device)
    return _kept(values, dtype, device)


@cache  # unbounded, since a captured CUDA graph may hold the address
def _kept(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        on_the_host = torch.tensor(values, dtype=dtype, device="cpu")
        return outside_graph_pools(partial(on_the_host.to, device), device)


def outside_graph_pools(make: Callable[[], Tensor], device: torch.device) -> Tensor:
    """A tensor that is kept between calls. `make` must finish its work before it returns.

    While `torch.compile(mode="reduce-overhead")` warms up, all that its thread allocates on its
    stream goes into the graph's own pool, where it must not outlive the call. Another thread has
    another stream.
    """
    if device.type not in _WITH_GRAPH_POOLS:
        return make()
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(make).result()


_HUGE_PAGE = 2**21

if sys.platform == "linux":
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


def host_buffer(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like NumPy, ask Linux for huge pages: faulting in small ones can cost half a pass."""
    tensor = torch.empty(shape, dtype=dtype, device=CPU)
    if sys.platform == "linux" and tensor.nbytes >= 2 * _HUGE_PAGE:
        skipped = -tensor.data_ptr() % _HUGE_PAGE
        whole = (tensor.nbytes - skipped) // _HUGE_PAGE * _HUGE_PAGE
        _madvise(tensor.data_ptr() + skipped, whole, getattr(mmap, "MADV_HUGEPAGE", 14))
    return tensor
