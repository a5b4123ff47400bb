"""The SSIM pass on Numba: describe the job, run it, collect the sums."""

import math
from array import array
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.ssim.cpu import layout
from mssim_torch.kernels.ssim.cpu.blur import blurrer
from mssim_torch.kernels.ssim.cpu.sweep import stages_for, worker
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.jobs import address, packed
from mssim_torch.runtime.cpu.memory import CPU, empty
from mssim_torch.runtime.cpu.readers import STORAGE, view_of
from mssim_torch.runtime.cpu.simd import VECTOR_BYTES
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import volume, working_dtype
from mssim_torch.window import PADDINGS, Window, rounded_taps


class _Geometry(NamedTuple):
    """What only depends on shape and window."""

    depth: layout.Axis
    rows: layout.Axis
    columns: layout.Axis
    scratch: layout.Scratch
    taps: np.ndarray  # kept alive here
    taps_address: int
    tasks: int
    pixels: int
    map_shape: list[int]
    gradient_shape: list[int]


@lru_cache(maxsize=256)
def _geometry(shape: torch.Size, window: Window, dtype: torch.dtype) -> _Geometry:
    taps, pads = window.volume_taps(), window.volume_pads()
    largest = layout.VOLUME_TILE if len(taps[0]) > 1 else layout.IMAGE_TILE
    depth, rows, columns = map(layout.split, volume(shape), pads, map(len, taps), largest)
    table = np.array([tap for axis in (1, 2, 0) for tap in rounded_taps(taps[axis], dtype)])
    return _Geometry(
        depth,
        rows,
        columns,
        scratch=layout.arrange(depth, rows, columns, VECTOR_BYTES // dtype.itemsize),
        taps=table,
        taps_address=table.ctypes.data,
        tasks=shape[0] * shape[1] * depth.tiles * rows.tiles * columns.tiles,
        pixels=math.prod(shape),
        map_shape=window.map_shape(shape),
        gradient_shape=window.gradient_shape(shape),
    )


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
    scratch = empty([threads * geometry.scratch.total], dtype)
    sums = array("d", bytes(16 * geometry.tasks))
    job = layout.Job(
        next_task=0,
        tasks=geometry.tasks,
        channels=x.shape[1],
        padding=PADDINGS.index(window.padding),
        blur=blurrer(geometry.rows.taps, geometry.columns.taps, dtype),
        taps=geometry.taps_address,
        depth_axis=geometry.depth,
        row_axis=geometry.rows,
        column_axis=geometry.columns,
        at=geometry.scratch,
        stages=stages_for(dtype, want_x, bool(plan.l1_scale), len(window.taps) == 3),
        c1=plan.c1,
        c2=plan.c2,
        data_range=plan.data_range,
        luminance=plan.luminance,
        scale=plan.scale,
        l1_scale=plan.l1_scale,
        has_ranges=ranges is not None,
        want_map=ssim_map is not None,
        want_x=grad_x is not None,
        want_y=grad_y is not None,
        scratch=scratch.data_ptr(),
        sums=sums.buffer_info()[0],
        ranges=address(ranges),
        map=address(ssim_map),
        grad_x=address(grad_x),
        grad_y=address(grad_y),
        output_size=0 if output is None else output.numel(),
        x=view_of(x, dtype),
        y=view_of(y, dtype),
        weight=view_of(weight, dtype),
        mask=view_of(mask, dtype),
    )
    run_workers(worker(dtype), packed(job).ljust(layout.JOB_BYTES, b"\0"), threads)

    if ssim_map is not None:
        return Result(ssim_map, None, None, None)
    if plan.output == "total":
        total = sum(sums[: geometry.tasks]) + plan.bias
        return Result(torch.scalar_tensor(total, dtype=dtype, device=CPU), None, grad_x, grad_y)
    planes = np.frombuffer(sums).reshape(2, *x.shape[:2], -1).sum(-1).astype(STORAGE[dtype])
    if plan.output == "parts":
        parts = planes[: 1 if weight is None else 2, ..., None]
        return Result(torch.from_numpy(parts), None, grad_x, grad_y)
    mass = None if weight is None else torch.from_numpy(planes[1].copy())
    return Result(torch.from_numpy(planes[0].copy()), mass, grad_x, grad_y)
