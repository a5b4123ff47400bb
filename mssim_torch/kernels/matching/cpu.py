"""Matching with vectors across the displacements, and no sorting.

The nearest patches are found by bisecting on a threshold, since counting the distances below one
takes a few vector instructions and no branch.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from mssim_torch.kernels.matching.spec import FAR, Operands, Plan, Result
from mssim_torch.runtime.cpu.bits import bit_count, lanes_below, lowest_bit
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    VECTOR_BYTES,
    array_at,
    fma,
    lanes_of,
    load,
    splat,
    store,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for

_ROWS_AT_ONCE, _MOST_BISECTIONS = 4, 60


class _Job(NamedTuple):
    threads: int
    groups: int
    columns: int  # of the grid
    channels: int
    width: int
    padded_height: int
    padded_width: int
    side: int
    stride: int
    reach: int
    group_size: int
    pitch: int  # of a table of distances
    size: int  # of each thread's table
    planes: int
    tables: int
    corners: int


@helper
def _measure(job: Any, planes: Any, table: Any, origin: int) -> None:
    """The distances of the patches from `origin` on, to the one in their middle."""
    pitch, width, span = job.pitch, job.padded_width, 2 * job.reach + 1
    to_middle = job.reach * (width + 1)
    for down in range(0, span, _ROWS_AT_ONCE):
        for across in range(0, span, lanes_of(table)):
            a = b = c = d = splat(table, 0.0)
            for channel in range(job.channels):
                for x in range(job.side):
                    top = origin + channel * job.padded_height * width + x
                    at = top + down * width + across
                    # Each row that is loaded serves all four displacements in turn.
                    p, q = load(planes, at), load(planes, at + width)
                    r = load(planes, at + 2 * width)
                    for y in range(job.side):
                        s = load(planes, at + (y + 3) * width)
                        own = splat(table, planes[np.uint64(top + to_middle + y * width)])
                        a, b = fma(p - own, p - own, a), fma(q - own, q - own, b)
                        c, d = fma(r - own, r - own, c), fma(s - own, s - own, d)
                        p, q, r = q, r, s
            at = down * pitch + across
            store(table, at, a)
            store(table, at + pitch, b)
            store(table, at + 2 * pitch, c)
            store(table, at + 3 * pitch, d)
    for down in range(span):
        for across in range(span, pitch):
            table[np.uint64(down * pitch + across)] = math.inf
    table[job.reach * (pitch + 1)] = -1


@helper
def _thresholds(table: Any, size: int, count: int, guess: float) -> tuple[float, float]:
    """At most `count` distances are below the first, and at least that many below the second."""
    low, high, limit = 0.0, math.inf, min(guess, FAR) + 1e-3
    for _ in range(_MOST_BISECTIONS):
        limits, found = splat(table, limit), 0
        for i in range(0, size, lanes_of(table)):
            found += bit_count(lanes_below(load(table, i), limits))
        low, high = limit if found <= count else low, limit if found >= count else high
        if found == count:
            break
        limit = 4 * limit if high == math.inf else (low + high) / 2
    return low, high


@cache
def _worker(dtype: torch.dtype) -> int:
    real, itemsize, record = STORAGE[dtype], dtype.itemsize, record_of(_Job)

    def match_patches(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        mode, count, pitch = swap_float_mode(FLUSH_DENORMALS), job.group_size, job.pitch
        planes = array_at(job.planes, job.channels * job.padded_height * job.padded_width, real)
        table = array_at(job.tables + first * job.size * itemsize, job.size, real)
        corners, span = array_at(job.corners, job.groups * count, np.int32), 2 * job.reach + 1
        begin, end = share_of(job.groups, job.threads, first, last)
        for group in range(begin, end):
            top, left = group // job.columns * job.stride, group % job.columns * job.stride
            _measure(job, planes, table, top * job.padded_width + left)
            middle = job.reach * (pitch + 1)
            guess = min(table[middle - 2], table[middle + 2])
            low, high = _thresholds(table, span * pitch, count, guess)
            high = min(high, FAR**2 / 2)
            at, lower, upper = group * count, splat(table, -math.inf), splat(table, low)
            for _ in range(2):  # the second time for ties
                for down in range(span if at < (group + 1) * count else 0):
                    start = (top + down - job.reach) * job.width + left - job.reach
                    for across in range(0, span, lanes_of(table)):
                        distances = load(table, down * pitch + across)
                        hits = lanes_below(distances, upper) & ~lanes_below(distances, lower)
                        while hits and at < (group + 1) * count:
                            corners[at] = start + across + lowest_bit(hits)
                            at, hits = at + 1, hits & (hits - 1)
                lower, upper = upper, splat(table, high)
            for i in range(at, (group + 1) * count):  # only after an overflow
                corners[i] = top * job.width + left
        swap_float_mode(mode)

    return c_function(match_patches, dtype)


def run(operands: Operands, plan: Plan) -> Result:
    (planes,), reach, span = operands, plan.reach, 2 * plan.reach + 1
    lanes, grid = VECTOR_BYTES // planes.itemsize, plan.grid(planes)
    padded = F.pad(planes, (reach, reach + lanes, reach, reach + _ROWS_AT_ONCE), value=FAR)
    padded, pitch = padded.contiguous(), -(-span // lanes) * lanes
    threads, size = threads_for(math.prod(grid) * span**2), (span + _ROWS_AT_ONCE) * pitch
    tables = planes.new_empty(threads * size)
    corners = planes.new_empty((*grid, plan.group_size), dtype=torch.int32)
    job = _Job(
        threads=threads,
        groups=math.prod(grid),
        columns=grid[1],
        channels=len(planes),
        width=planes.shape[2],
        padded_height=padded.shape[1],
        padded_width=padded.shape[2],
        side=plan.side,
        stride=plan.stride,
        reach=reach,
        group_size=plan.group_size,
        pitch=pitch,
        size=size,
        planes=padded.data_ptr(),
        tables=tables.data_ptr(),
        corners=corners.data_ptr(),
    )
    run_workers(_worker(planes.dtype), packed(job), threads)
    return Result(corners)
