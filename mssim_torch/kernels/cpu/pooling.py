"""Pooling weights in one pass. Sums are in float64, and roots and quotients in the weights' dtype.

    for each tile, on whichever thread is free:
        for each row of it and its halo, from the top:
            read the row into the ring of pixels
            sum the blocks that end in it       → their luminance l and contrast c, kept in a ring
            update each column's sums of l², c², l·c, l and c: add this row, drop the oldest
            sum those across the patches that end in this row → their weights, which are written

A tile owns the weights of its pixels. Its patches sample every `step`-th row, so there is a set of
column sums for each phase of the rows. With a step of 2 and three samples:

    row    0 1 2 3 4 5 6
    set 0      •   •   •      has just added row 6 and dropped row 0
    set 1    •   •   •
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.pooling import DARKEST, FLATNESS, LEAST_WEIGHT, SOFTNESS, Pooling, unmasked
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, threads_for
from mssim_torch.runtime.cpu.readers import STORAGE, View, copy_rows, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    at_least,
    converted,
    fill,
    fma,
    fnma,
    if_less,
    lane_max,
    lanes_of,
    load_several,
    root_of,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.tensors import CPU, ceil_div, for_each_plane, host_buffer, rounded_up

_PITCH_STEP = 16  # rows are whole vectors, also for two abreast with AVX-512


class Job(NamedTuple):
    """That of the weights, and of their gradient too."""

    channels: int
    height: int
    width: int
    down: int  # the tiles of a plane along each axis
    across: int
    before: int
    pitch: int  # from row to row of scratch
    size: int  # of the scratch
    out_size: int
    images: View
    upstream: View
    block_sums: Address = 0  # for the gradient: two of its `box_summer`s
    patch_sums: Address = 0
    ranges: Address = 0  # of one for each plane
    out: Address = 0


class Tiling(NamedTuple):
    rows: int  # of the largest tile
    columns: int
    overhang: int  # columns after each row, for the last vectors' sums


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


""""""


# Large enough that the halo adds little, while the rings stay in the second-level cache.
_TILING = Tiling(rows=384, columns=512, overhang=24)
_SUMS = 5  # rows in a set of column sums
# A luminance or contrast above this leaves its square's rounding behind in a running sum.
_OUTSIZE = 128.0


@helper
def _load(scratch: Floats, index: int) -> Vector:
    """Two vectors of float64, which make one of float32."""
    return load_several(scratch, index, 2)


def _summer(count: int) -> Callable[[Floats, int, int], Vector]:
    """It adds `count` loads that lie `step` apart. The count is a constant, so the loop unrolls."""

    @helper
    def total(scratch: Floats, start: int, step: int) -> Vector:
        result = _load(scratch, start)
        for k in range(1, count):
            result += _load(scratch, start + k * step)
        return result

    return total


def _describer(block: int, dtype: torch.dtype) -> Callable[[Floats, int, int, float, int], None]:
    real = STORAGE[dtype]
    root = root_of(dtype)
    sum_block = _summer(block)

    @helper
    def describe(scratch: Floats, pitch: int, ring: int, peak: float, count: int) -> None:
        """Rows 0 and 1 get the luminance and contrast of the blocks in the ring of pixels."""
        like = _load(scratch, 0)
        lanes = 2 * lanes_of(scratch)
        for c in range(0, count + block - 1, lanes):
            total = _load(scratch, ring + c)
            squares = total * total
            for k in range(1, block):
                value = _load(scratch, ring + k * pitch + c)
                total = total + value
                squares = fma(value, value, squares)
            store(scratch, c, total)
            store(scratch, pitch + c, squares)

        least = splat(like, SOFTNESS**2)
        to_mean = splat(like, 1 / (peak * block**2))
        to_square = splat(like, 1 / (peak * block) ** 2)
        for c in range(0, count, lanes):
            lum = absolute(sum_block(scratch, c, 1) * to_mean)
            square = fma(sum_block(scratch, pitch + c, 1), to_square, least)
            store(scratch, c, lum)
            store(scratch, pitch + c, at_least(fnma(lum, lum, square), least))

        for c in range(0, count, lanes):  # a short loop lets the roots' latencies overlap
            lum = converted(_load(scratch, c), real)
            variance = converted(_load(scratch, pitch + c), real)
            deviation = root(variance) - splat(variance, SOFTNESS)
            con = deviation / at_least(lum, splat(lum, DARKEST))
            store(scratch, pitch + c, converted(con, np.float64))

    return describe


@helper
def _slide(scratch: Floats, pitch: int, centred: bool, slot: int, sums: int, count: int) -> bool:
    """Rows 0 and 1 replace the oldest luminance and contrast, at `slot`, also in the column sums.

    Returns whether those that left were so large that the sums must be formed anew.
    """
    largest = splat(_load(scratch, 0), 0.0)
    for c in range(0, count, 2 * lanes_of(scratch)):
        lum = _load(scratch, c)
        con = _load(scratch, pitch + c)
        old_lum = _load(scratch, slot + c)
        old_con = _load(scratch, slot + pitch + c)
        largest = at_least(largest, old_lum + old_con)
        store(scratch, slot + c, lum)
        store(scratch, slot + pitch + c, con)
        ll = sums + c
        cc = ll + pitch
        lc = cc + pitch
        store(scratch, ll, fma(lum, lum, fnma(old_lum, old_lum, _load(scratch, ll))))
        store(scratch, cc, fma(con, con, fnma(old_con, old_con, _load(scratch, cc))))
        store(scratch, lc, fma(lum, con, fnma(old_lum, old_con, _load(scratch, lc))))
        if centred:
            store(scratch, lc + pitch, _load(scratch, lc + pitch) + (lum - old_lum))
            store(scratch, lc + 2 * pitch, _load(scratch, lc + 2 * pitch) + (con - old_con))
    return lane_max(largest) > _OUTSIZE


@helper
def _sum_anew(
    scratch: Floats, pitch: int, first: int, apart: int, samples: int, sums: int, count: int
) -> None:
    """The five column sums, from the history's rows that lie `apart` from `first` on."""
    zero = splat(_load(scratch, 0), 0.0)
    for c in range(0, count, 2 * lanes_of(scratch)):
        ll = cc = lc = lums = cons = zero
        for slot in range(first, first + samples * apart, apart):
            lum = _load(scratch, slot + c)
            con = _load(scratch, slot + pitch + c)
            ll = fma(lum, lum, ll)
            cc = fma(con, con, cc)
            lc = fma(lum, con, lc)
            lums += lum
            cons += con
        totals = (ll, cc, lc, lums, cons)
        for k in range(len(totals)):
            store(scratch, sums + k * pitch + c, totals[k])


