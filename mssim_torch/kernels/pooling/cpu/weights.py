"""Pooling weights in one pass, in float64.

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

from functools import cache

import numpy as np
import torch

from mssim_torch.kernels.pooling.cpu.rows import (
    Job,
    range_of,
    read_row,
    sum_across,
    tile_of,
)
from mssim_torch.kernels.pooling.spec import (
    DARKEST,
    FLATNESS,
    LEAST_WEIGHT,
    SOFTNESS,
    Pooling,
)
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.elementary import exact_inverse_root, inverse_root
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    ABREAST,
    absolute,
    array_at,
    at_least,
    fill,
    fma,
    fnma,
    lane_max,
    lanes_of,
    load_abreast,
    splat,
    store,
)

# Large enough that the halo adds little, while the rings stay in the second-level cache.
TILE_ROWS = 384
TILE_COLUMNS = 512
OVERHANG = 24  # columns after each row, for the last vectors' sums
_SUMS = 5  # rows in a set of column sums
# A luminance or contrast above this leaves its square's rounding behind in a running sum.
_OUTSIZE = 128.0


@helper
def _sum_down(scratch: Floats, pitch: int, ring: int, block: int, count: int) -> None:
    """Rows 0 and 1 get the sums of the ring's pixels and of their squares."""
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        total = load_abreast(scratch, ring + c)
        squares = total * total
        for k in range(1, block):
            value = load_abreast(scratch, ring + k * pitch + c)
            total = total + value
            squares = fma(value, value, squares)
        store(scratch, c, total)
        store(scratch, pitch + c, squares)


@helper
def _describe_blocks(scratch: Floats, pitch: int, block: int, peak: float, count: int) -> None:
    """From the sums down in rows 0 and 1 to each block's luminance and contrast there."""
    like = load_abreast(scratch, 0)
    lanes = ABREAST * lanes_of(scratch)
    least = splat(like, SOFTNESS**2)
    to_mean = splat(like, 1 / (peak * block**2))
    to_square = splat(like, 1 / (peak * block) ** 2)
    for c in range(0, count, lanes):
        lum = absolute(sum_across(scratch, c, block, 1) * to_mean)
        square = fma(sum_across(scratch, pitch + c, block, 1), to_square, least)
        store(scratch, c, lum)
        store(scratch, pitch + c, at_least(fnma(lum, lum, square), least))
    for c in range(0, count, lanes):  # a short loop lets the roots' latencies overlap
        lum = load_abreast(scratch, c)
        variance = load_abreast(scratch, pitch + c)
        deviation = fma(variance, inverse_root(variance), splat(like, -SOFTNESS))
        store(scratch, pitch + c, deviation / at_least(lum, splat(like, DARKEST)))


@helper
def _slide(scratch: Floats, pitch: int, centred: bool, slot: int, sums: int, count: int) -> bool:
    """Rows 0 and 1 replace the oldest luminance and contrast, at `slot`, also in the column sums.

    Returns whether those that left were so large that the sums must be formed anew.
    """
    largest = splat(load_abreast(scratch, 0), 0.0)
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        lum = load_abreast(scratch, c)
        con = load_abreast(scratch, pitch + c)
        old_lum = load_abreast(scratch, slot + c)
        old_con = load_abreast(scratch, slot + pitch + c)
        largest = at_least(largest, old_lum + old_con)
        store(scratch, slot + c, lum)
        store(scratch, slot + pitch + c, con)
        ll = sums + c
        cc = ll + pitch
        lc = cc + pitch
        store(scratch, ll, fma(lum, lum, fnma(old_lum, old_lum, load_abreast(scratch, ll))))
        store(scratch, cc, fma(con, con, fnma(old_con, old_con, load_abreast(scratch, cc))))
        store(scratch, lc, fma(lum, con, fnma(old_lum, old_con, load_abreast(scratch, lc))))
        if centred:
            store(scratch, lc + pitch, load_abreast(scratch, lc + pitch) + (lum - old_lum))
            store(scratch, lc + 2 * pitch, load_abreast(scratch, lc + 2 * pitch) + (con - old_con))
    return lane_max(largest) > _OUTSIZE


@helper
def _sum_anew(
    scratch: Floats, pitch: int, first: int, apart: int, samples: int, sums: int, count: int
) -> None:
    """The five column sums, from the history's rows that lie `apart` from `first` on."""
    zero = splat(load_abreast(scratch, 0), 0.0)
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        ll = cc = lc = lums = cons = zero
        for slot in range(first, first + samples * apart, apart):
            lum = load_abreast(scratch, slot + c)
            con = load_abreast(scratch, slot + pitch + c)
            ll = fma(lum, lum, ll)
            cc = fma(con, con, cc)
            lc = fma(lum, con, lc)
            lums += lum
            cons += con
        totals = (ll, cc, lc, lums, cons)
        for k in range(len(totals)):
            store(scratch, sums + k * pitch + c, totals[k])


@helper
def _correlate(
    job: Job, scratch: Floats, centred: bool, samples: int, step: int, sums: int, count: int
) -> None:
    """Row 0 gets the weights. They come from sums, not means: a correlation has no scale."""
    pitch = job.pitch
    like = load_abreast(scratch, 0)
    zero = splat(like, 0.0)
    one = splat(like, 1.0)
    least = splat(like, LEAST_WEIGHT)
    share = splat(like, 1 / samples**2)
    flat = splat(like, FLATNESS * samples**2)
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        ll = sum_across(scratch, sums + c, samples, step)
        cc = sum_across(scratch, sums + pitch + c, samples, step)
        lc = sum_across(scratch, sums + 2 * pitch + c, samples, step)
        if centred:
            lum = sum_across(scratch, sums + 3 * pitch + c, samples, step)
            con = sum_across(scratch, sums + 4 * pitch + c, samples, step)
            ll = fnma(lum * share, lum, ll)
            cc = fnma(con * share, con, cc)
            lc = fnma(lum * share, con, lc)
        store(scratch, c, lc)
        store(scratch, pitch + c, (at_least(ll, zero) + flat) * (at_least(cc, zero) + flat))
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        norms = load_abreast(scratch, pitch + c)  # a weight near 0 needs every digit of their root
        inverse = exact_inverse_root(norms)
        store(scratch, c, at_least(fnma(load_abreast(scratch, c), inverse, one), least))


@cache
def worker(pooling: Pooling, dtype: torch.dtype) -> Address:
    """A function that takes a job's tiles until none is left."""
    centred, block, samples, step = pooling
    reach = pooling.reach()
    real = STORAGE[dtype]
    record = record_of(Job)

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
                    _sum_down(scratch, pitch, pixels, block, count)
                    _describe_blocks(scratch, pitch, block, peak, blocks)
                    slot = history + row % (samples * step) * 2 * pitch
                    if _slide(scratch, pitch, centred, slot, own_sums, blocks):
                        first = history + row % step * 2 * pitch
                        _sum_anew(
                            scratch, pitch, first, step * 2 * pitch, samples, own_sums, blocks
                        )
                if row >= reach:
                    _correlate(job, scratch, centred, samples, step, own_sums, tile.columns)
                    line = tile.plane * job.height + tile.top + row - reach
                    start = np.uint64(line * job.width + tile.left)
                    for c in range(np.uint64(tile.columns)):
                        out[start + c] = scratch[c]
            task = take_ticket(address)

    return c_function(weigh, *pooling, dtype)


def scratch_rows(pooling: Pooling, tile_rows: int) -> int:
    return 2 + pooling.block + (_SUMS + 2 * pooling.samples) * pooling.step
