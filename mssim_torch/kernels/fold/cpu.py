"""Scale a gradient and add the coarser scale's, in place and in one pass."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.fold import eager
from mssim_torch.kernels.fold.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    array_at,
    doubled,
    fma,
    lanes_of,
    load,
    splat,
    store,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for
from mssim_torch.runtime.tensors import spread, volume


class _Job(NamedTuple):
    threads: int
    rows: int  # of all planes and slices together
    channels: int
    depth: int
    height: int
    width: int
    fine: View
    coarser: View
    factors: View


@cache
def _worker(dtype: torch.dtype) -> int:
    real, record = STORAGE[dtype], record_of(_Job)

    def add_coarser(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        fine = array_at(job.fine.address, job.fine.extent, real)
        coarser = array_at(job.coarser.address, job.coarser.extent, real)
        factors = array_at(job.factors.address, job.factors.extent, real)
        width, step, coarse_step = job.width, job.fine.column, job.coarser.column
        whole = width & -2 * lanes_of(fine) if (step == 1) & (coarse_step == 1) else 0
        start, stop = share_of(job.rows, job.threads, first, last)
        row, lanes = job.height, lanes_of(fine)
        for line in range(start, stop):
            row += 1
            if row >= job.height:  # the next slice
                layer, row = line // job.height, line % job.height
                plane, z = layer // job.depth, layer % job.depth
                image, channel = plane // job.channels, plane % job.channels
                corner = plane_index(job.fine, image, channel) + z * job.fine.slice
                coarse_corner = (
                    plane_index(job.coarser, image, channel) + z // 2 * job.coarser.slice
                )
                factor = factors[plane_index(job.factors, image, channel)]
            at, source = corner + row * job.fine.row, coarse_corner + row // 2 * job.coarser.row
            # The last of an odd length was counted twice.
            share = (0.5 if z < job.depth & -2 else 1.0) * (0.5 if row < job.height & -2 else 1.0)
            gain, half = splat(fine, factor), splat(fine, share / 2)
            for c in range(0, whole, 2 * lanes):
                for k, added in enumerate(doubled(load(coarser, source + c // 2) * half)):
                    i = at + c + k * lanes
                    store(fine, i, fma(load(fine, i), gain, added))
            for c in range(whole, width):
                part = coarser[np.uint64(source + c // 2 * coarse_step)]
                pixel, part = np.uint64(at + c * step), part * (0.5 if c < width & -2 else 1.0)
                fine[pixel] = fine[pixel] * factor + share * part

    return c_function(add_coarser, dtype)


def run(operands: Operands, plan: Plan) -> Result:
    dtype = operands.gradient.dtype
    worker = _worker(dtype)
    factors = eager.product(operands.upstream, operands.slopes)
    factors = spread(
        operands.gradient.new_ones(()) if factors is None else factors, operands.gradient
    )
    factors = factors.to(dtype)
    coarser, factor_view = view_of(operands.coarser, dtype), view_of(factors, dtype)
    # Only now that nothing can fail to compile is the buffer changed.
    gradient = eager.unpadded(operands.gradient, plan)
    (depth, height, width), threads = volume(gradient.shape), threads_for(gradient.numel())
    job = _Job(
        threads=threads,
        rows=gradient.numel() // width,
        channels=gradient.shape[1],
        depth=depth,
        height=height,
        width=width,
        fine=view_of(gradient, dtype),
        coarser=coarser,
        factors=factor_view,
    )
    run_workers(worker, packed(job), threads)
    return Result(gradient)