def _correlator(pooling: Pooling, dtype: torch.dtype) -> Callable[..., None]:
    centred, samples, step = pooling.centred, pooling.samples, pooling.step
    real = STORAGE[dtype]
    root = root_of(dtype)
    sum_patch = _summer(samples)

    @helper
    def correlate(scratch: Floats, pitch: int, sums: int, out: Floats, to: int, count: int) -> None:
        """Write a row's weights. They come from sums, not means: a correlation has no scale."""
        like = _load(scratch, 0)
        share = splat(like, 1 / samples**2)
        flat = splat(like, FLATNESS * samples**2)
        for c in range(0, count, 2 * lanes_of(scratch)):
            ll = sum_patch(scratch, sums + c, step)
            cc = sum_patch(scratch, sums + pitch + c, step)
            lc = sum_patch(scratch, sums + 2 * pitch + c, step)
            if centred:
                lum = sum_patch(scratch, sums + 3 * pitch + c, step)
                con = sum_patch(scratch, sums + 4 * pitch + c, step)
                ll = fnma(lum * share, lum, ll)
                cc = fnma(con * share, con, cc)
                lc = fnma(lum * share, con, lc)
            store(scratch, c, lc)
            store(scratch, pitch + c, at_least(ll + flat, flat) * at_least(cc + flat, flat))

        for c in range(0, count, 2 * lanes_of(scratch)):
            lc = _load(scratch, c)
            squared = _load(scratch, pitch + c)
            # 1 - |ρ| = (norms² - dot²) / (norms · (norms + |dot|)), where only the top cancels.
            excess = converted(fnma(lc, lc, squared), real)
            norms = root(converted(squared, real))
            dot = converted(lc, real)
            weight = excess / (norms * (norms + absolute(dot)))
            weight = if_less(dot, splat(dot, 0.0), splat(dot, 2.0) - weight, weight)
            store_first(out, to + c, at_least(weight, splat(dot, LEAST_WEIGHT)), count - c)

    return correlate


