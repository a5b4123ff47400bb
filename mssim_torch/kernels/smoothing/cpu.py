"""The blur, a row at a time. Each thread owns a run of whole rows, and a buffer.

for each row:
    blur down the columns, into the middle of the buffer
    repeat its ends           a a | a b c d e | e e
    blur across the buffer, into the result
"""

from functools import cache
from typing import NamedTuple

import torch

from mssim_torch.kernels.smoothing.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.jobs import packed, record_of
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
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for
from mssim_torch.runtime.tensors import constant_tensor, host_buffer

_BLOCK = 8  # vectors summed side by side, since each multiply-add waits for the one before


class _Job(NamedTuple):
    threads: int
    rows: int  # of all planes
    height: int
    width: int
    taps_down: int
    taps_across: int
    size: int  # of each thread's buffer
    down: Address
    across: Address
    images: Address
    result: Address
    buffers: Address


@cache
def _worker(dtype: torch.dtype) -> Address:
    """A function that does its threads' share of the rows."""
    real = STORAGE[dtype]
    itemsize = dtype.itemsize
    record = record_of(_Job)

    def smooth_rows(first: int, last: int, address: Address) -> None:
        job = array_at(address, 1, record)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        height, width = job.height, job.width
        images = array_at(job.images, job.rows * width, real)
        result = array_at(job.result, job.rows * width, real)
        down = array_at(job.down, job.taps_down, real)
        across = array_at(job.across, job.taps_across, real)
        buffer = array_at(job.buffers + first * job.size * itemsize, job.size, real)
        start, stop = share_of(job.rows, job.threads, first, last)
        for row in range(start, stop):
            _blur_down(images, row, height, width, down, buffer, across.size // 2)
            _blur_across(buffer, across, result, row * width, width)
        swap_float_mode(mode)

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


def run(operands: Operands, plan: Plan) -> Result:
    """The operation's form for the CPU."""
    images = operands.images.contiguous()
    height, width = images.shape[2:]
    threads = threads_for(images.numel())
    size = width + len(plan.across) + VECTOR_BYTES  # the last vector overhangs
    result = host_buffer(images.shape, images.dtype)
    buffers = images.new_zeros(threads * size)
    down = constant_tensor(plan.down, images.dtype, images.device)
    across = constant_tensor(plan.across, images.dtype, images.device)
    job = _Job(
        threads=threads,
        rows=images.numel() // width,
        height=height,
        width=width,
        taps_down=len(plan.down),
        taps_across=len(plan.across),
        size=size,
        down=down.data_ptr(),
        across=across.data_ptr(),
        images=images.data_ptr(),
        result=result.data_ptr(),
        buffers=buffers.data_ptr(),
    )
    run_workers(_worker(images.dtype), packed(job), threads)
    return Result(result)
