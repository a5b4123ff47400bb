"""The job of both kernels, and what both do with rows of float64."""

from typing import NamedTuple

import numpy as np

from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.hints import Address, Floats, Vector
from mssim_torch.runtime.cpu.readers import View, copy_rows, plane_index
from mssim_torch.runtime.cpu.simd import array_at, load_abreast


class Job(NamedTuple):
    next_task: int
    tasks: int
    channels: int
    height: int
    width: int
    down: int  # the tiles of a plane along each axis
    across: int
    before: int
    pitch: int  # from row to row of scratch
    scratch: Address
    size: int  # of each thread's scratch
    ranges: Address  # of one for each plane
    out: Address
    out_size: int
    block_sums: Address  # for the gradient: two functions of `boxes.py`
    patch_sums: Address
    images: View
    upstream: View


class Tile(NamedTuple):
    plane: int
    top: int
    left: int
    rows: int
    columns: int


@helper
def tile_of(job: Job, plane: int, number: int) -> Tile:
    """A plane's tiles are about equal, and numbered row by row."""
    down, across = number // job.across, number % job.across
    top = job.height * down // job.down
    left = job.width * across // job.across
    bottom = job.height * (down + 1) // job.down
    right = job.width * (across + 1) // job.across
    return Tile(plane, top, left, bottom - top, right - left)


@helper
def range_of(job: Job, plane: int) -> float:
    return array_at(job.ranges, plane + 1, np.float64)[plane]


@helper
def mirror(position: int, length: int) -> int:
    """The pixel at a position of the image mirrored endlessly, edge repeated."""
    wrapped = position if position >= 0 else -1 - position
    if wrapped >= 2 * length:  # rare, and slow
        wrapped %= 2 * length
    return min(wrapped, 2 * length - 1 - wrapped)


@helper
def read_row(job: Job, tile: Tile, row: int, count: int, scratch: Floats, to: int) -> None:
    """Copy `count` pixels of a row of the tile and its halo, mirrored at the border."""
    view = job.images
    first = tile.left - job.before
    left = max(-first, 0)  # those from here to `right` lie inside the image
    right = min(job.width - first, count)
    at = plane_index(view, tile.plane // job.channels, tile.plane % job.channels)
    at += mirror(tile.top + row - job.before, job.height) * view.row
    at += (first + left) * view.column
    copy_rows(view.reader, view, at, 1, right - left, scratch, to + left, 0)
    if left + count - right <= job.width:  # no pixel is mirrored twice
        for k in range(left):
            scratch[np.uint64(to + left - 1 - k)] = scratch[np.uint64(to + left + k)]
        for k in range(count - right):
            scratch[np.uint64(to + right + k)] = scratch[np.uint64(to + right - 1 - k)]
        return
    for c in range(count):
        scratch[to + c] = scratch[to + mirror(first + c, job.width) - first]


@helper
def sum_across(scratch: Floats, start: int, count: int, step: int) -> Vector:
    """The sum of `count` loads that lie `step` apart."""
    total = load_abreast(scratch, start)
    for k in range(1, count):
        total += load_abreast(scratch, start + k * step)
    return total
