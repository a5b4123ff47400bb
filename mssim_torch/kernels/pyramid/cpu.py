"""Halve images of any dtype and strides, a row at a time."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid.spec import Operands, Plan, Result, halved_shape
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.memory import empty
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    array_at,
    lanes_of,
    load,
    pair_sums,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for
from mssim_torch.runtime.tensors import volume

# Scratch holds this many columns of a block's two rows in two slices.
_PIECE = 1024
_PITCH = _PIECE + 48


class _Job(NamedTuple):
    threads: int
    rows: int  # of the result, all planes and slices together
    channels: int
    depth: int
    height: int
    width: int
    scratch: int
    out: int
    images: View


@cache
def _worker(dtype: torch.dtype) -> int:
    real, record, itemsize = STORAGE[dtype], record_of(_Job), dtype.itemsize

    def halve(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        view, memory = job.images, job.scratch + first * 4 * _PITCH * itemsize
        depth, height, width = (job.depth + 1) // 2, (job.height + 1) // 2, (job.width + 1) // 2
        scratch, out = array_at(memory, 4 * _PITCH, real), array_at(job.out, job.rows * width, real)
        pixels = array_at(view.address, view.extent, real)
        lanes, slices = lanes_of(scratch), min(job.depth, 2)
        share = splat(scratch, 0.25 / slices)
        start, stop = share_of(job.rows, job.threads, first, last)
        row = job.height
        for line in range(start, stop):
            row += 2
            if row >= job.height:  # the next slice
                layer, row = line // height, line % height * 2
                plane, z = layer // depth, layer % depth * 2
                corner = plane_index(view, plane // job.channels, plane % job.channels)
            done = 0
            if (view.column == 1) & (view.itemsize == itemsize) & (slices == 1):  # no copy needed
                upper, lower = (
                    corner + row * view.row,
                    corner + min(row + 1, job.height - 1) * view.row,
                )
                done, to = job.width & -2 * lanes, line * width
                for c in range(0, done, 2 * lanes):
                    low = load(pixels, upper + c) + load(pixels, lower + c)
                    high = load(pixels, upper + c + lanes) + load(pixels, lower + c + lanes)
                    store(out, to + c // 2, pair_sums(low, high) * share)
            for left in range(done, job.width, _PIECE):
                count = min(_PIECE, job.width - left)
                for k in range(2 * slices):
                    at = corner + min(z + k // 2, job.depth - 1) * view.slice + left * view.column
                    at += min(row + k % 2, job.height - 1) * view.row
                    call(view.reader, (view, at, 1, count, memory, scratch.size, k * _PITCH, 0))
                    scratch[k * _PITCH + count] = scratch[k * _PITCH + count - 1]
                for c in range(0, count, 2 * lanes):
                    low, high = load(scratch, c), load(scratch, c + lanes)
                    for k in range(1, 2 * slices):
                        low += load(scratch, k * _PITCH + c)
                        high += load(scratch, k * _PITCH + c + lanes)
                    means = pair_sums(low, high) * share
                    store_first(out, line * width + (left + c) // 2, means, (count - c + 1) // 2)

    return c_function(halve, dtype)


def run(operands: Operands, plan: Plan) -> Result:
    x, y = operands
    return Result(_halved(x, plan.dtype), None if y is None else _halved(y, plan.dtype))


def _halved(images: Tensor, dtype: torch.dtype) -> Tensor:
    out, threads = empty(halved_shape(images.shape), dtype), threads_for(images.numel())
    scratch, (depth, height, width) = empty([threads, 4 * _PITCH], dtype), volume(images.shape)
    job = _Job(
        threads=threads,
        rows=out.numel() // out.shape[-1],
        channels=images.shape[1],
        depth=depth,
        height=height,
        width=width,
        scratch=scratch.data_ptr(),
        out=out.data_ptr(),
        images=view_of(images, dtype),
    )
    run_workers(_worker(dtype), packed(job), threads)
    return out
