"""The Numba backend's Python side: describe the job, run it, collect the sums."""

import math
from array import array
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.cpu import layout
from mssim_torch.kernels.cpu.blur import blurrer
from mssim_torch.kernels.cpu.memory import CPU, empty
from mssim_torch.kernels.cpu.readers import STORAGE, reader
from mssim_torch.kernels.cpu.simd import VECTOR_BYTES
from mssim_torch.kernels.cpu.sweep import stage_addresses, worker
from mssim_torch.kernels.cpu.threads import run_workers, threads_for
from mssim_torch.kernels.plan import Operands, Plan, Result, volume_strides, working_dtype
from mssim_torch.window import PADDINGS, Window, fold, rounded_taps

_JOB = layout.packer()
_ABSENT = (0,) * (layout.VIEW.itemsize // 8)


class _Geometry(NamedTuple):
    fields: tuple[int, ...]  # the job's fields that only depend on shape and window
    taps: np.ndarray  # kept alive here
    tasks: int
    pixels: int
    scratch_size: int
    map_shape: list[int]
    gradient_shape: list[int]


@lru_cache(maxsize=256)
def _geometry(shape: torch.Size, window: Window, dtype: torch.dtype) -> _Geometry:
    missing = 3 - len(window.taps)
    taps = ((1.0,),) * missing + window.taps
    lengths, pads = [1] * missing + list(shape[2:]), [0] * missing + window.pads()
    largest = layout.VOLUME_TILE if len(taps[0]) > 1 else layout.IMAGE_TILE
    depth, rows, columns = map(layout.split, lengths, pads, map(len, taps), largest)
    scratch = layout.arrange(depth, rows, columns, VECTOR_BYTES // dtype.itemsize)
    tasks = shape[0] * shape[1] * depth.tiles * rows.tiles * columns.tiles
    table = np.array([tap for axis in (1, 2, 0) for tap in rounded_taps(taps[axis], dtype)])
    fields = (
        *(0, tasks, shape[1], PADDINGS.index(window.padding)),
        *(blurrer(rows.taps, columns.taps, dtype), table.ctypes.data),
        *(*depth, *rows, *columns, *scratch),
    )
    shapes = window.map_shape(shape), window.gradient_shape(shape)
    return _Geometry(fields, table, tasks, math.prod(shape), scratch.total, *shapes)


@lru_cache(maxsize=1024)
def _view_fields(
    shape: torch.Size, strides: tuple[int, ...], dtype: torch.dtype, working: torch.dtype
) -> tuple[int, ...]:
    extent = 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    return (reader(dtype, working), dtype.itemsize, extent, *volume_strides(shape, strides))


def view_of(tensor: Tensor | None, working: torch.dtype) -> tuple[int, ...]:
    """The fields of `layout.VIEW`. Axes of length 1 broadcast."""
    if tensor is None:
        return _ABSENT
    return (tensor.data_ptr(), *_view_fields(tensor.shape, tensor.stride(), tensor.dtype, working))


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x, y, weight, mask, ranges = operands
    dtype, window = working_dtype(x, y), plan.window
    geometry = _geometry(x.shape, window, dtype)
    threads = min(threads_for(geometry.pixels), geometry.tasks)
    if weight is not None and weight.dtype not in STORAGE:
        weight = weight.to(dtype)
    if ranges is not None:
        ranges = ranges.to(torch.float64).contiguous()

    ssim_map = grad_x = grad_y = output = None
    if plan.output == "map":
        ssim_map = output = empty(geometry.map_shape, dtype)
    elif want_x:
        grad_x = output = empty(geometry.gradient_shape, dtype)
        grad_y = empty(geometry.gradient_shape, dtype) if want_y else None
    scratch = empty([threads * geometry.scratch_size], dtype)
    sums = array("d", bytes(16 * geometry.tasks))
    fields = _JOB.pack(
        *geometry.fields,
        *stage_addresses(dtype, want_x, bool(plan.l1_scale), len(window.taps) == 3),
        *(plan.c1, plan.c2, plan.data_range, plan.luminance, plan.scale, plan.l1_scale),
        *(scratch.data_ptr(), sums.buffer_info()[0], _address(ranges), _address(ssim_map)),
        *(_address(grad_x), _address(grad_y), 0 if output is None else output.numel()),
        *view_of(x, dtype),
        *view_of(y, dtype),
        *view_of(weight, dtype),
        *view_of(mask, dtype),
    )
    run_workers(worker(dtype), fields, threads)

    if ssim_map is not None:
        return Result(ssim_map, None, None, None)
    mass = None
    if plan.output == "planes" or weight is not None:
        planes = np.frombuffer(sums).reshape(2, *x.shape[:2], -1).sum(-1).astype(STORAGE[dtype])
        value = torch.from_numpy(planes[0].copy())
        mass = None if weight is None else torch.from_numpy(planes[1].copy())
    if plan.output == "total":
        total = sum(sums[: geometry.tasks]) + plan.bias
        value = torch.scalar_tensor(total, dtype=dtype, device=CPU)
    if window.copies_pixels():
        grad_x, grad_y = (g if g is None else fold(g, window) for g in (grad_x, grad_y))
    return Result(value, mass, grad_x, grad_y)
