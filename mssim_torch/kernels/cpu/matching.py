"""Matching with vectors across the displacements, and no sorting.

    for each patch on the grid, of which each task is a run:
        fill a table with its distance to each patch within reach
        bisect for a threshold that as many distances lie below as a group has members
        write those patches' corners

Counting the distances below a threshold takes a few vector instructions and no branch. The table,
for a reach of 2 and eight lanes, where the grid's own patch is marked to be always a member:

    d d  d d d ∞ ∞ ∞
    d d  d d d ∞ ∞ ∞
    d d -1 d d ∞ ∞ ∞
    d d  d d d ∞ ∞ ∞
    d d  d d d ∞ ∞ ∞

A volume's table has such a *layer* for each displacement across slices.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.matching import FAR
from mssim_torch.runtime.cpu.compiler import Address, Floats, Integers, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, share_of, threads_for
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    array_at,
    bit_count,
    fma,
    lanes_below,
    lanes_of,
    load,
    lowest_bit,
    splat,
    store,
)
from mssim_torch.runtime.tensors import rounded_up

_ROWS_AT_ONCE = 4  # of the table: their sums and their rows of pixels fit in 16 registers
_MOST_BISECTIONS = 60  # only equal distances need as many


class _Job(NamedTuple):
    tasks: int
    groups: int
    rows: int  # of the grid
    columns: int
    channels: int
    height: int
    width: int
    padded_plane: int  # values, from channel to channel
    padded_slice: int
    padded_width: int
    side: int
    slices: int  # of a patch
    slice_reach: int  # 0 in an image
    stride: int
    reach: int
    group_size: int
    pitch: int  # of a table of distances
    size: int  # of the table
    planes: Address = 0
    corners: Address = 0


@helper
def _middle(job: _Job) -> int:
    """Where the grid's own patch is in the table."""
    return (job.slice_reach * (2 * job.reach + 1) + job.reach) * job.pitch + job.reach


@helper
def _measure(job: _Job, planes: Floats, table: Floats, origin: int) -> None:
    """The distances of the patches from `origin` on, to the one in their middle."""
    span = 2 * job.reach + 1
    own = origin + job.slice_reach * job.padded_slice + job.reach * (job.padded_width + 1)
    for layer in range(2 * job.slice_reach + 1):
        for down in range(0, span, _ROWS_AT_ONCE):
            for across in range(0, span, lanes_of(table)):
                others = origin + layer * job.padded_slice + down * job.padded_width + across
                to = (layer * span + down) * job.pitch + across
                _measure_four_rows(job, planes, own, others, table, to)
        for row in range(layer * span, (layer + 1) * span):
            for across in range(span, job.pitch):
                table[np.uint64(row * job.pitch + across)] = math.inf
    table[_middle(job)] = -1


@helper
def _measure_four_rows(
    job: _Job, planes: Floats, own: int, others: int, table: Floats, to: int
) -> None:
    """A vector of each row. `own` and `others` are corners in the padded planes."""
    width = job.padded_width
    a = b = c = d = splat(table, 0.0)
    for channel in range(job.channels):
        for z in range(job.slices):
            start = channel * job.padded_plane + z * job.padded_slice
            for column in range(start, start + job.side):
                at = others + column
                # Each row that is loaded serves all four displacements in turn.
                p = load(planes, at)
                q = load(planes, at + width)
                r = load(planes, at + 2 * width)
                for y in range(job.side):
                    s = load(planes, at + (y + 3) * width)
                    pixel = splat(table, planes[np.uint64(own + column + y * width)])
                    a = fma(p - pixel, p - pixel, a)
                    b = fma(q - pixel, q - pixel, b)
                    c = fma(r - pixel, r - pixel, c)
                    d = fma(s - pixel, s - pixel, d)
                    p = q
                    q = r
                    r = s
    store(table, to, a)
    store(table, to + job.pitch, b)
    store(table, to + 2 * job.pitch, c)
    store(table, to + 3 * job.pitch, d)


@helper
def _thresholds(table: Floats, size: int, count: int, guess: float) -> tuple[float, float]:
    """At most `count` distances are below the first, and at least that many below the second."""
    low = 0.0
    high = math.inf
    limit = min(guess, FAR) + 1e-3
    for _ in range(_MOST_BISECTIONS):
        limits = splat(table, limit)
        found = 0
        for i in range(0, size, lanes_of(table)):
            found += bit_count(lanes_below(load(table, i), limits))
        low = limit if found <= count else low
        high = limit if found >= count else high
        if found == count:
            break
        limit = 4 * limit if high == math.inf else (low + high) / 2
    return low, high


