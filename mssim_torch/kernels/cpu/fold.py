"""Scale a gradient and add the coarser scale's, in place and in one pass.

    for each pixel (z, row, column):
        fine = fine · its plane's factor + share · coarser[z // 2, row // 2, column // 2]
        fine += its plane's other factor · the other term, if there is one

`share` is the pixel's part in its block's mean. A task is a run of whole rows:

    rows of all planes   0 1 2 3 4 5 | 6 7 8 9 10 11
                           task 0    |    task 1
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.fold import Like, product, unpadded
from mssim_torch.runtime.cpu.compiler import Address, Floats, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, share_of, threads_for
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_like, view_of
from mssim_torch.runtime.cpu.simd import (
    array_at,
    doubled,
    fma,
    if_less,
    lanes_of,
    load,
    splat,
    store,
)
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.tensors import spread, volume
from mssim_torch.window import Window


class _Job(NamedTuple):
    tasks: int
    rows: int  # of all planes and slices together
    channels: int
    depth: int
    height: int
    width: int
    fine: View
    coarser: View
    factors: View
    other: View
    other_factors: View
    partner: View


def _kernel(dtype: torch.dtype, has_other: bool) -> Address:
    real = STORAGE[dtype]

    def add_coarser(job: _Job, task: int, _: Address) -> None:
        """Walk down the task's rows. Dividing to find a row is slow, so only a slice does."""
        fine = array_at(job.fine.address, job.fine.extent, real)
        coarser = array_at(job.coarser.address, job.coarser.extent, real)
        factors = array_at(job.factors.address, job.factors.extent, real)
        columns = _Columns(job.width, job.fine.column, job.coarser.column)
        start, stop = share_of(job.rows, job.tasks, task)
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
            if has_other:
                _add_other(job, fine, at, _Row(image, channel, z, row))

    return c_function(add_coarser, dtype, has_other)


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


class _Row(NamedTuple):
    image: int
    channel: int
    z: int
    row: int


@helper
def _start(view: View, row: _Row) -> int:
    return plane_index(view, row.image, row.channel) + row.z * view.slice + row.row * view.row


@helper
def _add_other(job: _Job, fine: Floats, at: int, row: _Row) -> None:
    """To a row that is still in the cache. With a partner, the term is their difference's sign."""
    other = array_at(job.other.address, job.other.extent, fine.dtype)
    partner = array_at(job.partner.address, job.partner.extent, fine.dtype)
    factors = array_at(job.other_factors.address, job.other_factors.extent, fine.dtype)
    factor = factors[np.uint64(_start(job.other_factors, row))]
    in_other, in_partner = _start(job.other, row), _start(job.partner, row)
    is_dense = job.fine.column == job.other.column == job.partner.column == 1
    in_vectors = job.width & -lanes_of(fine) if is_dense else 0
    up, down, zero = splat(fine, factor), splat(fine, -factor), splat(fine, 0.0)
    for c in range(0, in_vectors, lanes_of(fine)):
        error = load(other, in_other + c) - load(partner, in_partner + c)
        step = if_less(zero, error, up, if_less(error, zero, down, zero))
        store(fine, at + c, load(fine, at + c) + step)
    for c in range(in_vectors, job.width):
        term = other[np.uint64(in_other + c * job.other.column)]
        if job.partner.present:
            term = np.sign(term - partner[np.uint64(in_partner + c * job.partner.column)])
        fine[np.uint64(at + c * job.fine.column)] += factor * term


def prepare(
    gradient: Tensor,
    upstream: Tensor | None,
    slopes: Tensor | None = None,
    coarser: Tensor | None = None,
    other: Tensor | None = None,
    other_slopes: Tensor | None = None,
    partner: Tensor | None = None,
    *,
    image: Like,
    window: Window | None,
) -> Callable[..., Tensor]:
    if slopes is None or coarser is None:
        raise NotCoveredError("is no faster than torch, except to add a coarser scale")
    dtype = gradient.dtype

    def factors_of(upstream: Tensor | None, slopes: Tensor | None, like: Tensor) -> Tensor | None:
        factors = None if slopes is None else product(upstream, slopes)
        return None if factors is None else spread(factors, like).to(dtype)

    def converted(images: Tensor | None) -> Tensor | None:
        return None if images is None else images.to(dtype)

    threads = threads_for(gradient.numel())
    depth, height, width = volume(image.shape)
    job = _Job(
        tasks=threads,
        rows=math.prod(image.shape[:-1]),
        channels=image.shape[1],
        depth=depth,
        height=height,
        width=width,
        fine=view_like(image.shape, gradient.stride(), dtype, dtype),  # folding keeps the strides
        coarser=view_of(coarser, dtype),
        factors=view_of(factors_of(upstream, slopes, gradient), dtype),
        other=view_of(converted(other), dtype),
        other_factors=view_of(factors_of(upstream, other_slopes, gradient), dtype),
        partner=view_of(converted(partner), dtype),
    )
    launch = Launcher(_kernel(dtype, other is not None), job, tasks=threads, threads=threads)

    def run(
        gradient: Tensor,
        upstream: Tensor | None,
        slopes: Tensor,
        coarser: Tensor,
        other: Tensor | None = None,
        other_slopes: Tensor | None = None,
        partner: Tensor | None = None,
    ) -> Tensor:
        fine = unpadded(gradient, image, window)
        launch(
            fine=fine,
            coarser=coarser,
            factors=factors_of(upstream, slopes, fine),
            other=converted(other),
            other_factors=factors_of(upstream, other_slopes, fine),
            partner=converted(partner),
        )
        return fine

    return run
