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

import numpy as np
import torch

from mssim_torch.kernels.pooling.cpu.rows import Job, range_of, read_row, tile_of
from mssim_torch.kernels.pooling.spec import DARKEST, FLATNESS, LEAST_WEIGHT, SOFTNESS, Pooling
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.elementary import root_of
from mssim_torch.runtime.cpu.hints import Address, Floats, Vector
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE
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
    splat,
    store,
    store_first,
)

# Large enough that the halo adds little, while the rings stay in the second-level cache.
TILE_ROWS = 384
TILE_COLUMNS = 512
OVERHANG = 24  # columns after each row, for the last vectors' sums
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
    centred, _, samples, step = pooling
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


@cache
def worker(pooling: Pooling, dtype: torch.dtype) -> Address:
    """A function that takes a job's tiles until none is left."""
    centred, block, samples, step = pooling
    reach = pooling.reach()
    real = STORAGE[dtype]
    record = record_of(Job)
    describe = _describer(block, dtype)
    correlate = _correlator(pooling, dtype)

    def weigh(thread: int, _: int, address: Address) -> None:
        """The loops at the top of this file."""
        job = array_at(address, 1, record)[0]
        scratch = array_at(job.scratch + 8 * thread * job.size, job.size, np.float64)
        out = array_at(job.out, job.out_size, real)
        pitch = job.pitch
        tiles = job.down * job.across
        pixels = 2 * pitch  # after two working rows
        sums = pixels + block * pitch
        history = sums + _SUMS * step * pitch  # the ring of luminance and contrast
        task = take_ticket(address)
        while task < job.tasks:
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
                        _sum_anew(
                            scratch, pitch, first, step * 2 * pitch, samples, own_sums, blocks
                        )
                if row >= reach:
                    line = tile.plane * job.height + tile.top + row - reach
                    start = line * job.width + tile.left
                    correlate(scratch, pitch, own_sums, out, start, tile.columns)
            task = take_ticket(address)

    return c_function(weigh, *pooling, dtype)


def scratch_rows(pooling: Pooling, tile_rows: int) -> int:
    return 2 + pooling.block + (_SUMS + 2 * pooling.samples) * pooling.step