@cache  # its helpers register with Numba
def _kernel(pooling: Pooling) -> Address:
    centred, block, samples, step, _, dtype = pooling
    reach = pooling.reach()
    real = STORAGE[dtype]
    describe = _describer(block, dtype)
    correlate = _correlator(pooling, dtype)

    def weigh(job: Job, task: int, memory: Address) -> None:
        """The loops at the top of this file, for one tile."""
        scratch = array_at(memory, job.size, np.float64)
        out = array_at(job.out, job.out_size, real)
        pitch = job.pitch
        tiles = job.down * job.across
        pixels = 2 * pitch  # after two working rows
        sums = pixels + block * pitch
        history = sums + _SUMS * step * pitch  # the ring of luminance and contrast
        tile = tile_of(job, task // tiles, task % tiles)
        peak = range_of(job, tile.plane)
        count = tile.columns + reach
        blocks = count - block + 1
        fill(scratch, 0, job.size, splat(scratch, 0.0))
        for row in range(tile.rows + reach):
            read_row(job, tile, row, count, scratch, pixels + row % block * pitch)
            own_sums = sums + row % step * _SUMS * pitch
            if row >= block - 1:
                describe(scratch, pitch, pixels, peak, blocks)
                slot = history + row % (samples * step) * 2 * pitch
                if _slide(scratch, pitch, centred, slot, own_sums, blocks):
                    first = history + row % step * 2 * pitch
                    _sum_anew(scratch, pitch, first, step * 2 * pitch, samples, own_sums, blocks)
            if row >= reach:
                line = tile.plane * job.height + tile.top + row - reach
                start = line * job.width + tile.left
                correlate(scratch, pitch, own_sums, out, start, tile.columns)

    return c_function(weigh, *pooling)


def prepare(
    images: Tensor, mask: Tensor | None, _: Tensor | None, *, pooling: Pooling
) -> Callable[..., Tensor]:
    job = job_for(images, mask, pooling, _TILING)
    rows = 2 + pooling.block + (_SUMS + 2 * pooling.samples) * pooling.step
    tiles = images.shape[:2].numel() * job.down * job.across
    kernel = _kernel(pooling._replace(data_range=1.0))
    return runner(kernel, job._replace(size=rows * job.pitch), tiles, pooling)


def job_for(images: Tensor, mask: Tensor | None, pooling: Pooling, tiling: Tiling) -> Job:
    """It still lacks the size of its scratch, and all that only the gradient needs."""
    _, channels, height, width = images.shape
    # A tile is wider than the reach, so every pixel that it mirrors is one that it has read.
    across = ceil_div(width, max(tiling.columns, 2 * pooling.reach()))
    return Job(
        channels=channels,
        height=height,
        width=width,
        down=ceil_div(height, tiling.rows),
        across=across,
        before=pooling.before(),
        pitch=rounded_up(ceil_div(width, across) + pooling.reach(), _PITCH_STEP) + tiling.overhang,
        size=0,
        out_size=images.numel(),
        images=view_of(unmasked(images, mask, pooling.dtype), torch.float64),
        upstream=View(),
    )


def runner(kernel: Address, job: Job, tasks: int, pooling: Pooling) -> Callable[..., Tensor]:
    """The function that gives the weights, or with `upstream`, adds up their gradient."""
    threads = threads_for(job.out_size)
    launch = Launcher(
        kernel, job, tasks=tasks, threads=threads, scratch=job.size, dtype=torch.float64
    )

    def run(
        images: Tensor, mask: Tensor | None, ranges: Tensor | None, upstream: Tensor | None = None
    ) -> Tensor:
        out = host_buffer(images.shape, pooling.dtype)
        if ranges is None:
            ranges = torch.full((1,), pooling.data_range, dtype=torch.float64, device=CPU)
        launch(
            images=unmasked(images, mask, pooling.dtype),
            upstream=upstream,
            ranges=for_each_plane(ranges, images),
            out=out if upstream is None else out.zero_(),
        )
        return out if upstream is None or mask is None else out.where(mask, 0)

    return run
