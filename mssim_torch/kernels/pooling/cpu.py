"""Pooling weights in one streaming pass, with rings of rows in float64."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.pooling.eager import unmasked
from mssim_torch.kernels.pooling.spec import (
    DARKEST,
    FLATNESS,
    LEAST_WEIGHT,
    SOFTNESS,
    Operands,
    Plan,
    Pooling,
    Result,
)
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import call, take_ticket
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.memory import CPU, empty
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    at_least,
    fill,
    fma,
    fnma,
    lanes_of,
    load,
    rough_inverse_root,
    splat,
    store,
)
from mssim_torch.runtime.cpu.threads import run_workers, threads_for

_TILE_ROWS, _TILE_COLUMNS = 384, 512


class _Job(NamedTuple):
    next_task: int
    tasks: int
    channels: int
    height: int
    width: int
    down: int  # tiles
    across: int
    before: int
    pitch: int
    scratch: int
    size: int  # of each thread's scratch
    ranges: int
    out: int
    out_size: int
    images: View


@helper
def _inverse_root(values: Any) -> Any:
    """One Newton step brings it to about 1e-14."""
    rough = rough_inverse_root(values)
    return rough * fnma(values * splat(values, 0.5), rough * rough, splat(values, 1.5))


@helper
def _mirror(position: int, length: int) -> int:
    wrapped = position % (2 * length)
    return min(wrapped, 2 * length - 1 - wrapped)


@helper
def _read_row(job: Any, scratch: Any, at: int, first: int, count: int, to: int) -> None:
    """Copy `count` pixels from column `first` on, mirrored at the border."""
    view, left, right = job.images, max(-first, 0), min(job.width - first, count)
    start = at + (first + left) * view.column
    call(
        view.reader, (view, start, 1, right - left, scratch.ctypes.data, scratch.size, to + left, 0)
    )
    for k in range(left + count - right):
        c = k if k < left else k - left + right
        scratch[to + c] = scratch[to + _mirror(first + c, job.width) - first]


@helper
def _sum_down(scratch: Any, pitch: int, ring: int, block: int, count: int) -> None:
    """Rows 0 and 1 get the sums of the ring's pixels and of their squares."""
    for c in range(0, count, lanes_of(scratch)):
        total, squares = splat(scratch, 0.0), splat(scratch, 0.0)
        for k in range(block):
            value = load(scratch, ring + k * pitch + c)
            total, squares = total + value, fma(value, value, squares)
        store(scratch, c, total)
        store(scratch, pitch + c, squares)


@helper
def _sum_across(scratch: Any, start: int, count: int, step: int) -> Any:
    total = load(scratch, start)
    for k in range(1, count):
        total += load(scratch, start + k * step)
    return total


@helper
def _slide(
    job: Any, scratch: Any, block: int, peak: float, slot: int, sums: int, count: int
) -> None:
    """Replace the oldest luminance and contrast, at `slot`, and update the five column sums."""
    pitch, zero = job.pitch, splat(scratch, 0.0)
    soft, darkest = splat(scratch, SOFTNESS), splat(scratch, DARKEST)
    to_mean, to_square = splat(scratch, 1 / (peak * block**2)), splat(scratch, (peak * block) ** -2)
    for c in range(0, count, lanes_of(scratch)):
        lum = absolute(_sum_across(scratch, c, block, 1) * to_mean)
        variance = fnma(lum, lum, _sum_across(scratch, pitch + c, block, 1) * to_square)
        store(scratch, c, lum)
        store(scratch, pitch + c, fma(soft, soft, at_least(variance, zero)))
    for c in range(0, count, lanes_of(scratch)):  # short loops let the roots' latencies overlap
        variance, divisor = load(scratch, pitch + c), at_least(load(scratch, c), darkest)
        deviation = variance * _inverse_root(variance) - soft
        store(scratch, pitch + c, deviation * _inverse_root(divisor * divisor))
    for c in range(0, count, lanes_of(scratch)):
        lum, con = load(scratch, c), load(scratch, pitch + c)
        old_lum, old_con = load(scratch, slot + c), load(scratch, slot + pitch + c)
        store(scratch, slot + c, lum)
        store(scratch, slot + pitch + c, con)
        changes = (
            fnma(old_lum, old_lum, lum * lum),
            fnma(old_con, old_con, con * con),
            fnma(old_lum, old_con, lum * con),
            lum - old_lum,
            con - old_con,
        )
        for k in range(5):
            store(scratch, sums + k * pitch + c, load(scratch, sums + k * pitch + c) + changes[k])


