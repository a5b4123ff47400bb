"""The blur, a row at a time. A task is a run of whole rows, and its scratch a buffer.

for each row:
    blur down the columns, into the middle of the buffer
    repeat its ends           a a | a b c d e | e e
    blur across the buffer, into the result
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import Address, Floats, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, share_of, threads_for
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    array_at,
    fma,
    lanes_of,
    load,
    load_first,
    load_several,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.tensors import host_buffer
from mssim_torch.window import Taps

_BLOCK = 8  # vectors summed side by side, since each multiply-add waits for the one before


class _Job(NamedTuple):
    tasks: int
    rows: int  # of all planes
    height: int
    width: int
    taps_down: int
    taps_across: int
    size: int  # of the buffer
    down: Address = 0
    across: Address = 0
    images: Address = 0
    result: Address = 0


def _kernel(dtype: torch.dtype) -> Address:
    real = STORAGE[dtype]

    def smooth_rows(job: _Job, task: int, scratch: Address) -> None:
        height, width = job.height, job.width
        images = array_at(job.images, job.rows * width, real)
        result = array_at(job.result, job.rows * width, real)
        down = array_at(job.down, job.taps_down, real)
        across = array_at(job.across, job.taps_across, real)
        buffer = array_at(scratch, job.size, real)
        start, stop = share_of(job.rows, job.tasks, task)
        for row in range(start, stop):
            _blur_down(images, row, height, width, down, buffer, across.size // 2)
            _blur_across(buffer, across, result, row * width, width)

    return c_function(smooth_rows, dtype)


@helper
def _blur_down(
    images: Floats, row: int, height: int, width: int, taps: Floats, buffer: Floats, margin: int
) -> None:
    """Fill the buffer, with a margin at each end. `row` counts those of all planes."""
    reach = taps.size // 2
    lanes = lanes_of(taps)
    top = row - row % height
    bottom = top + height - 1
    in_blocks = width & -_BLOCK * lanes
    for x in range(0, in_blocks, _BLOCK * lanes):
        totals = splat(load_several(buffer, 0, _BLOCK), 0.0)
        for k in range(taps.size):
            source = min(max(row + k - reach, top), bottom) * width
            totals = fma(splat(totals, taps[k]), load_several(images, source + x, _BLOCK), totals)
        store(buffer, margin + x, totals)
    for x in range(in_blocks, width, lanes):
        total = splat(taps, 0.0)
        for k in range(taps.size):
            source = min(max(row + k - reach, top), bottom) * width
            total = fma(splat(taps, taps[k]), load_first(images, source + x, width - x), total)
        store(buffer, margin + x, total)
    for k in range(margin):
        buffer[k] = buffer[margin]
        buffer[margin + width + k] = buffer[margin + width - 1]


@helper
def _blur_across(buffer: Floats, taps: Floats, result: Floats, to: int, width: int) -> None:
    lanes = lanes_of(taps)
    in_blocks = width & -_BLOCK * lanes
    for x in range(0, in_blocks, _BLOCK * lanes):
        totals = splat(load_several(buffer, 0, _BLOCK), 0.0)
        for k in range(taps.size):
            totals = fma(splat(totals, taps[k]), load_several(buffer, x + k, _BLOCK), totals)
        store(result, to + x, totals)
    for x in range(in_blocks, width, lanes):
        total = splat(taps, 0.0)
        for k in range(taps.size):
            total = fma(splat(taps, taps[k]), load(buffer, x + k), total)
        store_first(result, to + x, total, width - x)


def prepare(images: Tensor, *, down: Taps, across: Taps) -> Callable[[Tensor], Tensor]:
    dtype = images.dtype
    height, width = images.shape[2:]
    threads = threads_for(images.numel())
    job = _Job(
        tasks=threads,
        rows=images.numel() // width,
        height=height,
        width=width,
        taps_down=len(down),
        taps_across=len(across),
        size=width + len(across) + VECTOR_BYTES,  # the last vector overhangs
    )
    launch = Launcher(
        _kernel(dtype),
        job,
        tasks=threads,
        threads=threads,
        scratch=job.size,
        dtype=dtype,
        tables={"down": np.array(down, STORAGE[dtype]), "across": np.array(across, STORAGE[dtype])},
    )

    def run(images: Tensor) -> Tensor:
        result = host_buffer(images.shape, dtype)
        launch(images=images.contiguous(), result=result)
        return result

    return run