@helper
def _write_between(
    job: _Job, table: Floats, low: float, high: float, first: int, members: Integers, found: int
) -> int:
    """Add the patches whose distance is from `low` to below `high`, while there is room.

    `first` is the corner of the table's first patch. Returns how many have been found by then.
    """
    span = 2 * job.reach + 1
    lower = splat(table, low)
    upper = splat(table, high)
    for layer in range(2 * job.slice_reach + 1 if found < members.size else 0):
        for down in range(span):
            corner = first + (layer * job.height + down) * job.width
            for across in range(0, span, lanes_of(table)):
                distances = load(table, (layer * span + down) * job.pitch + across)
                hits = lanes_below(distances, upper) & ~lanes_below(distances, lower)
                while hits and found < members.size:
                    members[found] = corner + across + lowest_bit(hits)
                    found += 1
                    hits &= hits - 1
    return found


@helper
def _choose(job: _Job, table: Floats, corner: int, members: Integers) -> None:
    """Fill `members` with the nearest patches to the one at `corner`."""
    middle = _middle(job)
    guess = min(table[middle - 2], table[middle + 2])
    rows = (2 * job.slice_reach + 1) * (2 * job.reach + 1)
    low, high = _thresholds(table, rows * job.pitch, members.size, guess)
    high = min(high, FAR**2 / 2)  # no patch that leaves the planes
    first = corner - (job.slice_reach * job.height + job.reach) * job.width - job.reach
    found = _write_between(job, table, -math.inf, low, first, members, 0)
    found = _write_between(job, table, low, high, first, members, found)  # ties
    for i in range(found, members.size):  # only after an overflow
        members[i] = corner


def _kernel(dtype: torch.dtype) -> Address:
    real = STORAGE[dtype]

    def match_patches(job: _Job, task: int, scratch: Address) -> None:
        planes = array_at(job.planes, job.channels * job.padded_plane, real)
        table = array_at(scratch, job.size, real)
        start, stop = share_of(job.groups, job.tasks, task)
        for group in range(start, stop):
            front = group // (job.rows * job.columns) * job.stride
            top = group // job.columns % job.rows * job.stride
            left = group % job.columns * job.stride
            members = array_at(job.corners + 4 * group * job.group_size, job.group_size, np.int32)
            _measure(job, planes, table, front * job.padded_slice + top * job.padded_width + left)
            _choose(job, table, (front * job.height + top) * job.width + left, members)

    return c_function(match_patches, dtype)


def prepare(
    planes: Tensor, *, side: int, stride: int, reach: int, count: int
) -> Callable[[Tensor], Tensor]:
    span = 2 * reach + 1
    lanes = VECTOR_BYTES // planes.itemsize
    channels, *sizes = planes.shape
    grid = [(length - side) // stride + 1 for length in sizes]
    is_volume = len(grid) == 3
    # The last vector and the last four rows of a table overhang.
    margins = [reach, reach + lanes, reach, reach + _ROWS_AT_ONCE]
    if is_volume:
        margins += [reach, reach]
    padded_width = sizes[-1] + 2 * reach + lanes
    padded_slice = (sizes[-2] + 2 * reach + _ROWS_AT_ONCE) * padded_width
    pitch = rounded_up(span, lanes)
    threads = threads_for(math.prod(grid) * span ** len(grid))
    job = _Job(
        tasks=threads,
        groups=math.prod(grid),
        rows=grid[-2],
        columns=grid[-1],
        channels=channels,
        height=sizes[-2],
        width=sizes[-1],
        padded_plane=(sizes[0] + 2 * reach if is_volume else 1) * padded_slice,
        padded_slice=padded_slice,
        padded_width=padded_width,
        side=side,
        slices=side if is_volume else 1,
        slice_reach=reach if is_volume else 0,
        stride=stride,
        reach=reach,
        group_size=count,
        pitch=pitch,
        size=(span ** (len(grid) - 1) + _ROWS_AT_ONCE) * pitch,
    )
    dtype = planes.dtype
    launch = Launcher(
        _kernel(dtype), job, tasks=threads, threads=threads, scratch=job.size, dtype=dtype
    )

    def run(planes: Tensor) -> Tensor:
        corners = planes.new_empty((*grid, count), dtype=torch.int32)
        launch(planes=F.pad(planes, margins, value=FAR).contiguous(), corners=corners)
        return corners

    return run
