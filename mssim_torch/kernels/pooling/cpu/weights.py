"""Pooling weights in one streaming pass, with rings of rows in float64."""

from functools import cache
from typing import Any

import numpy as np
import torch

from mssim_torch.kernels.pooling.cpu.rows import Job, mirror, read_row, sum_across
from mssim_torch.kernels.pooling.spec import (
    DARKEST,
    FLATNESS,
    LEAST_WEIGHT,
    SOFTNESS,
    Pooling,
)
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE, plane_index
from mssim_torch.runtime.cpu.simd import (
    ABREAST,
    absolute,
    array_at,
    at_least,
    fill,
    fma,
    fnma,
    inverse_root,
    lane_max,
    lanes_of,
    load_abreast,
    refined_inverse_root,
    splat,
    store,
)

TILE = 384, 512
# A luminance or contrast above this leaves its square's rounding behind in a running sum.
_OUTSIZE = 128.0


@helper
def _sum_down(scratch: Any, pitch: int, ring: int, block: int, count: int) -> None:
    """Rows 0 and 1 get the sums of the ring's pixels and of their squares."""
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        total = load_abreast(scratch, ring + c)
        squares = total * total
        for k in range(1, block):
            value = load_abreast(scratch, ring + k * pitch + c)
            total, squares = total + value, fma(value, value, squares)
        store(scratch, c, total)
        store(scratch, pitch + c, squares)


@helper
def _slide(
    job: Any, scratch: Any, centred: bool, block: int, peak: float, slot: int, sums: int, count: int
) -> bool:
    """Replace the oldest luminance and contrast, at `slot`, and update the column sums.

    Returns whether those that left were so large that the sums must be formed anew.
    """
    pitch, like, step = job.pitch, load_abreast(scratch, 0), ABREAST * lanes_of(scratch)
    soft, darkest, least = splat(like, SOFTNESS), splat(like, DARKEST), splat(like, SOFTNESS**2)
    to_mean, to_square = splat(like, 1 / (peak * block**2)), splat(like, 1 / (peak * block) ** 2)
    for c in range(0, count, step):
        lum = absolute(sum_across(scratch, c, block, 1) * to_mean)
        square = fma(sum_across(scratch, pitch + c, block, 1), to_square, least)
        store(scratch, c, lum)
        store(scratch, pitch + c, at_least(fnma(lum, lum, square), least))
    for c in range(0, count, step):  # a short loop lets the roots' latencies overlap
        lum, variance = load_abreast(scratch, c), load_abreast(scratch, pitch + c)
        store(
            scratch,
            pitch + c,
            fma(variance, inverse_root(variance), splat(like, 0.0) - soft) / at_least(lum, darkest),
        )
    largest = splat(like, 0.0)
    for c in range(0, count, step):
        lum, con = load_abreast(scratch, c), load_abreast(scratch, pitch + c)
        old_lum, old_con = load_abreast(scratch, slot + c), load_abreast(scratch, slot + pitch + c)
        largest = at_least(largest, old_lum + old_con)
        store(scratch, slot + c, lum)
        store(scratch, slot + pitch + c, con)
        ll, cc, lc = sums + c, sums + pitch + c, sums + 2 * pitch + c
        store(scratch, ll, fma(lum, lum, fnma(old_lum, old_lum, load_abreast(scratch, ll))))
        store(scratch, cc, fma(con, con, fnma(old_con, old_con, load_abreast(scratch, cc))))
        store(scratch, lc, fma(lum, con, fnma(old_lum, old_con, load_abreast(scratch, lc))))
        if centred:
            store(scratch, lc + pitch, load_abreast(scratch, lc + pitch) + (lum - old_lum))
            store(scratch, lc + 2 * pitch, load_abreast(scratch, lc + 2 * pitch) + (con - old_con))
    return lane_max(largest) > _OUTSIZE


