"""The job of both kernels, and what both do with rows of float64."""

from typing import Any, NamedTuple

import numpy as np

from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.readers import View
from mssim_torch.runtime.cpu.simd import load_abreast


class Job(NamedTuple):
    next_task: int
    tasks: int
    channels: int
    height: int
    width: int
    down: int  # tiles
    across: int
    before: int
    pitch: int
    scratch: int
    size: int  # of each thread's scratch
    ranges: int
    out: int
    out_size: int
    block_sums: int  # for the gradient, the addresses of two functions
    patch_sums: int
    images: View
    upstream: View


@helper
def mirror(position: int, length: int) -> int:
    wrapped = position if position >= 0 else -1 - position
    if wrapped >= 2 * length:  # rare, and slow
        wrapped %= 2 * length
    return min(wrapped, 2 * length - 1 - wrapped)


@helper
def read_row(job: Any, scratch: Any, at: int, first: int, count: int, to: int) -> None:
    """Copy `count` pixels from column `first` on, mirrored at the border."""
    view, left, right = job.images, max(-first, 0), min(job.width - first, count)
    start = at + (first + left) * view.column
    call(
        view.reader, (view, start, 1, right - left, scratch.ctypes.data, scratch.size, to + left, 0)
    )
    if left + count - right <= job.width:  # no pixel is mirrored twice
        for k in range(left):
            scratch[np.uint64(to + left - 1 - k)] = scratch[np.uint64(to + left + k)]
        for k in range(count - right):
            scratch[np.uint64(to + right + k)] = scratch[np.uint64(to + right - 1 - k)]
        return
    for c in range(count):
        scratch[to + c] = scratch[to + mirror(first + c, job.width) - first]


@helper
def sum_across(scratch: Any, start: int, count: int, step: int) -> Any:
    total = load_abreast(scratch, start)
    for k in range(1, count):
        total += load_abreast(scratch, start + k * step)
    return total
