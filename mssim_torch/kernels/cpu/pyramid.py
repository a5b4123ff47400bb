"""Halve images of any dtype and strides, a row at a time.

    for each row of the result:
        add its two source rows, or in a volume the four of two slices
        add neighbouring columns, and divide by their number, or by that of the unmasked ones

An odd length repeats its last pixel. A task is a run of whole rows of the result:

    source rows    0 1  2 3  4 5 | 6 7  8 8
    result rows     0    1    2  |  3    4
                      task 0     |   task 1
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid import Halves, halved_shape
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, share_of, threads_for
from mssim_torch.runtime.cpu.readers import STORAGE, View, copy_rows, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    array_at,
    at_least,
    lanes_of,
    load,
    masked,
    pair_sums,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.tensors import host_buffer, volume

# Scratch holds this many columns of four source rows and their masks, which fits the first cache.
_PIECE = 512
_PITCH = _PIECE + 48  # room for a repeated pixel, and for two vectors that overhang the end
_MASKS = 4 * _PITCH  # where their rows start
_SCRATCH = 8 * _PITCH


class _Job(NamedTuple):
    tasks: int
    rows: int  # of the result, all planes and slices together
    channels: int
    depth: int
    height: int
    width: int
    images: View
    mask: View
    out: Address = 0


class _Source(NamedTuple):
    """The first of the rows that one row of the result comes from."""

    corner: int  # where its plane starts
    mask_corner: int
    z: int
    row: int


def _kernel(dtype: torch.dtype) -> Address:
    real = STORAGE[dtype]
    itemsize = dtype.itemsize

    def halve(job: _Job, task: int, memory: Address) -> None:
        """Walk down the task's rows. Dividing to find a row is slow, so only a slice does."""
        view = job.images
        depth = (job.depth + 1) // 2
        height = (job.height + 1) // 2
        width = (job.width + 1) // 2
        scratch = array_at(memory, _SCRATCH, real)
        out = array_at(job.out, job.rows * width, real)
        needs_no_copy = (view.column == 1) & (view.itemsize == itemsize) & (job.depth == 1)
        needs_no_copy &= job.mask.present == 0
        start, stop = share_of(job.rows, job.tasks, task)
        row = job.height
        for line in range(start, stop):
            row += 2
            if row >= job.height:  # the next slice
                layer = line // height
                row = line % height * 2
                plane = layer // depth
                z = layer % depth * 2
                corner = plane_index(view, plane // job.channels, plane % job.channels)
                mask_corner = plane_index(job.mask, plane // job.channels, plane % job.channels)
            source = _Source(corner, mask_corner, z, row)
            done = _halve_directly(job, source, out, line * width) if needs_no_copy else 0
            for left in range(done, job.width, _PIECE):
                _halve_piece(job, source, left, scratch, out, line * width)

    return c_function(halve, dtype)


@helper
def _halve_directly(job: _Job, source: _Source, out: Floats, to: int) -> int:
    """As many columns as make whole pairs of vectors. Returns their number."""
    view = job.images
    pixels = array_at(view.address, view.extent, out.dtype)
    lanes = lanes_of(out)
    upper = source.corner + source.row * view.row
    lower = source.corner + min(source.row + 1, job.height - 1) * view.row
    columns = job.width & -2 * lanes
    for c in range(0, columns, 2 * lanes):
        low = load(pixels, upper + c) + load(pixels, lower + c)
        high = load(pixels, upper + c + lanes) + load(pixels, lower + c + lanes)
        store(out, to + c // 2, pair_sums(low, high) * splat(out, 0.25))
    return columns


@helper
def _halve_piece(
    job: _Job, source: _Source, left: int, scratch: Floats, out: Floats, to: int
) -> None:
    """The columns from `left`, by way of a copy in scratch."""
    count = min(_PIECE, job.width - left)
    rows = 2 * min(job.depth, 2)
    lanes = lanes_of(scratch)
    _copy_piece(job, job.images, source.corner, source, left, scratch, 0)
    if job.mask.present:
        _copy_piece(job, job.mask, source.mask_corner, source, left, scratch, _MASKS)
        for start in range(0, rows * _PITCH, _PITCH):
            for i in range(start, start + count + 1, lanes):
                store(scratch, i, masked(load(scratch, i), load(scratch, _MASKS + i)))
    share = splat(scratch, 0.25 if rows == 2 else 0.125)
    for c in range(0, count, 2 * lanes):
        means = _block_sums(scratch, c, rows)
        if job.mask.present:
            means /= at_least(_block_sums(scratch, _MASKS + c, rows), splat(scratch, 1.0))
        else:
            means *= share
        store_first(out, to + (left + c) // 2, means, (count - c + 1) // 2)


@helper
def _copy_piece(
    job: _Job, view: View, corner: int, source: _Source, left: int, scratch: Floats, to: int
) -> None:
    """Its two or four rows, each with its last pixel once more."""
    count = min(_PIECE, job.width - left)
    for k in range(2 * min(job.depth, 2)):
        at = corner + left * view.column
        at += min(source.z + k // 2, job.depth - 1) * view.slice
        at += min(source.row + k % 2, job.height - 1) * view.row
        line = to + k * _PITCH
        copy_rows(view.reader, view, at, 1, count, scratch, line, 0)
        scratch[line + count] = scratch[line + count - 1]


@helper
def _block_sums(scratch: Floats, start: int, rows: int) -> Vector:
    lanes = lanes_of(scratch)
    low = load(scratch, start)
    high = load(scratch, start + lanes)
    for k in range(1, rows):
        low += load(scratch, start + k * _PITCH)
        high += load(scratch, start + k * _PITCH + lanes)
    return pair_sums(low, high)


def prepare(
    x: Tensor, y: Tensor | None, mask: Tensor | None, *, dtype: torch.dtype
) -> Callable[..., Halves]:
    if dtype == torch.bool:
        raise NotCoveredError("gives no booleans")
    halve_x = _for_one(x, mask, dtype)
    halve_y = halve_x if y is None else _for_one(y, mask, dtype)
    return lambda x, y, mask: Halves(halve_x(x, mask), None if y is None else halve_y(y, mask))


def _for_one(images: Tensor, mask: Tensor | None, dtype: torch.dtype) -> Callable[..., Tensor]:
    shape = halved_shape(images.shape)
    threads = threads_for(images.numel())
    depth, height, width = volume(images.shape)
    job = _Job(
        tasks=threads,
        rows=math.prod(shape[:-1]),
        channels=images.shape[1],
        depth=depth,
        height=height,
        width=width,
        images=view_of(images, dtype),
        mask=view_of(mask, dtype),
    )
    launch = Launcher(
        _kernel(dtype), job, tasks=threads, threads=threads, scratch=_SCRATCH, dtype=dtype
    )

    def run(images: Tensor, mask: Tensor | None) -> Tensor:
        out = host_buffer(shape, dtype)
        launch(images=images, mask=mask, out=out)
        return out

    return run