@helper
def _correlate(
    job: Any, scratch: Any, centred: bool, samples: int, step: int, sums: int, count: int
) -> None:
    """Row 0 gets the weights. They come from sums, not means: a correlation has no scale."""
    pitch, zero, one = job.pitch, splat(scratch, 0.0), splat(scratch, 1.0)
    share, flat = splat(scratch, 1 / samples**2), splat(scratch, FLATNESS * samples**2)
    least = splat(scratch, LEAST_WEIGHT)
    for c in range(0, count, lanes_of(scratch)):
        ll = _sum_across(scratch, sums + c, samples, step)
        cc = _sum_across(scratch, sums + pitch + c, samples, step)
        lc = _sum_across(scratch, sums + 2 * pitch + c, samples, step)
        if centred:
            lum = _sum_across(scratch, sums + 3 * pitch + c, samples, step)
            con = _sum_across(scratch, sums + 4 * pitch + c, samples, step)
            ll, cc, lc = (
                fnma(lum * share, lum, ll),
                fnma(con * share, con, cc),
                fnma(lum * share, con, lc),
            )
        store(scratch, c, lc)
        store(scratch, pitch + c, (at_least(ll, zero) + flat) * (at_least(cc, zero) + flat))
    for c in range(0, count, lanes_of(scratch)):
        weight = fnma(load(scratch, c), _inverse_root(load(scratch, pitch + c)), one)
        store(scratch, c, at_least(weight, least))


@cache
def _worker(pooling: Pooling, dtype: torch.dtype) -> int:
    centred, block, samples, step = pooling
    real, reach, record = STORAGE[dtype], pooling.reach(), record_of(_Job)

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
            peak = array_at(job.ranges, image + 1, np.float64)[image]
            fill(scratch, 0, job.size, splat(scratch, 0.0))
            for row in range(bottom - top + reach):
                at = plane_index(view, image, plane % job.channels)
                at += _mirror(top + row - job.before, job.height) * view.row
                _read_row(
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
                    _slide(job, scratch, block, peak, slot, own_sums, columns + reach - block + 1)
                if row >= reach:
                    _correlate(job, scratch, centred, samples, step, own_sums, columns)
                    start = np.uint64((plane * job.height + top + row - reach) * job.width + left)
                    for c in range(np.uint64(columns)):
                        out[start + c] = scratch[c]
            task = take_ticket(address)

    return c_function(weigh, *pooling, dtype)


def run(operands: Operands, plan: Plan) -> Result:
    images, pooling = unmasked(operands, plan.dtype), plan.pooling
    count, channels, height, width = images.shape
    # A tile is wider than the reach, so every pixel that it mirrors is one that it has read.
    down, across = -(-height // _TILE_ROWS), -(-width // max(_TILE_COLUMNS, 2 * pooling.reach()))
    tasks, widest = count * channels * down * across, -(-width // across) + pooling.reach()
    pitch = (widest + 23) // 16 * 16 + 8
    size = (2 + pooling.block + (5 + 2 * pooling.samples) * pooling.step) * pitch
    threads = min(threads_for(images.numel()), tasks)
    scratch, out = empty([threads * size], torch.float64), empty(images.shape, plan.dtype)
    given = plan.data_range if operands.ranges is None else operands.ranges
    ranges = torch.as_tensor(given, dtype=torch.float64, device=CPU).expand(count).contiguous()
    job = _Job(
        next_task=0,
        tasks=tasks,
        channels=channels,
        height=height,
        width=width,
        down=down,
        across=across,
        before=pooling.before(),
        pitch=pitch,
        scratch=scratch.data_ptr(),
        size=size,
        ranges=ranges.data_ptr(),
        out=out.data_ptr(),
        out_size=out.numel(),
        images=view_of(images, torch.float64),
    )
    run_workers(_worker(pooling, plan.dtype), packed(job), threads)
    return Result(out)
