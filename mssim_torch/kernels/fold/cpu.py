"""Scale a gradient and add the coarser scale's, in place and in one pass.

    for each pixel (z, row, column):
        fine = fine · its plane's factor + share · coarser[z // 2, row // 2, column // 2]

`share` is the pixel's part in its block's mean. Each thread owns a run of whole rows:

    rows of all planes   0 1 2 3 4 5 | 6 7 8 9 10 11
                          thread 0   |   thread 1
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.fold import eager
from mssim_torch.kernels.fold.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import array_at, doubled, fma, lanes_of, load, splat, store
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
def _worker(dtype: torch.dtype) -> Address:
    """A function that does its threads' share of the rows."""
    real = STORAGE[dtype]
    record = record_of(_Job)

    def add_coarser(first: int, last: int, address: Address) -> None:
        """Walk down these threads' rows. Dividing to find a row is slow, so only a slice does."""
        job = array_at(address, 1, record)[0]
        fine = array_at(job.fine.address, job.fine.extent, real)
        coarser = array_at(job.coarser.address, job.coarser.extent, real)
        factors = array_at(job.factors.address, job.factors.extent, real)
        columns = _Columns(job.width, job.fine.column, job.coarser.column)
        start, stop = share_of(job.rows, job.threads, first, last)
        row = job.height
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
            at = corner + row * job.fine.row
            source = coarse_corner + row // 2 * job.coarser.row
            share = _share(z, job.depth) * _share(row, job.height)
            _add_row(fine, at, factor, coarser, source, share, columns)

    return c_function(add_coarser, dtype)


class _Columns(NamedTuple):
    width: int
    fine_stride: int
    coarse_stride: int


@helper
def _share(pixel: int, length: int) -> float:
    """Along one axis. The last pixel of an odd length stood in for its missing partner too."""
    return 0.5 if pixel < length & -2 else 1.0


@helper
def _add_row(
    fine: Floats,
    at: int,
    factor: float,
    coarser: Floats,
    source: int,
    share: float,
    columns: _Columns,
) -> None:
    """By pairs of vectors where the columns lie side by side, and the rest singly."""
    lanes = lanes_of(fine)
    is_dense = (columns.fine_stride == 1) & (columns.coarse_stride == 1)
    in_vectors = columns.width & -2 * lanes if is_dense else 0
    gain = splat(fine, factor)
    half = splat(fine, share / 2)
    for c in range(0, in_vectors, 2 * lanes):
        for k, added in enumerate(doubled(load(coarser, source + c // 2) * half)):
            i = at + c + k * lanes
            store(fine, i, fma(load(fine, i), gain, added))
    for c in range(in_vectors, columns.width):
        # An unsigned index spares Numba its test for a negative one.
        block = np.uint64(source + c // 2 * columns.coarse_stride)
        pixel = np.uint64(at + c * columns.fine_stride)
        fine[pixel] = fine[pixel] * factor + share * (coarser[block] * _share(c, columns.width))


def run(operands: Operands, plan: Plan) -> Result:
    """The operation's form for the CPU."""
    dtype = operands.gradient.dtype
    worker = _worker(dtype)
    factors = eager.product(operands.upstream, operands.slopes)
    if factors is None:
        factors = operands.gradient.new_ones(())
    factors = spread(factors, operands.gradient).to(dtype)
    coarser_view = view_of(operands.coarser, dtype)
    factor_view = view_of(factors, dtype)
    # Only now that nothing can fail to compile is the buffer changed.
    gradient = eager.unpadded(operands.gradient, plan)
    depth, height, width = volume(gradient.shape)
    job = _Job(
        threads=threads_for(gradient.numel()),
        rows=gradient.numel() // width,
        channels=gradient.shape[1],
        depth=depth,
        height=height,
        width=width,
        fine=view_of(gradient, dtype),
        coarser=coarser_view,
        factors=factor_view,
    )
    run_workers(worker, packed(job), job.threads)
    return Result(gradient)