@helper
def _sum_anew(
    scratch: Any, pitch: int, first: int, apart: int, samples: int, sums: int, count: int
) -> None:
    """The five column sums, from the history's rows that lie `apart` from `first` on."""
    zero = splat(load_abreast(scratch, 0), 0.0)
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        ll = cc = lc = lums = cons = zero
        for slot in range(first, first + samples * apart, apart):
            lum, con = load_abreast(scratch, slot + c), load_abreast(scratch, slot + pitch + c)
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
    job: Any, scratch: Any, centred: bool, samples: int, step: int, sums: int, count: int
) -> None:
    """Row 0 gets the weights. They come from sums, not means: a correlation has no scale."""
    pitch, like = job.pitch, load_abreast(scratch, 0)
    zero, one, least = splat(like, 0.0), splat(like, 1.0), splat(like, LEAST_WEIGHT)
    share, flat = splat(like, 1 / samples**2), splat(like, FLATNESS * samples**2)
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        ll = sum_across(scratch, sums + c, samples, step)
        cc = sum_across(scratch, sums + pitch + c, samples, step)
        lc = sum_across(scratch, sums + 2 * pitch + c, samples, step)
        if centred:
            lum = sum_across(scratch, sums + 3 * pitch + c, samples, step)
            con = sum_across(scratch, sums + 4 * pitch + c, samples, step)
            ll, cc = fnma(lum * share, lum, ll), fnma(con * share, con, cc)
            lc = fnma(lum * share, con, lc)
        store(scratch, c, lc)
        store(scratch, pitch + c, (at_least(ll, zero) + flat) * (at_least(cc, zero) + flat))
    for c in range(0, count, ABREAST * lanes_of(scratch)):
        norms = load_abreast(scratch, pitch + c)  # a weight near 0 needs every digit of their root
        inverse = refined_inverse_root(norms, inverse_root(norms))
        store(scratch, c, at_least(fnma(load_abreast(scratch, c), inverse, one), least))


@cache
def worker(pooling: Pooling, dtype: torch.dtype) -> int:
    centred, block, samples, step = pooling
    real, reach, record = STORAGE[dtype], pooling.reach(), record_of(Job)

    def weigh(thread: int, _: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        scratch = array_at(job.scratch + 8 * thread * job.size, job.size, np.float64)
        out, view, pitch = array_at(job.out, job.out_size, real), job.images, job.pitch
        # Two working rows; then rings of pixels, of column sums, and of luminance with contrast.
        pixels, sums, history = 2 * pitch, (2 + block) * pitch, (2 + block + 5 * step) * pitch
        task = take_ticket(address)
        while task < job.tasks:
            plane, down = task // (job.down * job.across), task // job.across % job.down
            image, across = plane // job.channels, task % job.across
            top, bottom = job.height * down // job.down, job.height * (down + 1) // job.down
            left = job.width * across // job.across
            columns = job.width * (across + 1) // job.across - left
            peak = array_at(job.ranges, plane + 1, np.float64)[plane]
            fill(scratch, 0, job.size, splat(scratch, 0.0))
            for row in range(bottom - top + reach):
                at = plane_index(view, image, plane % job.channels)
                at += mirror(top + row - job.before, job.height) * view.row
                read_row(
                    job,
                    scratch,
                    at,
                    left - job.before,
                    columns + reach,
                    pixels + row % block * pitch,
                )
                own_sums, slot = (
                    sums + row % step * 5 * pitch,
                    history + row % (samples * step) * 2 * pitch,
                )
                if row >= block - 1:
                    _sum_down(scratch, pitch, pixels, block, columns + reach)
                    blocks = columns + reach - block + 1
                    if _slide(job, scratch, centred, block, peak, slot, own_sums, blocks):
                        first = history + row % step * 2 * pitch
                        apart = step * 2 * pitch
                        _sum_anew(scratch, pitch, first, apart, samples, own_sums, blocks)
                if row >= reach:
                    _correlate(job, scratch, centred, samples, step, own_sums, columns)
                    start = np.uint64((plane * job.height + top + row - reach) * job.width + left)
                    for c in range(np.uint64(columns)):
                        out[start + c] = scratch[c]
            task = take_ticket(address)

    return c_function(weigh, *pooling, dtype)


def scratch_rows(pooling: Pooling, tile_rows: int) -> int:
    return 2 + pooling.block + (5 + 2 * pooling.samples) * pooling.step
