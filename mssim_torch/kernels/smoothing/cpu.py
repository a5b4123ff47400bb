"""The blur a row at a time: down into a padded buffer, then across it."""

from functools import cache
from typing import NamedTuple

import torch

from mssim_torch.kernels.smoothing.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu import memory
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    VECTOR_BYTES,
    array_at,
    fma,
    lanes_of,
    load,
    load_first,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for
from mssim_torch.runtime.tensors import constant_tensor


class _Job(NamedTuple):
    threads: int
    rows: int  # of all planes
    height: int
    width: int
    reach: int
    size: int  # of each thread's buffer
    taps: int
    images: int
    result: int
    buffers: int


@cache
def _worker(dtype: torch.dtype) -> int:
    real, itemsize, record = STORAGE[dtype], dtype.itemsize, record_of(_Job)

    def smooth_rows(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        height, width, reach = job.height, job.width, job.reach
        images = array_at(job.images, job.rows * width, real)
        result = array_at(job.result, job.rows * width, real)
        taps = array_at(job.taps, 2 * reach + 1, real)
        buffer = array_at(job.buffers + first * job.size * itemsize, job.size, real)
        begin, end = share_of(job.rows, job.threads, first, last)
        for row in range(begin, end):
            top = row - row % height
            for x in range(0, width, lanes_of(taps)):
                total = splat(taps, 0.0)
                for k in range(2 * reach + 1):
                    source = min(max(row + k - reach, top), top + height - 1)
                    pixels = load_first(images, source * width + x, width - x)
                    total = fma(splat(taps, taps[k]), pixels, total)
                store(buffer, reach + x, total)
            for k in range(reach):
                buffer[k], buffer[reach + width + k] = buffer[reach], buffer[reach + width - 1]
            for x in range(0, width, lanes_of(taps)):
                total = splat(taps, 0.0)
                for k in range(2 * reach + 1):
                    total = fma(splat(taps, taps[k]), load(buffer, x + k), total)
                store_first(result, row * width + x, total, width - x)
        swap_float_mode(mode)

    return c_function(smooth_rows, dtype)


def run(operands: Operands, plan: Plan) -> Result:
    images = operands.images.contiguous()
    (height, width), threads = images.shape[2:], threads_for(images.numel())
    size = width + len(plan.taps) + VECTOR_BYTES
    result, buffers = memory.empty(images.shape, images.dtype), images.new_zeros(threads * size)
    job = _Job(
        threads=threads,
        rows=images.numel() // width,
        height=height,
        width=width,
        reach=len(plan.taps) // 2,
        size=size,
        taps=constant_tensor(plan.taps, images.dtype, images.device).data_ptr(),
        images=images.data_ptr(),
        result=result.data_ptr(),
        buffers=buffers.data_ptr(),
    )
    run_workers(_worker(images.dtype), packed(job), threads)
    return Result(result)
